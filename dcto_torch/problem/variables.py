"""The inputs of a problem: their names, ranges and priors."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy.stats import qmc
from torch import Tensor
from torch.distributions import Distribution

from dcto_torch.errors import InputError
from dcto_torch.problem import checks, priors

_MOST_LEVELS = 100_000
# A range spans decades when one end is this many times the other.
_DECADES = 100.0


@dataclass(frozen=True)
class Choice:
    """A design variable that takes one of the listed values, such as stock thicknesses."""

    values: Sequence[float]

    def __post_init__(self) -> None:
        if not isinstance(self.values, Iterable):
            raise InputError(f"Choice was given {self.values!r}. List the values, as in Choice([1, 2, 5]).")
        listed = sorted({checks.finite(value, "A value of Choice") for value in self.values})
        if not listed:
            raise InputError("Choice has no values. List the values that can be built.")
        object.__setattr__(self, "values", tuple(listed))


@dataclass(frozen=True)
class Integer:
    """A design variable that takes the whole numbers from `low` to `high`, both included."""

    low: int
    high: int


@dataclass(frozen=True)
class Varying:
    """A calibration parameter θ_c(x, t_d) that changes with the controls or design variables in `over`.

    `prior` is its range or distribution at any one setting. `lengthscale` is the share of an input's range
    over which it can change markedly.
    """

    prior: tuple[float, float] | Distribution | None
    over: Sequence[str]
    lengthscale: float = 0.3

    def __post_init__(self) -> None:
        object.__setattr__(self, "over", checks.names(self.over, "Varying(over=...)"))
        object.__setattr__(self, "lengthscale", checks.positive(self.lengthscale, "Varying's lengthscale"))
        if not self.over:
            raise InputError("Varying needs at least one control or design variable in over=[...].")


@dataclass(frozen=True)
class Linear:
    """A constraint between design variables: `low` ≤ Σ weight × variable ≤ `high`."""

    weights: Mapping[str, float]
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise InputError('Linear needs weights by design variable, such as {"width": 1, "depth": 2}.')
        weights = {name: checks.finite(w, f'The weight of "{name}"') for name, w in self.weights.items()}
        object.__setattr__(self, "weights", weights)
        if self.low is None and self.high is None:
            raise InputError("Linear constrains nothing. Give low, high or both.")
        low = -math.inf if self.low is None else checks.finite(self.low, "Linear's low")
        high = math.inf if self.high is None else checks.finite(self.high, "Linear's high")
        if low >= high:
            raise InputError(
                f"Linear has low={low:g} and high={high:g}, but low must be below high. For an equality, "
                "drop one variable and compute it from the others."
            )


@dataclass(frozen=True)
class Variable:
    """One input. `low` and `high` are its range, or the bulk of a prior that has no bounds."""

    name: str
    low: float
    high: float
    distribution: Distribution | None = None
    levels: tuple[float, ...] | None = None
    varying: Varying | None = None

    @property
    def prior(self) -> priors.Prior:
        if self.distribution is None:
            return priors.uniform(self.low, self.high)
        return priors.from_distribution(self.distribution)

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits that the prior cannot pass; infinite where it has none."""
        return (self.low, self.high) if self.distribution is None else priors.support(self.distribution)

    def from_fraction(self, fraction: Tensor) -> Tensor:
        """The value at a `fraction` of the range. Each listed value gets an equal share."""
        if self.levels is None:
            return torch.lerp(fraction.new_tensor(self.low), fraction.new_tensor(self.high), fraction)
        index = (fraction.detach().nan_to_num(0.5) * len(self.levels)).long().clamp(0, len(self.levels) - 1)
        return fraction.new_tensor(self.levels)[index]

    def fraction_of(self, value: Any) -> Any:
        """The inverse of `from_fraction`, for a continuous variable."""
        return (value - self.low) / (self.high - self.low or 1.0)

    @property
    def spans_decades(self) -> bool:
        least, most = sorted((abs(self.low), abs(self.high)))
        return self.levels is None and self.low * self.high > 0 and most >= _DECADES * least

    def from_decades(self, fraction: Tensor) -> Tensor:
        """The value at a `fraction` of the range's logarithm. The ends come out exactly."""
        value = self.low * torch.exp(fraction * math.log(self.high / self.low))
        return value.clamp(self.low, self.high).masked_fill(fraction >= 1, self.high)

    def decades_of(self, value: Tensor) -> Tensor:
        """The inverse of `from_decades`."""
        return torch.log(value / self.low) / math.log(self.high / self.low)

    def log_prior(self, value: Tensor) -> Tensor:
        """The log prior density, up to a constant."""
        if self.distribution is None:
            return torch.zeros_like(value)
        return priors.log_density(self.distribution, value)


def declared(variables: Any, role: str) -> dict[str, Any]:
    """A role's argument as a dict of name to range, with None where the data must give the range."""
    if variables is None:
        return {}
    listed = checks.names(variables, role)
    if repeated := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f'{role} names "{repeated[0]}" twice. Name it once.')
    return dict(variables) if isinstance(variables, Mapping) else dict.fromkeys(listed)


def make_variable(name: str, given: Any, role: str, span: tuple[float, float] | None) -> Variable:
    """The variable that the user described by `given`. `span` is that of the data, if there are any."""
    if isinstance(given, Varying):
        _require_role(name, "Varying", role, "calibration")
        variable = replace(make_variable(name, given.prior, role, span), varying=given)
        if variable.prior.correction is not None:
            raise InputError(
                f'The prior of "{name}" has no quantile function, which Varying needs. '
                "Give (low, high), or a Normal or LogNormal."
            )
        return variable
    if isinstance(given, Choice | Integer):
        _require_role(name, type(given).__name__, role, "design")
        levels = tuple(given.values) if isinstance(given, Choice) else _whole_numbers(name, given)
        return Variable(name, levels[0], levels[-1], levels=levels)
    if isinstance(given, Distribution):
        priors.require_scalar(given, f'"{name}"')
        return Variable(name, *_bulk(given, span if role == "design" else None), distribution=given)
    if hasattr(given, "ppf"):
        raise InputError(
            f'The prior of "{name}" is from SciPy, and the sampler needs its gradient. Give one from '
            "torch.distributions or Pyro, such as Normal(22.0, 3.0)."
        )
    if given is not None:
        return Variable(name, *checks.bounds(name, given))
    if span is None:
        raise InputError(
            f'"{name}" has no range, and no data to take one from. Write {role}={{"{name}": (low, high)}}.'
        )
    return Variable(name, *span)


def sobol(count: int, dimensions: int, device: torch.device, seed: int = 0) -> Tensor:
    """`count x dimensions` scrambled Sobol points, strictly inside the unit cube."""
    if dimensions == 0:
        return torch.empty(count, 0, dtype=torch.float64, device=device)
    points = qmc.Sobol(dimensions, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return torch.as_tensor(points, dtype=torch.float64, device=device).clamp(1e-10, 1 - 1e-10)


def spread_over(variables: Sequence[Variable], count: int, device: torch.device) -> Tensor:
    """A fixed space-filling sample of the variables' priors, `count x variables`, in physical units."""
    return quantiles(variables, sobol(count, len(variables), device))


def quantiles(variables: Sequence[Variable], fractions: Tensor) -> Tensor:
    """Map `... x variables` from the unit cube to physical units, through each variable's prior."""
    values = torch.empty_like(fractions)
    for index, variable in enumerate(variables):
        invert = variable.from_fraction if variable.distribution is None else variable.prior.quantiles
        values[..., index] = invert(fractions[..., index])
    return values


def _require_role(name: str, kind: str, role: str, allowed: str) -> None:
    if role != allowed:
        raise InputError(f'"{name}" is in {role}, but {kind} is only for a variable in {allowed}.')


def _whole_numbers(name: str, given: Integer) -> tuple[float, ...]:
    low, high = checks.bounds(name, (given.low, given.high))
    if low != int(low) or high != int(high) or high - low > _MOST_LEVELS:
        raise InputError(
            f'Integer({low:g}, {high:g}) for "{name}" needs whole bounds at most {_MOST_LEVELS:,} apart. '
            "Give (low, high) for a continuous range."
        )
    return tuple(map(float, range(int(low), int(high) + 1)))


def _bulk(distribution: Distribution, span: tuple[float, float] | None) -> tuple[float, float]:
    """A finite range for a prior. An open end stops at the data's `span`, or else far out in the tail."""
    low, high = priors.support(distribution)
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    if span is not None and max(low, span[0]) < min(high, span[1]):
        return max(low, span[0]), min(high, span[1])
    tails = torch.tensor([0.001, 0.999], dtype=torch.float64, device="cpu")
    first, last = priors.from_distribution(distribution).quantiles(tails).tolist()
    return first, last
