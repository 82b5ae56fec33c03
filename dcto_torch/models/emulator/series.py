"""The emulator of a simulator whose every run is a series: η(time, u) = μ(time) + Σ_j b_j(time) w_j(u).

The b_j are an SVD basis of the runs, and each coefficient w_j has a GP over the other inputs u.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Located
from dcto_torch.models.emulator.belief import LeftOut
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.time_basis import TimeBasis
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class SeriesEmulator:
    """A `Belief`. The runs of the emulator of the `coefficients` are the problem's, in long format."""

    spec: Specification
    basis: TimeBasis
    coefficients: GPEmulator

    @property
    def source(self) -> "SeriesSource":
        return SeriesSource(self.basis, self.coefficients.source)

    @property
    def run_count(self) -> int:
        return self.coefficients.run_count

    @property
    def description(self) -> str:
        return self.coefficients.description

    @property
    def approximations(self) -> list[str]:
        note = f"The series are emulated through {self.basis.loadings.shape[-1]} SVD vectors."
        return [*self.coefficients.approximations, note]

    def footprint(self, points: int, covariance: bool = True) -> int:
        # Points that differ only in time are one point to the coefficients.
        return self.coefficients.footprint(points, covariance and len(self.spec.sites) > 1)

    def left_out(self) -> LeftOut:
        """A series is left out whole, and checked in the span of the basis."""
        basis, time, whole = self.basis, str(self.spec.series), self.coefficients.left_out()
        settings = self.spec.input_tensor(whole.runs, self.spec.timeless_inputs, basis.times.device)
        run = settings.unique(dim=0, return_inverse=True)[1]
        times = self.spec.input_tensor(whole.runs, [time], basis.times.device)[:, 0]
        step = torch.searchsorted(basis.times, times).clamp(max=len(basis.times) - 1)
        variances = (basis.loadings.square() @ whole.variances)[:, step, run] + basis.leftover.unsqueeze(-1)
        return LeftOut(whole.runs, (basis.loadings @ whole.errors)[:, step, run], variances)


@dataclass(frozen=True)
class SeriesSource:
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

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        nugget = self.coefficients.nugget
        errors = (nugget.sqrt() * normal((draws, nugget.shape[-1]), generator)).unsqueeze(-1)
        return _SeriesPath(
            self, self.coefficients.draw(draws, generator, self.basis.without_time(support)), errors
        )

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

    def remembering(self, sites: Tensor) -> "SeriesSource":
        return self

    def _combine(self, points: Points, coefficients: Tensor) -> Tensor:
        centre, loadings = self.basis.at(points)
        return centre + _weigh(loadings, coefficients)


def _weigh(loadings: Tensor, coefficients: Tensor) -> Tensor:
    """Σ_j loadings[k, p, j] coefficients[j, p]."""
    return torch.einsum("...kpj,...jp->...kp", loadings, coefficients)


@dataclass(frozen=True)
class _SeriesPath:
    emulator: SeriesSource
    inner: SamplePath
    errors: Tensor

    def __call__(self, points: Points) -> Tensor:
        coefficients = self.inner(self.emulator.basis.without_time(points)) + self.errors
        return self.emulator._combine(points, coefficients)
