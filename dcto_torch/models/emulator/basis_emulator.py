"""The emulator of runs that are series or fields: η(s, u) = μ(s) + Σ_j b_j(s) w_j(u).

The b_j are an SVD basis over the time and the place s, and each coefficient w_j has a GP over the other
inputs u. A series is the case of one axis.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Located, Source
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.emulator.levels import LevelsEmulator
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.scatter import BasisScatter, Correlations
from dcto_torch.models.emulator.training import LeftOut, Snapshots
from dcto_torch.problem.specification import Specification

# Past this many measured settings, working once for each saves too little.
_MOST_CURVES = 32


@dataclass(frozen=True)
class BasisEmulator:
    """A `SimulatorModel` with one GP for each coefficient of an SVD `basis` (Higdon and others 2008).

    A random simulator's `coefficients` have `correlations` from run to run.
    """

    spec: Specification
    basis: Basis
    coefficients: GPEmulator | LevelsEmulator
    correlations: Correlations | None = None

    variance_limits: ClassVar[None] = None

    @property
    def gp_emulator(self) -> GPEmulator | None:
        return self.coefficients.gp_emulator

    @property
    def source(self) -> "BasisSource":
        return BasisSource(self.basis, self.coefficients.source)

    @property
    def scatter(self) -> BasisScatter | None:
        if self.correlations is None or self.coefficients.scatter is None:
            return None
        return BasisScatter(self.basis, self.coefficients.scatter, self.correlations)

    @property
    def run_count(self) -> int:
        return self.coefficients.run_count

    @property
    def description(self) -> str:
        return self.coefficients.description

    @property
    def approximations(self) -> list[str]:
        what = "fields" if self.spec.field else "series"
        note = f"The {what} are emulated through {self.basis.loadings.shape[-1]} SVD vectors."
        return [*self.coefficients.approximations, note]

    def footprint(self, points: int, covariance: bool = True) -> int:
        # Points that differ only along the axes are one point to the coefficients.
        return self.coefficients.footprint(points, covariance and len(self.spec.sites) > len(self.spec.axes))

    def left_out(self) -> LeftOut:
        """Leaves out one whole run at a time, and checks it in the span of the basis."""
        assert self.spec.runs is not None
        errors, variances, scatter = self.coefficients.by_run()
        runs = Snapshots.of(self.spec, errors.device, apart=True)
        kept = errors.isfinite().any(0)[runs.run_of_row]
        nodes, node = runs.node_of_row[kept].unique(return_inverse=True)
        cells, loadings = (
            (slice(None), node, runs.run_of_row[kept]),
            self.basis.at_places(runs.mesh.nodes(nodes))[1],
        )
        variances = loadings.square() @ (variances - (0.0 if scatter is None else scatter)).nan_to_num(0.0)
        rows, errors = self.spec.runs[kept.cpu().numpy()], (loadings @ errors.nan_to_num(0.0))[cells]
        variances = variances[cells] + self.basis.leftover.unsqueeze(-1)
        if self.scatter is None:
            return LeftOut(rows, errors, variances)
        scatter = self.scatter.of_runs(loadings, runs.settings)[cells]
        return LeftOut(rows, errors, variances + scatter, scatter)


@dataclass(frozen=True)
class _Measured:
    """Some `sites`, the basis there, and which of a few `settings` each has. A curve has only one."""

    sites: Tensor
    basis: tuple[Tensor, Tensor]
    settings: Tensor
    index: Tensor | None


@dataclass(frozen=True)
class _ByCurve(Located):
    """`inner` is at a few settings, and `index` says which of them each point has."""

    index: Tensor | None = None


@dataclass(frozen=True)
class BasisSource:
    """A `Source`. A coefficient's nugget is an error of the whole run, so it is shared by all points."""

    basis: Basis
    coefficients: Source
    remembered: tuple[_Measured, ...] = ()

    @property
    def nugget(self) -> Tensor:
        return self.basis.leftover

    def mean(self, points: Points) -> Tensor:
        basis, settings, index = self._apart(points)
        return _combined(basis, _at_points(self.coefficients.mean(settings), index))

    def locate(self, points: Points) -> Located:
        basis, settings, index = self._apart(points)
        inner = self.coefficients.locate(settings)
        return _ByCurve(points, _combined(basis, _at_points(inner.mean, index)), basis[1], None, inner, index)

    def covariance(self, a: Located, b: Located) -> Tensor:
        assert isinstance(a, _ByCurve) and isinstance(b, _ByCurve)
        assert a.inner is not None and b.inner is not None and a.terms is not None and b.terms is not None
        inner = self.coefficients.covariance(a.inner, b.inner) + self.coefficients.nugget[..., None, None]
        inner = _at_points(inner.mT, a.index).movedim(-3, -1).transpose(-3, -2).unsqueeze(-4)
        if inner.shape[-2] == 1:
            return outer(a.terms * inner.squeeze(-2), b.terms)
        if b.index is None:
            return (a.terms.unsqueeze(-2) * b.terms.unsqueeze(-3) * inner).sum(-1)
        own = _one_hot(b.index, inner.shape[-2]).unsqueeze(-1) * b.terms.unsqueeze(-2)
        return outer((a.terms.unsqueeze(-2) * inner).flatten(-2), own.flatten(-2))

    def variance(self, a: Located) -> Tensor:
        assert isinstance(a, _ByCurve) and a.inner is not None and a.terms is not None
        inner = self.coefficients.variance(a.inner) + self.coefficients.nugget.unsqueeze(-1)
        return _weigh(a.terms.square(), _at_points(inner, a.index))

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        nugget = self.coefficients.nugget
        errors = (nugget.sqrt() * normal((draws, nugget.shape[-1]), generator)).unsqueeze(-1)
        return _BasisPath(
            self, self.coefficients.draw(draws, generator, self.basis.without_axes(support)), errors
        )

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert isinstance(at, _ByCurve) and at.inner is not None and at.terms is not None
        if not isinstance(path, _BasisPath):
            # The only other path that a source is asked to shift is its own mean.
            path = _BasisPath(self, self.coefficients.mean, weights.new_zeros(()))
        projected = (at.terms * weights.unsqueeze(-1)).sum(-3).mT
        if at.index is not None:
            projected = projected @ _one_hot(at.index, at.inner.points.count).to(projected)
        total = projected.sum(-1, keepdim=True)
        inner = self.coefficients.shift(
            path.inner, at.inner, total if at.inner.points.count == 1 else projected
        )
        return _BasisPath(self, inner, path.errors + self.coefficients.nugget.unsqueeze(-1) * total)

    def remembering(self, sites: Tensor) -> "BasisSource":
        points = Points.of(sites)
        settings = self.basis.without_axes(points).dense()
        index = torch.zeros(len(sites), dtype=torch.long, device=sites.device)
        settings, index = (
            settings.unique(dim=0, return_inverse=True) if settings.numel() else (settings[:1], index)
        )
        are_few = len(settings) <= _MOST_CURVES
        settings = settings if are_few else self.basis.without_axes(points).dense()
        known = _Measured(sites, self.basis.at(points), settings, index if are_few else None)
        return BasisSource(self.basis, self.coefficients.remembering(settings), (*self.remembered, known))

    def _apart(self, points: Points) -> tuple[tuple[Tensor, Tensor], Points, Tensor | None]:
        """Returns the basis at the points, and their other inputs.

        Those are each point's own, or else a few and an index.
        """
        first, *rest = points.blocks
        known = next((each for each in self.remembered if each.sites is first), None)
        if known is None or any(block.shape[-2] > 1 for block in rest):
            return self.basis.at(points), self.basis.without_axes(points), None
        return known.basis, Points.of(known.settings, *rest), known.index


def _one_hot(index: Tensor, count: int) -> Tensor:
    """Encodes the `index` as one-hot. Torch's own reads its values to check them, and so cannot be traced."""
    return index.unsqueeze(-1) == torch.arange(count, device=index.device)


def _at_points(values: Tensor, index: Tensor | None) -> Tensor:
    return values if index is None or values.shape[-1] == 1 else values.index_select(-1, index)


def _combined(basis: tuple[Tensor, Tensor], coefficients: Tensor) -> Tensor:
    return basis[0] + _weigh(basis[1], coefficients)


def _weigh(loadings: Tensor, coefficients: Tensor) -> Tensor:
    """Returns Σ_j loadings[k, p, j] coefficients[j, p]."""
    if coefficients.shape[-1] == 1 and loadings.dim() == 3:
        return (coefficients.squeeze(-1) @ loadings.flatten(0, 1).T).unflatten(-1, loadings.shape[:2])
    return torch.einsum("...kpj,...jp->...kp", loadings, coefficients)


@dataclass(frozen=True)
class _BasisPath:
    emulator: BasisSource
    inner: SamplePath
    errors: Tensor

    def __call__(self, points: Points) -> Tensor:
        coefficients = self.inner(self.emulator.basis.without_axes(points)) + self.errors
        return _combined(self.emulator.basis.at(points), coefficients)


def levels_of(model: object) -> LevelsEmulator | None:
    """Returns a simulator model's emulator of several levels, if it has one."""
    inner = model.coefficients if isinstance(model, BasisEmulator) else model
    return inner if isinstance(inner, LevelsEmulator) else None


def source_at_level(model: SimulatorModel, level: int) -> Source | None:
    """Returns the simulator at one level of fidelity, to locate runs by. None if it has no levels."""
    if (levels := levels_of(model)) is None:
        return None
    source = replace(levels.source, level=level)
    return source if model.basis is None else BasisSource(model.basis, source)
