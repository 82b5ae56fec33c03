"""A distribution that resembles a tree's density: its trunk's, times each branch's given the trunk."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, spread_between
from dcto_torch.inference.branches.reference import Reference
from dcto_torch.inference.branches.tree import Tree
from dcto_torch.inference.density import Density

# Neighbouring draws are alike, so each counts as this part of one.
_WORTH = 0.4
_CURVATURE_STEP = 1e-3
# In standard deviations. Past this the trunk moves the branches no further.
_REACH = 3.0


@dataclass(frozen=True)
class Lean:
    """How the branches follow the trunk: its place, and its distance from its `centre`.

    A trunk that strays far goes with a large bias. Unless the branches move with it, it can hardly stray.
    """

    centre: Tensor
    root: Tensor
    slopes: Tensor

    @classmethod
    def fitted(cls, trunks: Tensor, branches: Tensor) -> "Lean":
        """A slope that is within its error is dropped, since the errors of all branches add up."""
        centre, spread = trunks.mean(0), spread_between(trunks)
        root = inverse_root(spread + torch.diag(1e-3 * spread.diagonal() + 1e-24))
        terms, values = _terms(trunks, centre, root), (branches - branches.mean(0)).flatten(1)
        spread = spread_between(terms)
        apart = inverse_root(spread + torch.diag(1e-3 * spread.diagonal() + 1e-9))
        slopes = apart @ terms.T @ values / len(terms)
        errors = values.square().mean(0) / (_WORTH * len(terms))
        slopes = slopes * (1 - 2 * errors / slopes.square().clamp(min=1e-300)).clamp(min=0)
        return cls(centre, root, (apart.T @ slopes).unflatten(-1, branches.shape[1:]))

    def __call__(self, trunks: Tensor) -> Tensor:
        return torch.tensordot(_terms(trunks, self.centre, self.root), self.slopes, 1)


def _terms(trunks: Tensor, centre: Tensor, root: Tensor) -> Tensor:
    standard = _REACH * torch.tanh((trunks - centre) @ root.T / _REACH)
    return torch.cat([standard, standard.square().sum(-1, keepdim=True).log1p()], -1)


@dataclass(frozen=True)
class Likeness:
    """A `Proposal`. `branches` is of what is left of them beside their `lean`."""

    tree: Tree
    trunk: Reference
    branches: Reference
    lean: Lean | None = None

    @classmethod
    def about(cls, tree: Tree, density: Density, peaks: Tensor) -> "Likeness":
        """With the curvature at the first of the `peaks`, about each of them."""
        references = []
        for places in (tree.trunk, tree.branches):
            covariances = (
                _laplace(tree, density, peaks[0], places).unsqueeze(1).expand(-1, len(peaks), -1, -1)
            )
            centres = tree.taken(peaks, places).transpose(0, 1)
            references.append(
                Reference.of(centres, covariances, peaks.new_ones(centres.shape[:2]), tree.are_real(places))
            )
        return cls(tree, references[0], references[1])

    def refitted(self, draws: Tensor, generator: torch.Generator) -> "Likeness":
        trunks, branches = (
            self.tree.taken(draws, places) for places in (self.tree.trunk, self.tree.branches)
        )
        lean = Lean.fitted(trunks[:, 0], branches)
        return Likeness(
            self.tree,
            self.trunk.refitted(trunks, _WORTH, generator),
            self.branches.refitted(branches - lean(trunks[:, 0]), _WORTH, generator),
            lean,
        )

    def parted(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The trunk, and what is left of the branches. That keeps volume."""
        trunks, branches = (
            self.tree.taken(positions, each) for each in (self.tree.trunk, self.tree.branches)
        )
        return trunks, branches if self.lean is None else branches - self.lean(trunks[..., 0, :])

    def joined(self, trunks: Tensor, branches: Tensor) -> Tensor:
        return self.tree.joined(
            trunks, branches if self.lean is None else branches + self.lean(trunks[..., 0, :])
        )

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.joined(*(each.sample((count,), generator) for each in (self.trunk, self.branches)))

    def log_prob(self, positions: Tensor) -> Tensor:
        trunks, branches = self.parted(positions)
        return self.trunk.log_prob(trunks)[..., 0] + self.branches.log_prob(branches).sum(-1)


def _laplace(tree: Tree, density: Density, centre: Tensor, places: Tensor) -> Tensor:
    """Each block's covariance given the rest, and no wider than the prior. One step serves all the blocks."""
    if not places.numel():
        return centre.new_zeros(1, 0, 0)
    moves = torch.nn.functional.one_hot(places.T, tree.dimensions + 1).sum(1)[:, :-1].to(centre)
    _, gradients = density.with_gradient(centre + _CURVATURE_STEP * torch.stack([-moves, moves]))
    hessians = tree.taken(gradients[0] - gradients[1], places).transpose(0, 1) / (2 * _CURVATURE_STEP)
    sizes, axes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    return axes / sizes.abs().clamp(min=1).unsqueeze(-2) @ axes.mT
