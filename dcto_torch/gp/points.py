"""Holds points as blocks of columns, so that a block which all chains or all points share is held once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Points:
    """Holds unit-scaled points as blocks of columns that broadcast, each `... x (p or 1) x d_block`."""

    blocks: tuple[Tensor, ...]

    @classmethod
    def of(cls, *blocks: Tensor) -> "Points":
        return cls(tuple(block for block in blocks if block.shape[-1]) or blocks[:1])

    @property
    def count(self) -> int:
        return max(block.shape[-2] for block in self.blocks)

    @property
    def dimensions(self) -> int:
        return sum(block.shape[-1] for block in self.blocks)

    def spans(self) -> Iterator[tuple[slice, Tensor]]:
        """Yields each block with the columns that it fills."""
        start = 0
        for block in self.blocks:
            yield slice(start, start + block.shape[-1]), block
            start += block.shape[-1]

    def columns(self, wanted: slice) -> Tensor:
        """Returns the wanted columns as one tensor, broadcast no further than they need."""
        parts = [
            block
            if span == wanted
            else block[..., max(wanted.start - span.start, 0) : wanted.stop - span.start]
            for span, block in self.spans()
            if span.start < wanted.stop and wanted.start < span.stop
        ]
        return Points(tuple(parts)).dense() if parts else self.blocks[0][..., :0]

    def dense(self) -> Tensor:
        if len(self.blocks) == 1:
            return self.blocks[0]
        shape = np.broadcast_shapes(*(block.shape[:-1] for block in self.blocks))
        return torch.cat([block.expand(*shape, -1) for block in self.blocks], dim=-1)


@dataclass(frozen=True)
class Fold:
    """Reshapes two batches of points to `n x rows x d` and `n x q x d`, for code that takes one batch axis.

    The `shared` axes become that one. The `leading` ones, along which only the first batch varies, join its
    rows, so the second is never repeated along them.
    """

    leading: tuple[int, ...]
    shared: tuple[int, ...]

    @classmethod
    def of(cls, first: Tensor, second: Tensor, batch: tuple[int, ...] = (1,)) -> "Fold":
        """Plans the fold of two batches. `batch` holds further axes that must be among the shared."""
        fixed = np.broadcast_shapes(second.shape[:-2], batch)
        kept = len(fixed) - next((axis for axis, size in enumerate(fixed) if size > 1), len(fixed) - 1)
        whole = np.broadcast_shapes(first.shape[:-2], fixed)
        return cls(whole[:-kept], whole[-kept:])

    def rows(self, first: Tensor) -> Tensor:
        sizes = math.prod(self.leading), math.prod(self.shared), *first.shape[-2:]
        return first.expand(*self.leading, *self.shared, -1, -1).reshape(sizes).transpose(0, 1).flatten(1, 2)

    def columns(self, second: Tensor) -> Tensor:
        every = second.expand(*[1] * len(self.leading), *self.shared, -1, -1)
        return every.reshape(math.prod(self.shared), *second.shape[-2:])

    def unfolded(self, matrix: Tensor) -> Tensor:
        """Reshapes `n x rows x ...` to `leading x shared x p x ...`."""
        apart = matrix.unflatten(1, (math.prod(self.leading), -1)).transpose(0, 1)
        return apart.reshape(*self.leading, *self.shared, *apart.shape[2:])
