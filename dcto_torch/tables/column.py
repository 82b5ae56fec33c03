"""Stores a column of cells, unparsed until someone asks for it."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

# A block of text cells is one string, joined by a character that no text file holds. A string
# object for each cell would take ten times the file's size.
JOINT = "\x00"

Block: TypeAlias = str | np.ndarray | Sequence[object]
Column: TypeAlias = list[Block]


def pack(cells: Sequence[object]) -> Block:
    if set(map(type, cells)) == {str}:
        joined = JOINT.join(cells)  # type: ignore[arg-type]
        if joined.count(JOINT) == len(cells) - 1:
            return joined
    return cells


def cells_of(column: Column) -> Iterator[object]:
    for block in column:
        yield from block.split(JOINT) if isinstance(block, str) else block
