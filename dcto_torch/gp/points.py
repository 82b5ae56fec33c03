"""Points as blocks of columns, so that a block which all chains or all points share is held once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Points:
    """Unit-scaled points as blocks of columns, each `... x (p or 1) x d_block`, that broadcast together."""

    blocks: tuple[Tensor, ...]

    @classmethod
    def of(cls, *blocks: Tensor) -> "Points":
        return cls(tuple(block for block in blocks if block.shape[-1]) or blocks[:1])

    @property
    def count(self) -> int:
        return max(block.shape[-2] for block in self.blocks)

    def spans(self) -> Iterator[tuple[slice, Tensor]]:
        """Each block with the columns that it fills."""
        start = 0
        for block in self.blocks:
            yield slice(start, start + block.shape[-1]), block
            start += block.shape[-1]

    def columns(self, wanted: slice) -> Tensor:
        """The wanted columns as one tensor, broadcast no further than they need."""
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
