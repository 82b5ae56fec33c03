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

# Tails heavier than the posterior's, or a chain that reaches them would stick there.
_DEGREES = 6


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


def prior_mixture(dimensions: int, device: torch.device) -> Mixture:
    """Every prior is a standard normal in the sampler's coordinates, or close to one."""
    centre = torch.zeros(1, dimensions, dtype=torch.float64, device=device)
    return Mixture(centre, identity_like(centre).unsqueeze(0), centre.new_ones(1))
