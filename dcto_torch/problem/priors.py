"""Priors as maps from the real line, on which the samplers work.

Every parameter gets a coordinate u whose prior is standard normal, or close to it. The sampler then meets
the same geometry whatever the units, and tails that its Gaussian mass matrix suits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import constraints
from torch.nn.functional import logsigmoid
from torch.special import ndtr, ndtri

from dcto_torch.errors import InputError
from dcto_torch.problem.devices import OnAnyDevice
from dcto_torch.problem.scipy_priors import SciPyPrior

# Past this the normal CDF rounds to 1, and a quantile function returns infinity.
_LARGEST_COORDINATE = 7.5
# In standard normal units. Above the start, where 97.7% of the prior lies, it is a plain log-normal.
_TAIL_START, _TAIL_BEND = -2.0, 2.0
_EVERYWHERE = (-math.inf, math.inf)
# Of 512 draws of a prior that is cut off.
_FEWEST_INSIDE = 8


@dataclass(frozen=True)
class Prior:
    """`value(u)` has the prior when u has the density N(0, 1) exp(`correction(u)`).

    `log_prob` is the prior's density in the value itself, between its `bounds`.
    """

    value: Callable[[Tensor], Tensor]
    log_prob: Callable[[Tensor], Tensor]
    bounds: tuple[float, float]
    correction: Callable[[Tensor], Tensor] | None = None

    def then(self, transform: dist.Transform) -> "Prior":
        """Returns the prior of `transform(value)`, for a monotone transform."""

        def log_prob(value: Tensor) -> Tensor:
            before = transform.inv(value)
            return self.log_prob(before) - transform.log_abs_det_jacobian(before, value)

        low, high = sorted(transform(torch.tensor(self.bounds, dtype=torch.float64, device="cpu")).tolist())
        return Prior(lambda u: transform(self.value(u)), log_prob, (low, high), self.correction)

    def quantiles(self, probabilities: Tensor) -> Tensor:
        """Returns the values below which the given shares of the prior lie."""
        if self.correction is None:
            return self.value(ndtri(probabilities))
        grid, masses = self._masses(probabilities.device)
        places = torch.searchsorted(masses.cumsum(0), probabilities.contiguous())
        return self.value(grid[places.clamp(max=len(grid) - 1)])

    def of_normals(self, normals: Tensor) -> Tensor:
        """Maps standard normals to draws of the prior. It has a slope, and holds far into both tails."""
        if self.correction is None:
            return self.value(normals)
        grid, masses = self._masses(normals.device)
        below, above = masses.cumsum(0) - masses / 2, masses.flip(0).cumsum(0).flip(0) - masses / 2
        scores = ndtri(below.minimum(above).clamp(min=1e-300)).copysign(below - above)
        places = torch.searchsorted(scores, normals.detach().contiguous()).clamp(1, len(grid) - 1)
        along = (normals - scores[places - 1]) / (scores[places] - scores[places - 1]).clamp(min=1e-12)
        return self.value(grid[places - 1].lerp(grid[places], along.clamp(0, 1)))

    def _masses(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Returns a grid of coordinates, and the share of the prior about each."""
        assert self.correction is not None
        grid = _grid(device)
        logs = self.correction(grid) - grid.square() / 2 + torch.gradient(grid)[0].log()
        return grid, logs.nan_to_num(-math.inf).softmax(0)


def power_law(factor: float, exponent: float) -> dist.Transform:
    """Returns the transform x → factor × x^exponent, as between a variance, a precision and an sd."""
    # PowerTransform keeps its exponent on the host, and its gradient would wait for that on a GPU.
    exp = dist.ExpTransform()
    return dist.ComposeTransform(
        [exp.inv, dist.AffineTransform(0.0, exponent), exp, dist.AffineTransform(0.0, factor)]
    )


def uniform(low: float, high: float) -> Prior:
    height = -math.log(high - low) if high > low else 0.0
    return Prior(lambda u: low + (high - low) * ndtr(u), lambda x: torch.full_like(x, height), (low, high))


def normal(mean: float, sd: float) -> Prior:
    def log_prob(value: Tensor) -> Tensor:
        return standard_normal_log_density((value - mean) / sd) - math.log(sd)

    return Prior(lambda u: mean + sd * u, log_prob, _EVERYWHERE)


def log_normal(median: float, spread: float) -> Prior:
    prior = normal(math.log(median), spread).then(dist.ExpTransform())
    # The sampler calls this at every step.
    return replace(prior, value=lambda u: median * torch.exp(spread * u))


def log_normal_with_lower_tail(median: float, spread: float) -> Prior:
    """Returns a log-normal whose lowest 2.3% is stretched.

    The density of its logarithm falls only slowly there.
    """

    def value(u: Tensor) -> Tensor:
        return median * torch.exp(spread * (u - _TAIL_BEND * (_TAIL_START - u).clamp(min=0).square()))

    def log_prob(x: Tensor) -> Tensor:
        plain = torch.log(x / median) / spread
        slope = torch.sqrt(1 + 4 * _TAIL_BEND * (_TAIL_START - plain).clamp(min=0))
        u = plain.clamp(min=_TAIL_START) - (slope - 1) / (2 * _TAIL_BEND)
        return standard_normal_log_density(u) - torch.log(spread * slope * x)

    return Prior(value, log_prob, (0.0, math.inf))


def minus_log_of(distribution: dist.Distribution) -> Prior:
    """Returns the prior of -log ρ, for a distribution of ρ on (0, 1).

    The published Beta(1, 0.1) puts 2% of its mass within rounding of 1, so a Beta is handled in logits.
    """
    if not isinstance(distribution, dist.Beta):
        return from_distribution(distribution).then(
            dist.ComposeTransform([dist.ExpTransform().inv, dist.AffineTransform(0.0, -1.0)])
        )
    a, b = float(distribution.concentration1), float(distribution.concentration0)
    centre, spread = math.log(a / b), math.sqrt(1 / a + 1 / b + 0.5 / a**2 + 0.5 / b**2)
    normaliser = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    constant = normaliser + math.log(spread)

    def correction(u: Tensor) -> Tensor:
        logit = centre + spread * u
        return a * logsigmoid(logit) + b * logsigmoid(-logit) + constant - standard_normal_log_density(u)

    def log_prob(value: Tensor) -> Tensor:
        return normaliser - a * value + (b - 1) * torch.log(-torch.expm1(-value))

    return Prior(lambda u: -logsigmoid(centre + spread * u), log_prob, (0.0, math.inf), correction)


def standard_normal_log_density(u: Tensor) -> Tensor:
    return -(u.square() + math.log(2 * math.pi)) / 2


def from_distribution(distribution: dist.Distribution, within: tuple[float, float] = _EVERYWHERE) -> Prior:
    """Converts any continuous scalar torch or Pyro distribution, by its quantile function where it has one.

    It is cut off outside the bounds `within`.
    """
    low, high = support(distribution)
    if within[0] > low or within[1] < high:
        return _through_support(distribution, max(low, within[0]), min(high, within[1]))
    if isinstance(distribution, SciPyPrior):
        return Prior(distribution.value, log_density_of(distribution), (low, high))
    if type(distribution) is dist.Uniform:
        return uniform(low, high)
    if isinstance(distribution, dist.Normal):
        return normal(float(distribution.loc), float(distribution.scale))
    if isinstance(distribution, dist.LogNormal):
        return log_normal(math.exp(distribution.loc), float(distribution.scale))
    try:
        distribution.icdf(torch.tensor([0.5], dtype=torch.float64, device="cpu"))
    except NotImplementedError:
        return _through_support(distribution, low, high)
    icdf = OnAnyDevice(
        distribution, lambda own, shares: own.icdf(shares.reshape(-1)).reshape(shares.shape).to(shares)
    )
    return Prior(
        lambda u: icdf(ndtr(u.clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE))),
        log_density_of(distribution),
        (low, high),
    )


def log_density_of(distribution: dist.Distribution) -> Callable[[Tensor], Tensor]:
    """Returns `log_prob`, but minus infinity outside the support, where torch would raise."""
    low, high = support(distribution)
    allowed = float(
        dist.biject_to(constraint_between(low, high))(torch.zeros((), dtype=torch.float64, device="cpu"))
    )

    def log_density(own: dist.Distribution, value: Tensor) -> Tensor:
        flat = value.reshape(-1)
        inside = (flat >= low) & (flat <= high) & flat.isfinite()
        if math.isfinite(high - low):
            # Some densities leave out their own ends, where a design may well lie.
            flat = flat.clamp(low + 1e-12 * (high - low), high - 1e-12 * (high - low))
        elif own.support is not None:
            inside = inside & own.support.check(flat)
        result = own.log_prob(flat.where(inside, allowed).reshape(-1, *own.event_shape)).to(flat).reshape(-1)
        return result.where(inside, -math.inf).reshape(value.shape)

    return OnAnyDevice(distribution, log_density)


def support(distribution: dist.Distribution) -> tuple[float, float]:
    """Returns the least and the greatest value that a prior allows; infinite where it has no limit."""
    if isinstance(distribution, dist.TransformedDistribution) and _has_no_support_of_its_own(distribution):
        # Its own `support` is all that the last transform could give, whatever the base allows.
        ends = torch.tensor(support(distribution.base_dist), dtype=torch.float64, device="cpu")
        ends = dist.ComposeTransform(distribution.transforms)(ends)
        return float(ends.min()), float(ends.max())
    allowed = getattr(distribution.support, "base_constraint", distribution.support)
    return float(getattr(allowed, "lower_bound", -math.inf)), float(getattr(allowed, "upper_bound", math.inf))


def _has_no_support_of_its_own(distribution: dist.TransformedDistribution) -> bool:
    """True if it states no support, as Pyro's subclass and a user's do not. A log-normal does."""
    return type(distribution).support is dist.TransformedDistribution.support


def is_logarithmic(distribution: dist.Distribution) -> bool:
    """True if a prior was stated as one of a logarithm, as a log-normal or a log-uniform is."""
    if isinstance(distribution, SciPyPrior):
        return distribution.is_logarithmic
    return isinstance(distribution, dist.TransformedDistribution) and (
        isinstance(distribution.base_dist, dist.Normal | dist.Uniform)
        and any(isinstance(each, dist.ExpTransform) for each in distribution.transforms[-1:])
    )


def constraint_between(low: float, high: float) -> constraints.Constraint:
    if math.isfinite(low):
        return constraints.interval(low, high) if math.isfinite(high) else constraints.greater_than(low)
    return constraints.less_than(high) if math.isfinite(high) else constraints.real


def require_scalar(distribution: dist.Distribution, what: str) -> None:
    """Refuses a distribution that cannot be the prior of one continuous quantity."""
    if (distribution.batch_shape + distribution.event_shape).numel() != 1:
        raise InputError(f"The prior of {what} describes several numbers. Give a distribution of one.")
    if distribution.support is not None and distribution.support.is_discrete:
        raise InputError(
            f"The prior of {what} is discrete. Give a continuous one; a design variable can instead take "
            "Choice([...]) or Integer(low, high)."
        )


def fixed_sample(distribution: dist.Distribution, count: int) -> Tensor:
    """Returns the same draws at every call, which leave the global generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return distribution.sample(torch.Size([count])).double()


def _grid(device: torch.device) -> Tensor:
    """Coordinates, close enough for quadrature. They spread out far enough for a tail such as Student's."""
    tail = 12 * torch.logspace(0.002, 3, 1500, dtype=torch.float64, device=device)
    return torch.cat([-tail.flip(0), torch.linspace(-12, 12, 4801, dtype=torch.float64, device=device), tail])


def _through_support(distribution: dist.Distribution, low: float, high: float) -> Prior:
    """Maps the stretch from `low` to `high` onto the real line, centred and scaled by a fixed sample."""
    transform = dist.biject_to(constraint_between(low, high))
    sample = fixed_sample(distribution, 512).reshape(-1)
    sample = transform.inv(sample[(sample > low) & (sample < high)])
    if len(sample := sample[sample.isfinite()]) < _FEWEST_INSIDE:
        raise InputError(
            f"A {type(distribution).__name__} has almost none of its mass between {low:g} and {high:g}, "
            "where its parameter must lie. Move the prior, or the constraint."
        )
    centre, spread = float(sample.mean()), float(sample.std())

    log_density = log_density_of(distribution)

    def uncut(u: Tensor) -> Tensor:
        value = transform(free := centre + spread * u)
        return log_density(value) + transform.log_abs_det_jacobian(free, value) + math.log(spread)

    log_mass = 0.0
    if (low, high) != support(distribution):
        grid = _grid(torch.device("cpu"))
        log_mass = float(torch.trapezoid(uncut(grid).exp().nan_to_num(0.0), grid).log())
    return Prior(
        lambda u: transform(centre + spread * u),
        lambda value: log_density(value) - log_mass,
        (low, high),
        lambda u: uncut(u) - log_mass - standard_normal_log_density(u),
    )
