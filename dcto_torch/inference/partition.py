"""A partition of a density's coordinates into shared ones, and blocks that are independent given those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Partition:
    """`shared` is `1 x p` places among the coordinates, and `blocks` is `count x width`.

    A narrow block is padded with the place after the last, and may be all padding. `terms` takes
    `tries x chains x parameters` whose tries have the same shared coordinates, which it may work on once. It
    gives a log density for each block, and those sum to the whole. Of the density's work, the tries share
    `shared_work`.
    """

    shared: Tensor
    blocks: Tensor
    dimensions: int
    terms: Callable[[Tensor], Tensor]
    shared_work: int = 0

    @classmethod
    def of(
        cls, owners: Sequence[int], count: int, terms: Callable[[Tensor], Tensor], like: Tensor
    ) -> "Partition":
        """Builds it from `owners`, which holds each coordinate's block, or -1 if it is shared."""
        shared, *blocks = ([j for j, its in enumerate(owners) if its == k] for k in range(-1, count))
        width = max(map(len, blocks))
        filled = [each + [len(owners)] * (width - len(each)) for each in blocks]
        return cls(like.new_tensor([shared]).long(), like.new_tensor(filled).long(), len(owners), terms)

    def taken(self, positions: Tensor, places: Tensor) -> Tensor:
        """Returns `... x blocks x width`, with zero for padding."""
        return pad(positions, (0, 1))[..., places]

    def parted(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.taken(positions, self.shared), self.taken(positions, self.blocks)

    def joined(self, shared: Tensor, blocks: Tensor) -> Tensor:
        shape = np.broadcast_shapes(shared.shape[:-2], blocks.shape[:-2])
        every = torch.cat([each.flatten(-2).expand(*shape, -1) for each in (shared, blocks)], -1)
        return every[..., self._order]

    @cached_property
    def _order(self) -> Tensor:
        return torch.cat([self.shared.flatten(), self.blocks.flatten()]).argsort()[: self.dimensions]

    def are_real(self, places: Tensor) -> Tensor:
        return (places < self.dimensions).to(torch.float64)
