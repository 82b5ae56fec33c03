"""For each block of coordinates, a mixture of Student t distributions that mimics its posterior.

It is `proposal.Mixture` for many small blocks at once, with a local move that leaves it invariant.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import choose, integers, normal, uniform
from dcto_torch.inference.mixture import cholesky

_DEGREES = 10
_MOST_COMPONENTS, _ROUNDS = 4, 6
# Beside fitted components of weight one: a copy of the whole that is this much wider.
_WIDE_SHARE, _WIDER = 0.12, 1.5
# In standard deviations.
_STEPS = (0.2, 0.95)


@dataclass(frozen=True)
class Reference:
    """`centres` is `blocks x components x width`, with their Cholesky `factors` and `log_shares`.

    Points are `count x blocks x width`. A coordinate that is not `real`, `blocks x width`, stays at zero.
    """

    centres: Tensor
    factors: Tensor
    log_shares: Tensor
    real: Tensor

    @classmethod
    def of(cls, centres: Tensor, covariances: Tensor, shares: Tensor, real: Tensor) -> "Reference":
        pairs = (real.unsqueeze(-1) * real.unsqueeze(-2)).unsqueeze(1)
        factors = cholesky(covariances * pairs + torch.diag_embed(1 - real).unsqueeze(1))
        return cls(centres * real.unsqueeze(1), factors, shares.log().log_softmax(-1), real)

    def refitted(self, points: Tensor, worth: float, generator: torch.Generator) -> "Reference":
        """To `points` that are each `worth` that share of an independent one."""
        real = self.real
        guess = (self.log_shares.exp()[..., None, None] * self.factors @ self.factors.mT).sum(1)
        width, by_block = points.shape[-1], points.transpose(0, 1).unsqueeze(1)
        weights = points.new_full(by_block.shape[:-1], worth)
        centre, whole = _moments(by_block, weights, guess.unsqueeze(1))
        count = int(min(worth * len(points) / (width**2 + 8 * width + 20), _MOST_COMPONENTS))
        centres, covariances, shares = centre, whole, torch.ones_like(weights[..., 0])
        if count > 1:
            centres = by_block[:, 0, integers(len(points), (count,), generator)]
            covariances, shares = whole.expand(-1, count, -1, -1), shares.expand(-1, count)
            for _ in range(_ROUNDS):
                owned = weights * self.of(centres, covariances, shares, real)._by_component(points).softmax(1)
                centres, covariances = _moments(by_block, owned, whole)
                shares = (owned.sum(-1) + 1) / (worth * len(points) + count)
        return self.of(
            torch.cat([centres, centre], 1),
            torch.cat([covariances * (_DEGREES - 1) / _DEGREES, _WIDER**2 * whole], 1),
            torch.nn.functional.pad(shares, (0, 1), value=_WIDE_SHARE),
            real,
        )

    def log_prob(self, points: Tensor) -> Tensor:
        """`... x blocks`."""
        return (
            self._by_component(points.reshape(math.prod(points.shape[:-2]), *points.shape[-2:]))
            .logsumexp(1)
            .T.reshape(points.shape[:-1])
        )

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        count = math.prod(shape)
        which = torch.multinomial(self.log_shares.exp(), count, True, generator=generator).T
        precisions = normal((*which.shape, _DEGREES), generator).square().mean(-1, keepdim=True)
        standard = normal((count, *self.real.shape), generator) * precisions.rsqrt()
        return self._coloured(standard, which).unflatten(0, shape)

    def near(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """An autoregressive step from each, given a component and a precision (Cotter and others 2013)."""
        which, blocks = choose(self._by_component(points).transpose(0, 1), generator).T, self._blocks
        standard = (self._roots[blocks, which] * (points - self.centres[blocks, which]).unsqueeze(-2)).sum(-1)
        real = torch.nn.functional.pad(self.real, (0, _DEGREES), value=1.0)
        chi_squared = (normal((len(points), *real.shape), generator).square() * real).sum(-1, keepdim=True)
        sd = ((_DEGREES + standard.square().sum(-1, keepdim=True)) / chi_squared).sqrt()
        step = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** uniform(sd.shape, generator)
        moved = (1 - step.square()).sqrt() * standard + step * sd * normal(points.shape, generator)
        return self._coloured(moved, which)

    def _coloured(self, standard: Tensor, which: Tensor) -> Tensor:
        moves = (self.factors[self._blocks, which] * standard.unsqueeze(-2)).sum(-1)
        return (self.centres[self._blocks, which] + moves) * self.real

    def _by_component(self, points: Tensor) -> Tensor:
        """log share + log density, `blocks x components x count`."""
        gaps = points.transpose(0, 1).unsqueeze(1) - self.centres.unsqueeze(2)
        squares = (gaps @ self._roots.mT).square().sum(-1)
        return self._constants - (_DEGREES + self._widths) / 2 * torch.log1p(squares / _DEGREES)

    @cached_property
    def _blocks(self) -> Tensor:
        return torch.arange(len(self.real), device=self.real.device)

    @cached_property
    def _widths(self) -> Tensor:
        return self.real.sum(-1)[:, None, None]

    @cached_property
    def _roots(self) -> Tensor:
        return torch.linalg.solve_triangular(self.factors, identity_like(self.factors), upper=False)

    @cached_property
    def _constants(self) -> Tensor:
        half = self._widths / 2
        normaliser = (_DEGREES / 2 + half).lgamma() - math.lgamma(_DEGREES / 2)
        log_determinants = self.factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (
            (self.log_shares - log_determinants).unsqueeze(-1)
            + normaliser
            - half * math.log(_DEGREES * math.pi)
        )


def _moments(points: Tensor, weights: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """A centre and covariance for each row of weights. The `guess` counts as a few points."""
    totals, strength = weights.sum(-1, keepdim=True) + 1e-300, points.shape[-1] + 2
    centres = (weights @ points[:, 0]) / totals
    centred = points - centres.unsqueeze(-2)
    scatter = (centred * weights.unsqueeze(-1)).mT @ centred
    return centres, (scatter + strength * guess) / (totals.unsqueeze(-1) + strength)
