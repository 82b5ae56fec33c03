"""The one policy that sizes batches, chains and particles for a device.

A CPU is quickest on pieces that fit its cache. On a GPU a call costs about the same whatever its size, so
pieces are as large as its memory allows, and a sampler spends the room on more candidates in each step.
"""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Sizes:
    """The `numbers` in one temporary of a piece, and how many times `wider` than on a CPU a step is.

    Each chain of a CPU becomes a superchain of up to `nested` short ones. Where calls are `replayed`, one of
    a shape that is known costs less than a smaller one.
    """

    numbers: int
    wider: int
    nested: int
    replayed: bool


# About 1 MB of float64. Larger temporaries fall out of the cache, and the allocator returns them to the
# system.
_CPU = Sizes(150_000, 1, 1, False)
# About 100 MB, of which a gradient keeps a few dozen.
_ACCELERATOR = Sizes(12_000_000, 8, 32, True)
# A call is repaid by a few chunks, or by a few dozen items, as long as those stay within that many caches.
_CHUNKS_A_CALL, _PAST_THE_CACHE, _ENOUGH_FOR_A_CALL = 4, 20, 32
# In numbers, about 30 MB; and the sites past which the work for each draw is a small part of a call.
_FOR_MANY_DRAWS, _ENOUGH_SITES = 3_500_000, 128
# In numbers, on a CPU.
_DRAWN = 120_000
# In bytes: just below the largest block that glibc adapts to.
_LARGEST_KEPT = 32_000_000


def sizes_for(device: torch.device) -> Sizes:
    return _CPU if device.type == "cpu" else _ACCELERATOR


def chunk_size(footprint: int, device: torch.device, least: int = 4) -> int:
    """Returns how many items to take at once, when each needs `footprint` numbers."""
    return max(least, round(sizes_for(device).numbers / max(footprint, 1)))


def chunks_size(footprint: int, device: torch.device) -> int:
    """Returns how many items fill the few chunks that repay a call of many small steps."""
    return chunk_size(footprint // (_CHUNKS_A_CALL if device.type == "cpu" else 1), device, 1)


def repaying_size(footprint: int, device: torch.device) -> int:
    """Returns the size of a piece that repays a call of many small steps.

    Such a call costs as much as a chunk, so the piece may outgrow the cache.
    """
    chunks = chunks_size(footprint, device)
    return min(chunk_size(footprint // _PAST_THE_CACHE, device), max(chunks, _ENOUGH_FOR_A_CALL))


def sites_at_once(footprint: int, device: torch.device) -> int:
    """Returns how many sites repay a call that first does work for every draw."""
    repaying = min(_FOR_MANY_DRAWS // max(footprint, 1), _ENOUGH_SITES)
    return max(repaying, _CHUNKS_A_CALL * chunk_size(footprint, device, 1))


def drawn_at_once(footprint: int, device: torch.device) -> int:
    """Returns how many items get their random numbers in one go. No cache sets it, as draws rest on it."""
    return max(_DRAWN * sizes_for(device).wider ** 2 // max(footprint, 1), 1)


def widened(count: int, most: int, device: torch.device) -> int:
    """Returns a CPU's `count` of draws or particles, raised as far as the `most` that one piece holds."""
    return max(count, min(count * sizes_for(device).wider, most))


def nesting(superchains: int, most: int, device: torch.device) -> int:
    """Returns how many chains each superchain has, when one piece holds the `most`."""
    return max(min(sizes_for(device).nested, most // superchains), 1)


def keep_freed_pieces() -> None:
    """Takes and frees one large block, which is never touched.

    glibc then keeps twice that much of what is freed. Otherwise it returns each piece's temporaries to the
    system, and faulting them in again takes up to as long as the work.
    """
    torch.empty(_LARGEST_KEPT, dtype=torch.uint8, device="cpu")
