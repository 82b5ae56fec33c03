"""Mixtures of Student t distributions, which stand in for a posterior and propose jumps across it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.gp.sizing import chunks_size

# Tails heavier than the posterior's, or a chain that reaches them would stick there.
_DEGREES = 6
# The scale of a wider copy: it reaches the tails, and in a dozen dimensions still lands in the bulk at times.
_WIDER = 1.6


class Proposal(Protocol):
    """A normalised distribution that resembles a density."""

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor: ...

    def log_prob(self, positions: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Mixture:
    """A mixture of Student t distributions, whose `degrees` of freedom are even, or infinite for `log_prob`.

    `centres` is `components x width`, `factors` are the Cholesky factors of the scales, and `shares` sum to
    one. With a leading axis of blocks on all three it is one mixture for each block, and a point is
    `blocks x width`. `real`, of that shape, is then 0 where a narrow block is padded, and so is every point.
    """

    centres: Tensor
    factors: Tensor
    shares: Tensor
    degrees: float = _DEGREES
    real: Tensor | None = None

    @classmethod
    def of(
        cls,
        centres: Tensor,
        covariances: Tensor,
        shares: Tensor,
        degrees: float = _DEGREES,
        real: Tensor | None = None,
    ) -> "Mixture":
        if real is not None:
            mask = real.unsqueeze(-2)
            covariances = covariances * mask.unsqueeze(-1) * mask.unsqueeze(-2) + torch.diag_embed(1 - mask)
            centres = centres * mask
        return cls(centres, cholesky(covariances), shares / shares.sum(-1, keepdim=True), degrees, real)

    @staticmethod
    def blend(parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        """Joins mixtures into one, each with its relative weight."""
        shares = torch.cat([weight * part.shares for weight, part in parts], -1)
        return replace(
            parts[0][1],
            centres=torch.cat([part.centres for _, part in parts], -2),
            factors=torch.cat([part.factors for _, part in parts], -3),
            shares=shares / shares.sum(-1, keepdim=True),
        )

    def as_block(self) -> "Mixture":
        """Returns the same mixture as that of a single block."""
        real = torch.ones_like(self.centres[:1])
        return Mixture(self.centres[None], self.factors[None], self.shares[None], self.degrees, real)

    def of_block(self, index: int) -> "Mixture":
        """Returns the mixture of one block, which must have no padding."""
        return Mixture(self.centres[index], self.factors[index], self.shares[index])

    def scaled(self, factor: float) -> "Mixture":
        """Makes every component that many times as wide."""
        return Mixture.of(self.centres, factor**2 * self.covariances, self.shares, self.degrees, self.real)

    def widened(self, weight: float = 1.0) -> "Mixture":
        """Adds a wider copy of that relative `weight`, to explore tails that have not yet been seen."""
        return Mixture.blend([(1.0, self), (weight, self.scaled(_WIDER))])

    def levelled(self) -> "Mixture":
        """Takes the root of the shares, so that a component whose share is underrated is still tried."""
        return replace(self, shares=self.shares.sqrt() / self.shares.sqrt().sum(-1, keepdim=True))

    @cached_property
    def covariances(self) -> Tensor:
        return self.factors @ self.factors.mT

    @property
    def pooled_covariance(self) -> Tensor:
        """The average covariance within a component."""
        return (self.shares[..., None, None] * self.covariances).sum(-3)

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        which = torch.multinomial(self.shares, math.prod(shape), True, generator=generator).movedim(-1, 0)
        # Minus twice the log of a uniform is chi-squared with two degrees of freedom.
        chi_squared = -2 * uniform((*which.shape, int(self.degrees) // 2), generator).log().sum(-1, True)
        standard = normal((*which.shape, self.centres.shape[-1]), generator)
        return self.placed(standard * (self.degrees / chi_squared).sqrt(), which).unflatten(0, tuple(shape))

    def coloured(self, standard: Tensor, which: Tensor) -> Tensor:
        """Multiplies each row of `standard` by the factor of the component that `which` names."""
        if self.shares.dim() > 1 or len(self.shares) > standard.shape[-1]:
            return (self._picked(self.factors, which) * standard.unsqueeze(-2)).sum(-1)
        # With few components it is quicker to apply them all than to copy a factor for each row.
        return (standard @ self.factors.mT)[which, torch.arange(len(which), device=which.device)]

    def placed(self, standard: Tensor, which: Tensor) -> Tensor:
        """Returns the points that have those `standard` coordinates in the components that `which` names."""
        points = self._picked(self.centres, which) + self.coloured(standard, which)
        return points if self.real is None else points * self.real

    def standardised(self, points: Tensor, which: Tensor) -> Tensor:
        """Undoes `placed`."""
        gaps = points - self._picked(self.centres, which)
        return (gaps.unsqueeze(-1) * self._picked(self._roots, which)).sum(-2)

    def log_prob(self, positions: Tensor) -> Tensor:
        leading = positions.shape[: -self.shares.dim()]
        flat = positions.reshape(leading.numel(), *positions.shape[len(leading) :])
        # Each point needs its distance from every component along every axis.
        pieces = flat.split(chunks_size(self.centres.numel(), flat.device))
        values = torch.cat([self.by_component(each).logsumexp(-2) for each in pieces], -1)
        return values.movedim(-1, 0).reshape(positions.shape[:-1])

    def by_component(self, points: Tensor) -> Tensor:
        """Returns log share + log density, `components x count` in each block."""
        gaps = points.movedim(0, -2).unsqueeze(-3) - self.centres.unsqueeze(-2)
        squares = (gaps @ self._roots).square().sum(-1)
        if math.isinf(self.degrees):
            return self._constants - squares / 2
        return self._constants - (self.degrees / 2 + self._half_widths) * torch.log1p(squares / self.degrees)

    def _picked(self, by_component: Tensor, which: Tensor) -> Tensor:
        if self.shares.dim() == 1:
            return by_component[which]
        return by_component[torch.arange(len(self.shares), device=which.device), which]

    @cached_property
    def _roots(self) -> Tensor:
        return torch.linalg.solve_triangular(self.factors, identity_like(self.factors), upper=False).mT

    @cached_property
    def _half_widths(self) -> Tensor:
        real = torch.ones_like(self.centres[..., 0, :]) if self.real is None else self.real
        return real.sum(-1)[..., None, None] / 2

    @cached_property
    def _constants(self) -> Tensor:
        half, shape = self._half_widths, self.degrees / 2
        normaliser = -half * math.log(2 * math.pi)
        if math.isfinite(shape):
            normaliser = normaliser + (shape + half).lgamma() - math.lgamma(shape) - half * math.log(shape)
        log_determinants = self.factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (self.shares.log() - log_determinants).unsqueeze(-1) + normaliser


@dataclass(frozen=True)
class Geometry:
    """A posterior's shape: a `proposal` for jumps, and the `factor` of the covariance within a mode."""

    proposal: Mixture
    factor: Tensor


def cholesky(covariance: Tensor) -> Tensor:
    """Factors a covariance that rounding may have left just short of positive definite."""
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky(covariance + torch.diag_embed(1e-12 * diagonal + 1e-24))


def prior_mixture(dimensions: int, device: torch.device) -> Mixture:
    """Stands in for the prior, which is a standard normal in the sampler's coordinates, or close to one."""
    centre = torch.zeros(1, dimensions, dtype=torch.float64, device=device)
    return Mixture(centre, identity_like(centre).unsqueeze(0), centre.new_ones(1))
