"""The SVD basis in which a series emulator works."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.basis import series_basis
from dcto_torch.gp.points import Points

# Each vector costs a GP. What the basis leaves, about 2% of the runs' sd, is counted as error.
_EXPLAINED = 0.9995
# A cap on that cost, for series so rough that no few vectors explain them.
_MOST_VECTORS = 20


@dataclass(frozen=True)
class TimeBasis:
    """The bases of all outputs, on the runs' `times`, which fill input `column`.

    `centre` is μ, `outputs x times`. `loadings`, `outputs x times x coefficients`, is zero where a
    coefficient belongs to another output. `leftover` is the variance, by output, that the basis misses.
    """

    column: int
    times: Tensor
    centre: Tensor
    loadings: Tensor
    leftover: Tensor

    def at(self, points: Points) -> tuple[Tensor, Tensor]:
        """Interpolates μ, `... x outputs x p`, and the loadings, `... x outputs x p x coefficients`."""
        time = points.columns(slice(self.column, self.column + 1))[..., 0].contiguous()
        after = torch.searchsorted(self.times, time.detach()).clamp(max=len(self.times) - 1)
        before = (after - 1).clamp(min=0)
        share = (
            (time - self.times[before]) / (self.times[after] - self.times[before]).clamp(min=1e-300)
        ).clamp(0, 1)
        both = self._both
        values = torch.lerp(both[:, before], both[:, after], share.unsqueeze(-1)).movedim(0, -3)
        return values[..., 0], values[..., 1:]

    @property
    def vector_counts(self) -> list[int]:
        """How many of the coefficients belong to each output."""
        return self.loadings.abs().amax(1).argmax(0).bincount(minlength=len(self.centre)).tolist()

    @cached_property
    def _both(self) -> Tensor:
        return torch.cat([self.centre.unsqueeze(-1), self.loadings], dim=-1)

    def without_time(self, points: Points) -> Points:
        blocks = []
        for columns, block in points.spans():
            kept = [j - columns.start for j in range(columns.start, columns.stop) if j != self.column]
            blocks.append(block if len(kept) == block.shape[-1] else block[..., kept])
        return Points.of(*blocks)


def decompose(times: Tensor, series: Tensor, column: int, size: int | None) -> tuple[TimeBasis, Tensor]:
    """Splits `outputs x runs x times` series into a basis and each run's standardised coefficients.

    A run that lacks an output has NaN for that output's coefficients.
    """
    explained = _EXPLAINED if size is None else 1.0
    bases = [
        series_basis(values[values.isfinite().all(-1)], explained=explained, most=size or _MOST_VECTORS)
        for values in series
    ]
    coefficients = torch.cat([each.project(values) for each, values in zip(bases, series, strict=True)], -1)
    sizes = coefficients.square().nanmean(0).sqrt().clamp(min=1e-12)
    loadings = torch.block_diag(*(each.vectors.T for each in bases)).reshape(len(series), len(times), -1)
    centre = torch.stack([each.mean for each in bases])
    leftover = torch.stack([each.leftover_variance.mean() for each in bases])
    basis = TimeBasis(column, times, centre, loadings * sizes, leftover + 1e-10)
    return basis, (coefficients / sizes).T.contiguous()
