"""What the sampler asks of a model with groups, and its coordinates in three blocks.

Each group has a value, centre + spread × effect, and all share root × weights. Effects and weights are
standard normal beforehand. The rest is the top.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Level(Protocol):
    """All that follows from the top coordinates, for `chains` of them. Each group has k effects."""

    @property
    def log_prior(self) -> Tensor: ...

    @property
    def centre(self) -> Tensor:
        """`chains x k`."""

    @property
    def spread(self) -> Tensor:
        """`chains x k x k`, lower triangular."""

    @property
    def constants(self) -> Tensor:
        """The other parameters that move the groups' fits."""

    @property
    def root(self) -> Tensor:
        """`chains x weights x weights`."""

    def log_likelihoods(self, effects: Tensor, weights: Tensor) -> Tensor:
        """`chains x groups`."""

    def normal_equations(self, effects: Tensor, weights: Tensor) -> Tensor:
        """Each group's Gauss–Newton matrix in its value, the constants and root × weights.

        Its last column holds the gradient.
        """

    def quadratic(self, effects: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same quickly, in the effects and root × weights alone, and with its gradient in the top.

        It is each group's own block, its coupling to the shared part, and the shared block summed. The last
        row of the first two holds the gradient.
        """


class Hierarchy(Protocol):
    sizes: tuple[int, int, int, int]
    """How many top coordinates, groups, effects of each and weights there are."""

    def level(self, top: Tensor) -> Level: ...

    def joined(self, top: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
        """The coordinates of the plain density."""

    def start(self, generator: torch.Generator) -> tuple[Tensor, bool]:
        """Top coordinates near the posterior, and whether no other region seems to rival them."""


class Blocks(NamedTuple):
    """`chains x d`, `chains x groups x k` and `chains x weights`."""

    top: Tensor
    groups: Tensor
    weights: Tensor

    @classmethod
    def of(cls, flat: Tensor, sizes: tuple[int, int, int, int]) -> "Blocks":
        top, groups, weights = flat.split([sizes[0], sizes[1] * sizes[2], sizes[3]], -1)
        return cls(top, groups.unflatten(-1, sizes[1:3]), weights)

    def flat(self) -> Tensor:
        return torch.cat([self.top, self.groups.flatten(-2), self.weights], -1)

    def rows(self, index: Tensor | slice) -> "Blocks":
        return Blocks(*(each[index] for each in self))


def stacked(pieces: list[Blocks]) -> Blocks:
    return Blocks(*map(torch.cat, zip(*pieces, strict=True)))


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return vectors @ matrices.T if matrices.dim() == 2 else (matrices * vectors.unsqueeze(-2)).sum(-1)
