"""The SVD basis in which series and fields are emulated."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from dcto_torch.gp.basis import SeriesBasis, series_basis
from dcto_torch.gp.points import Points
from dcto_torch.problem.mesh import Mesh

# Each vector costs a GP. What the basis leaves, about 2% of the runs' sd, is counted as error.
_EXPLAINED = 0.9995
# Levels of fidelity differ by far less than runs do, and 1% is left for that to show. Measurements may be
# sharper still, and no patch at the posterior makes up for what is left.
_EXPLAINED_OF_LEVELS, _EXPLAINED_TO_CALIBRATE = 0.9999, 0.999999
# A cap on that cost, for series so rough that no few vectors explain them.
_MOST_VECTORS = 20
# Runs of a level that are left out in turn, to see what its vectors miss of a new one.
_MOST_LEFT_OUT = 8


@dataclass(frozen=True)
class Basis:
    """The bases of all outputs, on a `mesh` whose coordinates fill those `columns` of the inputs.

    `centre` is μ, `outputs x nodes`. `loadings`, `outputs x nodes x coefficients`, is zero where a
    coefficient belongs to another output. `leftover` is the variance, by output, that the basis misses.
    """

    columns: tuple[int, ...]
    mesh: Mesh
    centre: Tensor
    loadings: Tensor
    leftover: Tensor

    def at(self, points: Points) -> tuple[Tensor, Tensor]:
        """Interpolates μ, `... x outputs x p`, and the loadings, `... x outputs x p x coefficients`."""
        return self.at_places(Points(tuple(points.columns(slice(j, j + 1)) for j in self.columns)).dense())

    def at_places(self, places: Tensor) -> tuple[Tensor, Tensor]:
        values = self.mesh.stencil(places).applied(self._both).movedim(0, -3)
        return values[..., 0], values[..., 1:]

    @property
    def sizes(self) -> Tensor:
        """The variance that each coefficient gives each output, over all the nodes."""
        return self.loadings.square().mean(1)

    @property
    def vector_counts(self) -> list[int]:
        """How many of the coefficients belong to each output."""
        return self.loadings.abs().amax(1).argmax(0).bincount(minlength=len(self.centre)).tolist()

    @cached_property
    def _both(self) -> Tensor:
        return torch.cat([self.centre.unsqueeze(-1), self.loadings], dim=-1)

    def without_axes(self, points: Points) -> Points:
        blocks = []
        for columns, block in points.spans():
            kept = [j - columns.start for j in range(columns.start, columns.stop) if j not in self.columns]
            blocks.append(block if len(kept) == block.shape[-1] else block[..., kept])
        return Points.of(*blocks)


def decompose(
    columns: tuple[int, ...], mesh: Mesh, runs: Tensor, levels: Tensor, size: int | None, is_measured: bool
) -> tuple[Basis, Tensor]:
    """Splits `outputs x runs x nodes` values into a basis and each run's standardised coefficients.

    A run that lacks an output has NaN for that output's coefficients. `levels` holds each run's fidelity.
    """
    are_known = runs.isfinite().all(-1)
    share = _EXPLAINED_TO_CALIBRATE if is_measured else _EXPLAINED_OF_LEVELS
    bases = [
        _by_level(
            [_chosen(values, known & (levels == level)) for level in levels[known].unique()], size, share
        )
        for values, known in zip(runs, are_known, strict=True)
    ]
    coefficients = torch.cat([each.project(values) for each, values in zip(bases, runs, strict=True)], -1)
    sizes = coefficients.square().nanmean(0).sqrt().clamp(min=1e-12)
    loadings = torch.block_diag(*(each.vectors.T for each in bases)).reshape(len(runs), len(mesh), -1)
    centre = torch.stack([each.mean for each in bases])
    leftover = torch.stack([each.leftover_variance.mean() for each in bases])
    basis = Basis(columns, mesh, centre, loadings * sizes, leftover + 1e-10)
    return basis, (coefficients / sizes).T.contiguous()


def _chosen(runs: Tensor, marks: Tensor) -> Tensor:
    """Returns the marked runs, with no copy of a large mesh where that is all of them."""
    return runs if marks.all() else runs[marks]


def _by_level(levels: list[Tensor], size: int | None, share: float) -> SeriesBasis:
    """Finds the vectors of the roughest level, and then of what those miss of each better one.

    The mean then moves to that level's, except along the earlier vectors. With several levels, the vectors
    explain that `share` of the variance.
    """
    first, *others = levels
    explained = 1.0 if size else share if others else _EXPLAINED
    basis = series_basis(first, explained=explained, most=size or _MOST_VECTORS)
    for runs in others:
        missed = basis.missed(runs)
        allowed = (1 - share) * min(each.var(0).sum() for each in (first, runs) if len(each) > 1)
        further = partial(_further, allowed=float(allowed), most=size or _MOST_VECTORS)
        # A few runs are spanned exactly, which says nothing of the next one.
        left_out = [
            further(missed[torch.arange(len(runs), device=runs.device) != j]).missed(missed[j])
            for j in range(min(len(runs), _MOST_LEFT_OUT) * (len(runs) > 1))
        ]
        leftover = torch.stack(left_out).square().mean(0) if left_out else basis.leftover_variance
        own = further(missed)
        basis = SeriesBasis(basis.mean + own.mean, torch.cat([basis.vectors, own.vectors]), leftover)
    return basis


def _further(missed: Tensor, allowed: float, most: int) -> SeriesBasis:
    """Finds the fewest vectors that leave no more than the `allowed` variance, which may be none."""
    variance = float(missed.var(0, correction=0).sum())
    basis = series_basis(missed, explained=1 - allowed / max(variance, 1e-300), most=most)
    return basis if variance > allowed else replace(basis, vectors=basis.vectors[:0])
