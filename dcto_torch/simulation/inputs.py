"""The inputs of a simulator: from a fraction of each one's range to its value."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.problem import checks

Quantile = Callable[[np.ndarray], np.ndarray]


def quantile_functions(variables: Mapping[str, Any]) -> dict[str, Quantile]:
    """For each variable, the function from a fraction in (0, 1) to its value."""
    if not isinstance(variables, Mapping) or not variables:
        raise InputError('variables must be a dict of name to range, such as {"mass": (0.5, 2.0)}.')
    limits.require_within("variables", len(variables), limits.MAX_VARIABLES)
    return {name: _quantile_function(name, variables[name]) for name in checks.names(variables, "variables")}


def ranges(variables: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """The bounds of each variable. A distribution gives its central 99.8%."""
    bounds = {}
    for name, quantile in quantile_functions(variables).items():
        if _is_range(variables[name]):
            bounds[name] = checks.bounds(name, variables[name])
        elif hasattr(variables[name], "ppf") or hasattr(variables[name], "log_prob"):
            low, high = quantile(np.array([0.001, 0.999])).tolist()
            bounds[name] = checks.bounds(name, (low, high))
        else:
            raise InputError(f'"{name}" must be continuous here. Give (low, high).')
    return bounds


def require_callable(function: Any, names: list[str]) -> None:
    """Refuse a function that no run could call, before any is tried."""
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


def _quantile_function(name: str, given: Any) -> Quantile:
    if _is_range(given):
        low, high = checks.bounds(name, given)
        return lambda fraction: low + (high - low) * fraction
    if hasattr(given, "ppf"):
        return given.ppf
    # Only a torch distribution, a Choice or an Integer is left, and whoever made one has loaded torch.
    import torch

    from dcto_torch.problem.variables import make_variable

    if given is None:
        raise InputError(f'"{name}" has no range. Give (low, high) or a distribution.')
    variable = make_variable(name, given, "design", None)
    quantile = variable.from_fraction if variable.distribution is None else variable.prior.quantiles
    return lambda fraction: quantile(torch.tensor(fraction, dtype=torch.float64, device="cpu")).numpy()
