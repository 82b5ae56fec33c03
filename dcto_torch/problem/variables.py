"""The inputs of a problem: their names, ranges and priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from scipy.stats import qmc, rv_histogram
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, MultivariateNormal, Normal

from dcto_torch.errors import InputError
from dcto_torch.problem import checks, priors
from dcto_torch.problem.forms import Choice, Integer, Joint, Log, PerGroup, Truncated, Varying
from dcto_torch.problem.periodic import Periodic, on_one_turn
from dcto_torch.problem.scipy_priors import SciPyPrior, as_torch

# Every whole number of the range is listed, so a wider one is better stated as continuous.
_MOST_LEVELS = 100_000
# A range spans decades when one end is this many times the other.
_DECADES = 100.0


@dataclass(frozen=True)
class Variable:
    """One input. `low` and `high` are its range, or the bulk of a prior that has no bounds.

    With no `distribution` it is uniform on its own scale, which `is_log` or linear. `categories` names its
    `levels`. It `is_held` if the user gave it one value. A member of a `joint` prior has its marginal here.
    A distribution holds only `within` those limits.
    """

    name: str
    low: float
    high: float
    distribution: Distribution | None = None
    levels: tuple[float, ...] | None = None
    varying: Varying | None = None
    is_log: bool = False
    categories: tuple[str, ...] | None = None
    is_held: bool = False
    joint: Joint | None = None
    per_group: PerGroup | None = None
    within: tuple[float, float] = (-math.inf, math.inf)

    @property
    def prior(self) -> priors.Prior:
        if self.distribution is None and self.is_log:
            return priors.uniform(math.log(self.low), math.log(self.high)).then(ExpTransform())
        if self.distribution is None:
            return priors.uniform(self.low, self.high)
        return priors.from_distribution(self.distribution, self.within)

    @property
    def bounds(self) -> tuple[float, float]:
        """The limits that the prior cannot pass; infinite where it has none."""
        low, high = (self.low, self.high) if self.distribution is None else priors.support(self.distribution)
        return max(low, self.within[0]), min(high, self.within[1])

    @property
    def is_positive(self) -> bool:
        """Whether it cannot be negative, so that groups differ by factors."""
        return self.bounds[0] >= 0 and self.high > 0 and self.periodic is None

    @property
    def periodic(self) -> Periodic | None:
        """The prior, if the two ends of its range are one value."""
        return self.distribution if isinstance(self.distribution, Periodic) else None

    def from_fraction(self, fraction: Tensor) -> Tensor:
        """Returns the value at a `fraction` of the range. Each listed value gets an equal share."""
        if self.is_log:
            return self.from_decades(fraction)
        if self.levels is None:
            return torch.lerp(fraction.new_tensor(self.low), fraction.new_tensor(self.high), fraction)
        index = (fraction.detach().nan_to_num(0.5) * len(self.levels)).long().clamp(0, len(self.levels) - 1)
        return fraction.new_tensor(self.levels)[index]

    def fraction_of(self, value: Tensor) -> Tensor:
        """Returns the inverse of `from_fraction`, for a continuous variable."""
        return self.decades_of(value) if self.is_log else (value - self.low) / (self.high - self.low or 1.0)

    @property
    def spans_decades(self) -> bool:
        least, most = sorted((abs(self.low), abs(self.high)))
        return self.levels is None and self.low * self.high > 0 and most >= _DECADES * least

    def from_decades(self, fraction: Tensor) -> Tensor:
        """Returns the value at a `fraction` of the range's logarithm. The ends come out exactly."""
        value = self.low * torch.exp(fraction * math.log(self.high / self.low))
        return value.clamp(self.low, self.high).masked_fill(fraction >= 1, self.high)

    def decades_of(self, value: Tensor) -> Tensor:
        """Returns the inverse of `from_decades`."""
        return torch.log(value / self.low) / math.log(self.high / self.low)

    def log_prior(self, value: Tensor) -> Tensor:
        """Returns the log prior density, up to a constant. A plain range is flat on its own scale."""
        if self.distribution is None:
            return torch.zeros_like(value)
        return priors.log_density_of(self.distribution)(value)


def declared(variables: Any, role: str) -> dict[str, Any]:
    """Returns a role's argument as a dict of name to range, with None where the data must give the range."""
    if variables is None:
        return {}
    if not isinstance(variables, Mapping):
        pairs: list[tuple[Any, Any]] = [(name, None) for name in checks.names(variables, role)]
    else:
        pairs = [pair for key, given in variables.items() for pair in _members(key, given)]
    listed = checks.names([name for name, _ in pairs], role)
    if repeated := [name for name in listed if listed.count(name) > 1]:
        raise InputError(f'{role} names "{repeated[0]}" twice. Name it once.')
    return dict(pairs)


def _members(key: Any, given: Any) -> list[tuple[Any, Any]]:
    if not isinstance(key, tuple):
        return [(key, given)]
    prior = as_torch(given, str(key))
    if not isinstance(prior, Distribution) or prior.batch_shape or prior.event_shape != (len(key),):
        raise InputError(
            f"The prior of {key} must be one distribution of {len(key)} numbers, such as a "
            "MultivariateNormal."
        )
    return [(name, Joint(key, prior)) for name in key]


def make_variable(name: str, given: Any, role: str, span: tuple[float, float] | None) -> Variable:
    """Returns the variable that the user described by `given`.

    `span` is that of the data, if there are any.
    """
    if (value := checks.held_value(name, given)) is not None:
        return Variable(name, value, value, is_held=True)
    if isinstance(given, Log):
        low, high = float(given.low), float(given.high)
        return Variable(name, low, high, is_log=low < high, is_held=low == high)
    if isinstance(given, Truncated):
        cut = replace(make_variable(name, given.prior, role, span), within=(given.low, given.high))
        return replace(cut, low=cut.bounds[0], high=cut.bounds[1])
    if isinstance(given, Joint):
        _require_role(name, "a joint prior", role, "calibration")
        marginal = _marginal(given.prior, given.names.index(name))
        return Variable(name, *_bulk(marginal, None), marginal, joint=given)
    if isinstance(given, PerGroup):
        _require_role(name, "PerGroup", role, "calibration")
        return replace(make_variable(name, given.prior, role, span), per_group=given)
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
        _require_role(name, type(given).__name__, role, "design", "controls")
        if isinstance(given, Choice) and isinstance(given.values[0], str):
            numbers = tuple(map(float, range(len(given.values))))
            return Variable(name, 0.0, numbers[-1], levels=numbers, categories=tuple(given.values))
        levels = tuple(given.values) if isinstance(given, Choice) else _whole_numbers(name, given)
        return Variable(name, levels[0], levels[-1], levels=levels)
    if isinstance(given := as_torch(given, f'"{name}"'), Distribution):
        priors.require_scalar(given, f'"{name}"')
        given = on_one_turn(given, span)
        low, high = _bulk(given, span if role == "design" else None)
        return Variable(name, low, high, given, is_log=priors.is_logarithmic(given) and low > 0)
    if given is not None:
        return Variable(name, *checks.bounds(name, given))
    if span is None:
        raise InputError(
            f'"{name}" has no range, and no data to take one from. Write {role}={{"{name}": (low, high)}}.'
        )
    return Variable(name, *span)


def sobol(count: int, dimensions: int, device: torch.device, seed: int = 0) -> Tensor:
    """Returns `count x dimensions` scrambled Sobol points, strictly inside the unit cube."""
    if dimensions == 0:
        return torch.empty(count, 0, dtype=torch.float64, device=device)
    points = qmc.Sobol(dimensions, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return torch.as_tensor(points, dtype=torch.float64, device=device).clamp(1e-10, 1 - 1e-10)


def spread_over(variables: Sequence[Variable], count: int, device: torch.device) -> Tensor:
    """Returns a fixed space-filling sample of the priors, `count x variables`, in physical units."""
    return quantiles(variables, sobol(count, len(variables), device))


def quantiles(variables: Sequence[Variable], fractions: Tensor) -> Tensor:
    """Maps `... x variables` from the unit cube to physical units, through each variable's prior."""
    values = torch.empty_like(fractions)
    for index, variable in enumerate(variables):
        invert = variable.from_fraction if variable.distribution is None else variable.prior.quantiles
        values[..., index] = invert(fractions[..., index])
    return values


def _require_role(name: str, kind: str, role: str, *allowed: str) -> None:
    if role not in allowed:
        raise InputError(
            f'"{name}" is in {role}, but {kind} is only for a variable in {" or ".join(allowed)}.'
        )


def _marginal(joint: Distribution, index: int) -> Distribution:
    """Returns one variable's marginal prior, for ranges, plots and findings.

    Unless it is normal, it is a histogram of the `joint` prior's draws.
    """
    if isinstance(joint, MultivariateNormal):
        return Normal(joint.mean[index].double(), joint.stddev[index].double())
    edges = np.quantile(
        priors.fixed_sample(joint, 20_000)[:, index].numpy(), ndtr(np.linspace(-3.5, 3.5, 36))
    )
    return SciPyPrior(
        rv_histogram((np.diff(ndtr(np.linspace(-3.5, 3.5, 36))), edges), density=False)(), "a margin"
    )


def _whole_numbers(name: str, given: Integer) -> tuple[float, ...]:
    low, high = checks.bounds(name, (given.low, given.high))
    if low != int(low) or high != int(high) or high - low > _MOST_LEVELS:
        raise InputError(
            f'Integer({low:g}, {high:g}) for "{name}" needs whole bounds at most {_MOST_LEVELS:,} apart. '
            "Give (low, high) for a continuous range."
        )
    return tuple(map(float, range(int(low), int(high) + 1)))


def _bulk(distribution: Distribution, span: tuple[float, float] | None) -> tuple[float, float]:
    """Returns a finite range for a prior.

    An open end stops at the data's `span`, or else far out in the tail.
    """
    low, high = priors.support(distribution)
    if math.isfinite(low) and math.isfinite(high):
        return low, high
    if span is not None and max(low, span[0]) < min(high, span[1]):
        return max(low, span[0]), min(high, span[1])
    tails = torch.tensor([0.001, 0.999], dtype=torch.float64, device="cpu")
    first, last = priors.from_distribution(distribution).quantiles(tails).tolist()
    return first, last
