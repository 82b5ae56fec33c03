"""A mixture of Student t distributions that mimics a posterior, and proposes jumps across it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.inference.modes import Modes

# Tails heavier than the posterior's, or a chain that reaches them would stick there.
_DEGREES = 6
_MOST_COMPONENTS, _MOST_SUBDIVISIONS = 6, 40
_MOST_POSITIONS = 3_000
_PRIOR_SHARE = 0.02


class Proposal(Protocol):
    """A normalised distribution that resembles a density."""

    def sample(self, count: int, generator: torch.Generator) -> Tensor: ...

    def log_prob(self, positions: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Mixture:
    """`centres` is `components x parameters`, `factors` their Cholesky factors, and `shares` sum to one."""

    centres: Tensor
    factors: Tensor
    shares: Tensor

    @classmethod
    def of(cls, centres: Tensor, covariances: Tensor, shares: Tensor) -> "Mixture":
        return cls(centres, cholesky(covariances), shares / shares.sum())

    @classmethod
    def blend(cls, parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        shares = torch.cat([weight * part.shares for weight, part in parts])
        centres, factors = (
            torch.cat([getattr(part, name) for _, part in parts]) for name in ("centres", "factors")
        )
        return cls(centres, factors, shares / shares.sum())

    def widened(self, weight: float = 1.0) -> "Mixture":
        """Beside a much wider copy of that relative `weight`, to explore tails that it has not yet seen."""
        return Mixture.blend([(1.0, self), (weight, Mixture(self.centres, 1.6 * self.factors, self.shares))])

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        count = math.prod(shape)
        which = torch.multinomial(self.shares, count, replacement=True, generator=generator)
        # Minus twice the log of a uniform is chi-squared with two degrees of freedom.
        chi_squared = -2 * uniform((count, _DEGREES // 2), generator).log().sum(-1, keepdim=True)
        standard = normal((count, self.centres.shape[-1]), generator) * torch.sqrt(_DEGREES / chi_squared)
        return (self.centres[which] + self.coloured(standard, which)).reshape(*shape, -1)

    def coloured(self, standard: Tensor, which: Tensor) -> Tensor:
        """Each row of `standard` times the factor of the component that `which` names."""
        if len(self.shares) > standard.shape[-1]:
            return (self.factors[which] * standard.unsqueeze(-2)).sum(-1)
        return (standard @ self.factors.mT)[which, torch.arange(len(which), device=which.device)]

    def log_prob(self, positions: Tensor) -> Tensor:
        flat = positions.reshape(-1, positions.shape[-1])
        return self.by_component(flat).logsumexp(0).reshape(positions.shape[:-1])

    def by_component(self, positions: Tensor) -> Tensor:
        """log share + log density, `components x positions`."""
        distances = ((positions - self.centres.unsqueeze(-2)) @ self._roots).square().sum(-1)
        return self._constants - (_DEGREES + positions.shape[-1]) / 2 * torch.log1p(distances / _DEGREES)

    @cached_property
    def _roots(self) -> Tensor:
        return torch.linalg.solve_triangular(self.factors, identity_like(self.factors), upper=False).mT

    @cached_property
    def _constants(self) -> Tensor:
        half = self.centres.shape[-1] / 2
        normaliser = (
            math.lgamma(_DEGREES / 2 + half) - math.lgamma(_DEGREES / 2) - half * math.log(_DEGREES * math.pi)
        )
        log_determinants = self.factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (self.shares.log() - log_determinants + normaliser).unsqueeze(-1)


@dataclass(frozen=True)
class Geometry:
    """What is known of a posterior's shape: a `proposal` for jumps, and the covariance within a mode, as a
    factor.
    """

    proposal: Mixture
    factor: Tensor


def cholesky(covariance: Tensor) -> Tensor:
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky(covariance + torch.diag_embed(1e-12 * diagonal + 1e-24))


def pooled_factor(mixture: Mixture) -> Tensor:
    """Of the average covariance within a component."""
    return cholesky((mixture.shares[:, None, None] * mixture.factors @ mixture.factors.mT).sum(0))


def geometry_of_modes(modes: Modes) -> Geometry:
    # Laplace's shares are rough, so small modes are tried more often than they seem to deserve.
    laplace = Mixture.of(modes.centres, modes.covariances, modes.shares.sqrt())
    return Geometry(defended([(1.0, laplace)]), cholesky(modes.covariances[modes.shares.argmax()]))


def fit_geometry(
    positions: Tensor, weights: Tensor, modes: Modes | None, generator: torch.Generator
) -> Geometry:
    """Fit weighted `positions`, a few components to each mode. `weights` sum to the effective sample size."""
    if len(positions) > _MOST_POSITIONS:
        kept, counts = torch.multinomial(weights, _MOST_POSITIONS, True, generator=generator).unique(
            return_counts=True
        )
        positions, weights = (
            positions[kept],
            counts * min(float(weights.sum()) / _MOST_POSITIONS, 1.0) * weights.new_ones(()),
        )
    if modes is None:
        centre, covariance = _moments(positions, weights.unsqueeze(0), 1e-12 * identity_like(positions))
        modes = Modes(centre, covariance, weights.new_ones(1))
    laplace = Mixture.of(modes.centres, modes.covariances, modes.shares)
    owned = laplace.by_component(positions).softmax(0) * weights
    _, covariances = _moments(positions, owned, modes.covariances, modes.centres)
    shares = owned.sum(-1) / weights.sum()
    parts = [(0.05, Mixture.of(modes.centres, 1.5 * covariances, modes.shares.sqrt()))]
    for share, own, covariance in zip(shares.tolist(), owned, covariances, strict=True):
        if own.sum() > 2:
            parts.append((share, _within_mode(positions, own, covariance, generator)))
    return Geometry(defended(parts), cholesky((shares[:, None, None] * covariances).sum(0)))


def subdivided(mixture: Mixture, positions: Tensor, weights: Tensor, generator: torch.Generator) -> Mixture:
    """As many small components as the weighted `positions` can support.

    Each starts with the shape that `mixture` has where it lies, so together they can follow a curve.
    """
    count = min(max(int(weights.sum() / (6 * positions.shape[-1] + 12)), 1), _MOST_SUBDIVISIONS)
    centres = positions[torch.multinomial(weights, count, generator=generator)]
    factors = mixture.factors[mixture.by_component(centres).argmax(0)]
    return _expectation_maximisation(positions, weights, centres, factors @ factors.mT / 2)


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """The effective sample size of importance weights along the last axis; zero if they are all zero."""
    return (1 / log_weights.softmax(-1).square().sum(-1)).nan_to_num(0.0)


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """Importance weights, flattened until their effective sample size is `least`, and scaled to sum to it."""
    powers = torch.logspace(0, -6, 40, dtype=log_weights.dtype, device=log_weights.device)
    flattened = powers.unsqueeze(-1) * log_weights
    effective = effective_sample_size(flattened)
    index = min(int((effective < least).sum()), len(powers) - 1)
    return flattened[index].softmax(0) * effective[index]


def resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices in proportion to the weights, with less noise than independent picks have."""
    marks = (torch.arange(count, device=weights.device) + uniform((1,), generator)) / count
    totals = weights.cumsum(0)
    return torch.searchsorted(totals / totals[-1], marks).clamp(max=len(weights) - 1)


def prior_mixture(dimensions: int, device: torch.device) -> Mixture:
    """Every prior is a standard normal in the sampler's coordinates, or close to one."""
    centre = torch.zeros(1, dimensions, dtype=torch.float64, device=device)
    return Mixture(centre, identity_like(centre).unsqueeze(0), centre.new_ones(1))


def defended(parts: list[tuple[float, Mixture]]) -> Mixture:
    """With a little of the prior, so that no region is out of reach."""
    centres = parts[0][1].centres
    return Mixture.blend([*parts, (_PRIOR_SHARE, prior_mixture(centres.shape[-1], centres.device))])


def _moments(
    positions: Tensor, weights: Tensor, guess: Tensor, fallback: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """A centre and covariance for each row of weights.

    The `guess` counts as a few draws, to keep it full rank.
    """
    totals = weights.sum(-1, keepdim=True)
    centres = (weights @ positions + 1e-9 * (positions[0] if fallback is None else fallback)) / (
        totals + 1e-9
    )
    centred = positions - centres.unsqueeze(-2)
    strength = positions.shape[-1] + 2
    scatter = (centred * weights.unsqueeze(-1)).mT @ centred
    return centres, (scatter + strength * guess) / (totals.unsqueeze(-1) + strength)


def _within_mode(
    positions: Tensor, weights: Tensor, covariance: Tensor, generator: torch.Generator
) -> Mixture:
    dimensions = positions.shape[-1]
    count = int(min(max(float(weights.sum()) / (dimensions**2 + 8 * dimensions + 20), 1), _MOST_COMPONENTS))
    centres = positions[torch.multinomial(weights, count, replacement=True, generator=generator)]
    return _expectation_maximisation(positions, weights, centres, covariance.expand(count, -1, -1))


def _expectation_maximisation(
    positions: Tensor, weights: Tensor, centres: Tensor, guesses: Tensor
) -> Mixture:
    mixture = Mixture.of(centres, guesses, weights.new_ones(len(centres)))
    for _ in range(1 if len(centres) == 1 else 8):
        owned = mixture.by_component(positions).softmax(0) * weights
        centres, covariances = _moments(positions, owned, guesses, centres)
        mixture = Mixture.of(centres, covariances, owned.sum(-1) + 1e-3)
    return mixture
