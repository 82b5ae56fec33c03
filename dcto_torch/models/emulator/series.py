"""The emulator of a simulator whose every run is a series: η(time, u) = μ(time) + Σ_j b_j(time) w_j(u).

The b_j are an SVD basis of the runs, and each coefficient w_j has a GP over the other inputs u.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.basis import series_basis
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Located, Process, SamplePath
from dcto_torch.gp.randomness import normal

_EXPLAINED = 0.9995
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
        """μ, `... x outputs x p`, and the loadings, `... x outputs x p x coefficients`, interpolated."""
        time = points.columns(slice(self.column, self.column + 1))[..., 0].contiguous()
        after = torch.searchsorted(self.times, time.detach()).clamp(max=len(self.times) - 1)
        before = (after - 1).clamp(min=0)
        share = (
            (time - self.times[before]) / (self.times[after] - self.times[before]).clamp(min=1e-300)
        ).clamp(0, 1)
        both = self._both
        values = torch.lerp(both[:, before], both[:, after], share.unsqueeze(-1)).movedim(0, -3)
        return values[..., 0], values[..., 1:]

    @cached_property
    def _both(self) -> Tensor:
        return torch.cat([self.centre.unsqueeze(-1), self.loadings], dim=-1)

    def without_time(self, points: Points) -> Points:
        blocks = []
        for columns, block in points.spans():
            kept = [j - columns.start for j in range(columns.start, columns.stop) if j != self.column]
            blocks.append(block if len(kept) == block.shape[-1] else block[..., kept])
        return Points.of(*blocks)


def decompose(
    inputs: Tensor, outputs: Tensor, column: int, size: int | None
) -> tuple[TimeBasis, Tensor, Tensor]:
    """Split runs in long format into a basis, each run's other inputs, and its standardised coefficients."""
    others = [j for j in range(inputs.shape[-1]) if j != column]
    settings, run = inputs[:, others].unique(dim=0, return_inverse=True)
    times, step = inputs[:, column].unique(return_inverse=True)
    place, cells = run * len(times) + step, len(settings) * len(times)
    # Repeats of a run are averaged.
    totals = outputs.new_zeros(len(outputs), cells).index_add_(1, place, outputs)
    series = (totals / torch.bincount(place, minlength=cells)).reshape(len(outputs), len(settings), -1)

    explained = _EXPLAINED if size is None else 1.0
    bases = [series_basis(values, explained=explained, most=size or _MOST_VECTORS) for values in series]
    coefficients = torch.cat([each.project(values) for each, values in zip(bases, series, strict=True)], -1)
    sizes = coefficients.square().mean(0).sqrt().clamp(min=1e-12)
    loadings = torch.block_diag(*(each.vectors.T for each in bases)).reshape(len(outputs), len(times), -1)
    centre = torch.stack([each.mean for each in bases])
    leftover = torch.stack([each.leftover_variance.mean() for each in bases])
    basis = TimeBasis(column, times, centre, loadings * sizes, leftover + 1e-10)
    return basis, settings, (coefficients / sizes).T.contiguous()


@dataclass(frozen=True)
class SeriesEmulator:
    """A `Source`. A coefficient's nugget is an error of the whole series, so it is shared by all points."""

    basis: TimeBasis
    coefficients: Process

    @property
    def nugget(self) -> Tensor:
        return self.basis.leftover

    def mean(self, points: Points) -> Tensor:
        return self._combine(points, self.coefficients.mean(self.basis.without_time(points)))

    def locate(self, points: Points) -> Located:
        inner = self.coefficients.locate(self.basis.without_time(points))
        return Located(points, self._combine(points, inner.mean), terms=self.basis.at(points)[1], inner=inner)

    def covariance(self, a: Located, b: Located) -> Tensor:
        assert a.inner is not None and b.inner is not None and a.terms is not None and b.terms is not None
        inner = self.coefficients.covariance(a.inner, b.inner) + self.coefficients.nugget[..., None, None]
        if inner.shape[-2:] == (1, 1):
            return outer(a.terms * inner[..., None, None, :, 0, 0], b.terms)
        products = a.terms.unsqueeze(-2) * b.terms.unsqueeze(-3)
        return (products * inner.movedim(-3, -1).unsqueeze(-4)).sum(-1)

    def variance(self, a: Located) -> Tensor:
        assert a.inner is not None and a.terms is not None
        inner = self.coefficients.variance(a.inner) + self.coefficients.nugget.unsqueeze(-1)
        return _weigh(a.terms.square(), inner)

    def draw(self, draws: int, generator: torch.Generator) -> SamplePath:
        nugget = self.coefficients.nugget
        errors = (nugget.sqrt() * normal((draws, nugget.shape[-1]), generator)).unsqueeze(-1)
        return _SeriesPath(self, self.coefficients.draw(draws, generator), errors)

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert at.inner is not None and at.terms is not None
        if not isinstance(path, _SeriesPath):
            # The only other path that a source is asked to shift is its own mean.
            path = _SeriesPath(self, self.coefficients.mean, weights.new_zeros(()))
        projected = (at.terms * weights.unsqueeze(-1)).sum(-3).mT
        total = projected.sum(-1, keepdim=True)
        inner = self.coefficients.shift(
            path.inner, at.inner, total if at.inner.points.count == 1 else projected
        )
        return _SeriesPath(self, inner, path.errors + self.coefficients.nugget.unsqueeze(-1) * total)

    def _combine(self, points: Points, coefficients: Tensor) -> Tensor:
        centre, loadings = self.basis.at(points)
        return centre + _weigh(loadings, coefficients)


def _weigh(loadings: Tensor, coefficients: Tensor) -> Tensor:
    """Σ_j loadings[k, p, j] coefficients[j, p]."""
    return torch.einsum("...kpj,...jp->...kp", loadings, coefficients)


@dataclass(frozen=True)
class _SeriesPath:
    emulator: SeriesEmulator
    inner: SamplePath
    errors: Tensor

    def __call__(self, points: Points) -> Tensor:
        coefficients = self.inner(self.emulator.basis.without_time(points)) + self.errors
        return self.emulator._combine(points, coefficients)
