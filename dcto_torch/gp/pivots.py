"""Picks the few points that say most about all the others, by a pivoted Cholesky factorisation."""

from collections.abc import Callable

import torch
from torch import Tensor


def pivoted_cholesky(
    column: Callable[[int], Tensor], diagonal: Tensor, most: int, tolerance: float
) -> tuple[Tensor, Tensor, float]:
    """Chooses, one at a time, the point that the chosen ones leave most uncertain.

    Only the chosen columns of the covariance matrix are ever formed.

    Returns:
        The indices, the `n x rank` factor, and the largest variance left unexplained.
    """
    rows = diagonal.new_zeros(min(most, len(diagonal)), len(diagonal))
    left = diagonal.clone()
    chosen: list[int] = []
    while len(chosen) < len(rows) and float(left.max()) > tolerance:
        index, rank = int(left.argmax()), len(chosen)
        rows[rank] = (column(index) - rows[:rank, index] @ rows[:rank]) / left[index].sqrt()
        left -= rows[rank].square()
        chosen.append(index)
    return torch.tensor(chosen, device=diagonal.device), rows[: len(chosen)].T, float(left.max())
