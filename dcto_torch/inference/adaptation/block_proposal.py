"""A proposal for a partitioned density: one for the shared coordinates, and one for each block given them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, spread_between
from dcto_torch.inference.adaptation.mixtures import refitted
from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.partition import Partition
from dcto_torch.inference.search.bfgs import CURVATURE_STEP

# Lighter tails than a single mixture has, since the evidence multiplies the mismatches of all the blocks.
_DEGREES = 10
# Neighbouring draws are alike, so each counts as this part of an independent one.
_DRAW_WEIGHT = 0.4
# In standard deviations. Past this the shared coordinates move the blocks no further, as no draws lie there.
_REACH = 3.0


@dataclass(frozen=True)
class BlockRegression:
    """Regresses the blocks on the shared coordinates, and on their distance from their `centre`.

    A constant that is far off goes with a large bias, and hardly gets there unless the blocks move too.
    """

    centre: Tensor
    root: Tensor
    slopes: Tensor

    @classmethod
    def fitted(cls, shared: Tensor, blocks: Tensor) -> "BlockRegression":
        """Drops a slope that is within its error, since the errors of all the blocks add up."""
        centre, spread = shared.mean(0), spread_between(shared)
        root = inverse_root(spread + torch.diag(1e-3 * spread.diagonal() + 1e-24))
        terms, values = _terms(shared, centre, root), (blocks - blocks.mean(0)).flatten(1)
        spread = spread_between(terms)
        apart = inverse_root(spread + torch.diag(1e-3 * spread.diagonal() + 1e-9))
        slopes = apart @ terms.T @ values / len(terms)
        errors = values.square().mean(0) / (_DRAW_WEIGHT * len(terms))
        slopes = slopes * (1 - 2 * errors / slopes.square().clamp(min=1e-300)).clamp(min=0)
        return cls(centre, root, (apart.T @ slopes).unflatten(-1, blocks.shape[1:]))

    def __call__(self, shared: Tensor) -> Tensor:
        return torch.tensordot(_terms(shared, self.centre, self.root), self.slopes, 1)


def _terms(shared: Tensor, centre: Tensor, root: Tensor) -> Tensor:
    standard = _REACH * torch.tanh((shared - centre) @ root.T / _REACH)
    return torch.cat([standard, standard.square().sum(-1, keepdim=True).log1p()], -1)


@dataclass(frozen=True)
class BlockProposal:
    """A `Proposal`. The mixtures of the `blocks` are of their residuals from any `regression`."""

    partition: Partition
    shared: Mixture
    blocks: Mixture
    regression: BlockRegression | None = None

    @classmethod
    def about(cls, partition: Partition, density: Density, peaks: Tensor) -> "BlockProposal":
        """Puts a component at each of the `peaks`, all with the curvature at the first."""

        def of(places: Tensor) -> Mixture:
            covariances = _laplace(partition, density, peaks[0], places).unsqueeze(1)
            centres = partition.taken(peaks, places).transpose(0, 1)
            shares = peaks.new_ones(centres.shape[:2])
            covariances = covariances.expand(-1, len(peaks), -1, -1)
            return Mixture.of(centres, covariances, shares, _DEGREES, partition.are_real(places))

        return cls(partition, of(partition.shared), of(partition.blocks))

    def refitted(self, draws: Tensor, generator: torch.Generator) -> "BlockProposal":
        shared = refitted(self.shared, self.partition.parted(draws)[0], _DRAW_WEIGHT, generator)
        return replace(self.with_blocks_refitted(draws, generator), shared=shared)

    def with_blocks_refitted(self, draws: Tensor, generator: torch.Generator) -> "BlockProposal":
        shared, blocks = self.partition.parted(draws)
        regression = BlockRegression.fitted(shared[:, 0], blocks)
        fitted = refitted(self.blocks, blocks - regression(shared[:, 0]), _DRAW_WEIGHT, generator)
        return replace(self, blocks=fitted, regression=regression)

    def parted(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the shared coordinates and the blocks' residuals. That change keeps volume."""
        shared, blocks = self.partition.parted(positions)
        return shared, blocks - self._expected(shared)

    def joined(self, shared: Tensor, residuals: Tensor) -> Tensor:
        return self.partition.joined(shared, residuals + self._expected(shared))

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        return self.joined(self.shared.sample(shape, generator), self.blocks.sample(shape, generator))

    def log_prob(self, positions: Tensor) -> Tensor:
        shared, residuals = self.parted(positions)
        return self.shared.log_prob(shared)[..., 0] + self.blocks.log_prob(residuals).sum(-1)

    def _expected(self, shared: Tensor) -> Tensor | float:
        return 0.0 if self.regression is None else self.regression(shared[..., 0, :])


def _laplace(partition: Partition, density: Density, centre: Tensor, places: Tensor) -> Tensor:
    """Finds each block's covariance given the rest, and no wider than the prior's. One step serves all."""
    if not places.numel():
        return centre.new_zeros(1, 0, 0)
    moves = torch.nn.functional.one_hot(places.T, partition.dimensions + 1).sum(1)[:, :-1].to(centre)
    _, gradients = density.with_gradient(centre + CURVATURE_STEP * torch.stack([-moves, moves]))
    hessians = partition.taken(gradients[0] - gradients[1], places).transpose(0, 1) / (2 * CURVATURE_STEP)
    sizes, axes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    return axes / sizes.abs().clamp(min=1).unsqueeze(-2) @ axes.mT
