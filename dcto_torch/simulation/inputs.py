"""The inputs of a simulator: from a fraction of each one's range to its value."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.problem import checks

Quantile = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Inputs:
    """The variables of a study by runs. A category goes by its place in its list of `categories`.

    `tie`, if some are tied together, takes all the fractions at once and takes the place of the `quantiles`.
    """

    quantiles: dict[str, Quantile]
    categories: dict[str, tuple[str, ...]]
    tie: Quantile | None = None

    @classmethod
    def of(cls, variables: Mapping[Any, Any], constraints: Any = None) -> "Inputs":
        if not isinstance(variables, Mapping) or not variables:
            raise InputError('variables must be a dict of name to range, such as {"mass": (0.5, 2.0)}.')
        limits.require_within("variables", len(variables), limits.MAX_VARIABLES)
        if constraints or any(isinstance(key, tuple) for key in variables):
            return _tied(variables, constraints or ())
        return _untied(variables)

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """Returns the values at `n x variables` fractions in (0, 1)."""
        if self.tie is not None:
            return self.tie(fractions)
        columns = zip(self.quantiles.values(), fractions.T, strict=True)
        return np.column_stack([quantile(column) for quantile, column in columns])

    def named(self, values: list[float]) -> list[Any]:
        """Returns one run's inputs, as the simulator takes them."""
        pairs = zip(self.quantiles, values, strict=True)
        return [self.categories[name][int(x)] if name in self.categories else x for name, x in pairs]


def ranges(variables: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Returns the bounds of each variable. A distribution gives its central 99.8%."""
    bounds = {}
    for name, quantile in Inputs.of(variables).quantiles.items():
        given: Any = variables.get(name)
        if (value := checks.held_value(name, given)) is not None:
            bounds[name] = value, value
        elif _is_range(given) or _is_a(given, "Log"):
            bounds[name] = checks.bounds(name, given if _is_range(given) else (given.low, given.high))
        elif hasattr(given, "logpdf") or hasattr(given, "ppf") or hasattr(given, "log_prob"):
            bounds[name] = checks.bounds(name, tuple(quantile(np.array([0.001, 0.999])).tolist()))
        else:
            raise InputError(f'"{name}" must be continuous here, with a range of its own. Give (low, high).')
    return bounds


def require_callable(function: Any, names: list[str]) -> None:
    """Refuses a function that no run could call, before any is tried."""
    if not callable(function):
        raise InputError(f"The simulator must be a function, not a {type(function).__name__}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # Compiled functions do not say what they take.
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(
            f"The simulator cannot be called with the keywords {', '.join(names)}: {error}. "
            "It must take one keyword argument for each variable."
        ) from None


def _is_range(given: Any) -> bool:
    return isinstance(given, tuple | list | np.ndarray)


def _is_a(given: Any, form: str) -> bool:
    """Says whether `given` is of that form, without loading torch as the forms' module does."""
    return any(kind.__name__ == form for kind in type(given).__mro__)


def _untied(variables: Mapping[str, Any]) -> Inputs:
    names = checks.names(variables, "variables")
    quantiles = {name: _quantile_function(name, variables[name]) for name in names}
    listed = {name: given.values for name, given in variables.items() if _is_a(given, "Choice")}
    return Inputs(quantiles, {name: values for name, values in listed.items() if isinstance(values[0], str)})


def _variable(name: str, given: Any) -> Any:
    from dcto_torch.problem.variables import make_variable

    return make_variable(name, given, "calibration" if _is_a(given, "Joint") else "design", None)


def _quantile_function(name: str, given: Any) -> Quantile:
    if (value := checks.held_value(name, given)) is not None or _is_range(given):
        low, high = checks.bounds(name, given) if value is None else (value, value)
        return lambda fraction: low + (high - low) * fraction
    if hasattr(given, "ppf"):
        return given.ppf
    # Only a torch distribution or one of our forms is left, and whoever made one has loaded torch.
    import torch

    if given is None:
        raise InputError(f'"{name}" has no range. Give (low, high) or a distribution.')
    variable = _variable(name, given)
    quantile = variable.from_fraction if variable.distribution is None else variable.prior.quantiles
    return lambda fraction: quantile(torch.tensor(fraction, dtype=torch.float64, device="cpu")).numpy()


def _tied(variables: Mapping[Any, Any], constraints: Any) -> Inputs:
    import torch

    from dcto_torch.problem.coherence import listed_constraints
    from dcto_torch.problem.ties import tied_sample, ties_of
    from dcto_torch.problem.variables import declared

    stated = declared(variables, "variables")
    made = {name: _variable(name, each) for name, each in stated.items()}
    ties = ties_of(list(made.values()), listed_constraints(constraints, made, "a variable"), "simulator's")

    def tie(fractions: np.ndarray) -> np.ndarray:
        points = tied_sample(list(made.values()), ties, torch.tensor(fractions, device="cpu"))
        if not all(each.allows(points[:, list(map(list(made).index, each.names))]).all() for each in ties):
            raise InputError(
                "Some combinations of the listed values break a constraint whatever the other variables are. "
                "List fewer, or make the runs for each on its own."
            )
        return points.numpy()

    return replace(_untied(stated), tie=tie)
