"""The one policy that sizes batches, chains and particles for a device.

A CPU is quickest on pieces that fit its cache. On a GPU a call costs about the same whatever its size, so
pieces are as large as its memory allows, and a sampler spends the room on more candidates in each step.
"""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Sizes:
    """The `numbers` in one temporary of a piece, and how many times `wider` than on a CPU a step is."""

    numbers: int
    wider: int


# About 1 MB of float64. Larger temporaries fall out of the cache, and the allocator returns them to the
# system.
_CPU = Sizes(150_000, 1)
# About 100 MB, of which a gradient keeps a few dozen.
_ACCELERATOR = Sizes(12_000_000, 8)


def sizes_for(device: torch.device) -> Sizes:
    return _CPU if device.type == "cpu" else _ACCELERATOR


def chunk_size(footprint: int, device: torch.device, least: int = 4) -> int:
    """How many items to take at once, when each needs `footprint` numbers."""
    return max(least, sizes_for(device).numbers // max(footprint, 1))


def widened(count: int, most: int, device: torch.device) -> int:
    """A CPU's `count` of draws or particles, raised as far as the `most` that one piece holds."""
    return max(count, min(count * sizes_for(device).wider, most))
