"""A distribution that resembles a tree's density: its trunk's, times each branch's given the trunk."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, spread_between
from dcto_torch.inference.adaptation.reference import Reference
from dcto_torch.inference.density import Density
from dcto_torch.inference.partition import Partition

# Neighbouring draws are alike, so each counts as this part of one.
_WORTH = 0.4
_CURVATURE_STEP = 1e-3
# In standard deviations. Past this the trunk moves the branches no further.
_REACH = 3.0


@dataclass(frozen=True)
class BlockRegression:
    """How the branches follow the trunk: its place, and its distance from its `centre`.

    A trunk that strays far goes with a large bias. Unless the branches move with it, it can hardly stray.
    """

    centre: Tensor
    root: Tensor
    slopes: Tensor

    @classmethod
    def fitted(cls, shared: Tensor, blocks: Tensor) -> "BlockRegression":
        """A slope that is within its error is dropped, since the errors of all branches add up."""
        centre, spread = shared.mean(0), spread_between(shared)
        root = inverse_root(spread + torch.diag(1e-3 * spread.diagonal() + 1e-24))
        terms, values = _terms(shared, centre, root), (blocks - blocks.mean(0)).flatten(1)
        spread = spread_between(terms)
        apart = inverse_root(spread + torch.diag(1e-3 * spread.diagonal() + 1e-9))
        slopes = apart @ terms.T @ values / len(terms)
        errors = values.square().mean(0) / (_WORTH * len(terms))
        slopes = slopes * (1 - 2 * errors / slopes.square().clamp(min=1e-300)).clamp(min=0)
        return cls(centre, root, (apart.T @ slopes).unflatten(-1, blocks.shape[1:]))

    def __call__(self, shared: Tensor) -> Tensor:
        return torch.tensordot(_terms(shared, self.centre, self.root), self.slopes, 1)


def _terms(shared: Tensor, centre: Tensor, root: Tensor) -> Tensor:
    standard = _REACH * torch.tanh((shared - centre) @ root.T / _REACH)
    return torch.cat([standard, standard.square().sum(-1, keepdim=True).log1p()], -1)


@dataclass(frozen=True)
class BlockProposal:
    """A `Proposal`. `blocks` is of what is left of them beside their `regression`."""

    partition: Partition
    shared: Reference
    blocks: Reference
    regression: BlockRegression | None = None

    @classmethod
    def about(cls, partition: Partition, density: Density, peaks: Tensor) -> "BlockProposal":
        """With the curvature at the first of the `peaks`, about each of them."""
        references = []
        for places in (partition.shared, partition.blocks):
            covariances = (
                _laplace(partition, density, peaks[0], places).unsqueeze(1).expand(-1, len(peaks), -1, -1)
            )
            centres = partition.taken(peaks, places).transpose(0, 1)
            references.append(
                Reference.of(
                    centres, covariances, peaks.new_ones(centres.shape[:2]), partition.are_real(places)
                )
            )
        return cls(partition, references[0], references[1])

    def refitted(self, draws: Tensor, generator: torch.Generator) -> "BlockProposal":
        shared, blocks = (
            self.partition.taken(draws, places) for places in (self.partition.shared, self.partition.blocks)
        )
        regression = BlockRegression.fitted(shared[:, 0], blocks)
        return BlockProposal(
            self.partition,
            self.shared.refitted(shared, _WORTH, generator),
            self.blocks.refitted(blocks - regression(shared[:, 0]), _WORTH, generator),
            regression,
        )

    def parted(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The trunk, and what is left of the branches. That keeps volume."""
        shared, blocks = (
            self.partition.taken(positions, each) for each in (self.partition.shared, self.partition.blocks)
        )
        return shared, blocks if self.regression is None else blocks - self.regression(shared[..., 0, :])

    def joined(self, shared: Tensor, blocks: Tensor) -> Tensor:
        return self.partition.joined(
            shared, blocks if self.regression is None else blocks + self.regression(shared[..., 0, :])
        )

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.joined(*(each.sample((count,), generator) for each in (self.shared, self.blocks)))

    def log_prob(self, positions: Tensor) -> Tensor:
        shared, blocks = self.parted(positions)
        return self.shared.log_prob(shared)[..., 0] + self.blocks.log_prob(blocks).sum(-1)


def _laplace(partition: Partition, density: Density, centre: Tensor, places: Tensor) -> Tensor:
    """Each block's covariance given the rest, and no wider than the prior. One step serves all the blocks."""
    if not places.numel():
        return centre.new_zeros(1, 0, 0)
    moves = torch.nn.functional.one_hot(places.T, partition.dimensions + 1).sum(1)[:, :-1].to(centre)
    _, gradients = density.with_gradient(centre + _CURVATURE_STEP * torch.stack([-moves, moves]))
    hessians = partition.taken(gradients[0] - gradients[1], places).transpose(0, 1) / (2 * _CURVATURE_STEP)
    sizes, axes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    return axes / sizes.abs().clamp(min=1).unsqueeze(-2) @ axes.mT
