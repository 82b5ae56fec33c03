"""Finds the SVD basis of a set of series, as in Higdon, Gattiker, Williams and Rightley (2008)."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class SeriesBasis:
    """Writes a series as `mean` + coefficients @ `vectors`, over `t` times with `k` orthonormal vectors.

    `mean` is `t` and `vectors` is `k x t`. `leftover_variance`, also `t`, is the mean square at each time of
    what the vectors miss in the series that they were made from.
    """

    mean: Tensor
    vectors: Tensor
    leftover_variance: Tensor

    def __len__(self) -> int:
        return len(self.vectors)

    def project(self, series: Tensor) -> Tensor:
        """Returns the `... x k` coefficients of `... x t` series, in the units of the series."""
        return (series - self.mean) @ self.vectors.mT

    def missed(self, series: Tensor) -> Tensor:
        """Returns what the basis cannot represent of them."""
        return _outside(series - self.mean, self.vectors)


def series_basis(
    series: Tensor, *, explained: float = 0.9999, most: int | None = None, spanning: Tensor | None = None
) -> SeriesBasis:
    """Finds the fewest principal components with the share `explained` of `n x t` series' variance.

    There is at least one, and at most `most`. With `spanning`, a series of length `t`, one more vector is
    added if it is needed to represent that series exactly.
    """
    mean = series.mean(dim=0)
    _, singular, vectors = torch.linalg.svd(series - mean, full_matrices=False)
    # Summed from the small end, so that a share as near to 1 as 1 − 1e-15 still means something.
    missed = singular.square().flip(0).cumsum(0).flip(0)
    allowed = max(1.0 - explained, (max(series.shape) * torch.finfo(series.dtype).eps) ** 2)
    count = max(int((missed > allowed * missed[0]).sum()), 1)
    vectors = vectors[: count if most is None else min(count, most)].clone()
    if spanning is not None:
        vectors = _extended(vectors, spanning - mean)
    return SeriesBasis(mean, vectors, _outside(series - mean, vectors).square_().mean(dim=0))


def _outside(series: Tensor, vectors: Tensor) -> Tensor:
    return (series @ vectors.mT @ vectors).neg_().add_(series)


def _extended(vectors: Tensor, direction: Tensor) -> Tensor:
    # One pass leaves rounding error along the vectors, which matters when little else is left.
    rest = _outside(_outside(direction, vectors), vectors)
    if rest.norm() <= 1e3 * torch.finfo(rest.dtype).eps * direction.norm():
        return vectors
    return torch.cat([vectors, (rest / rest.norm())[None]])
