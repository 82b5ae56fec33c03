"""One GP of a focused emulator, fitted to some of the runs in coordinates that are whitened on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.gp.separable import Separable
from dcto_torch.gp.source import Located
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.emulator.training import Snapshots

# Random Fourier features in a sample path. Its cost is in proportion, and its error falls as their root.
_FEATURES = 128


@dataclass(frozen=True)
class Patch:
    """A `Source`. It holds the `rows` of the `runs`, at (input - `centre`) `whitening`.

    Its nugget changes with the time and from patch to patch, so it is part of the covariance.
    """

    runs: Snapshots
    rows: Tensor
    centre: Tensor
    whitening: Tensor
    gp: Separable

    @property
    def nugget(self) -> Tensor:
        return torch.zeros_like(self.gp.inflation)

    def mean(self, points: Points) -> Tensor:
        centre, weights, _ = self.along(points)
        return centre + _paired(self.gp.correlation(self.whitened(points), self.gp.points), weights)

    def locate(self, points: Points) -> Located:
        (centre, weights, loadings), z = self.along(points), self.whitened(points)
        cross = self.gp.correlation(z, self.gp.points)
        mean = centre + _paired(cross, weights)
        return Located(Points.of(z), mean, loadings, outer(cross, self.gp.root))

    def covariance(self, a: Located, b: Located) -> Tensor:
        assert a.terms is not None and b.terms is not None
        return self.correlation(a, b) * outer(a.terms, b.terms)

    def correlation(self, a: Located, b: Located, with_nugget: bool = True) -> Tensor:
        """Returns the covariance between runs, without the factor Σ between times."""
        assert a.explained is not None and b.explained is not None
        prior = self.gp.correlation(a.points.dense(), b.points.dense(), with_nugget)
        return prior - outer(a.explained, b.explained)

    def variance(self, a: Located) -> Tensor:
        assert a.terms is not None and a.explained is not None
        left = self.gp.correlation.diagonal(a.points.dense()) - a.explained.square().sum(-1)
        return left.clamp(min=0) * a.terms.square().sum(-1)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        """Draws sample paths by Matheron's rule. The nugget is one offset for a whole function."""
        gp, (outputs, _, rank) = self.gp, self.gp.loadings.shape
        frequencies, weights = gp.correlation.frequencies(_FEATURES, generator)
        phases = 2 * math.pi * uniform((outputs, 1, _FEATURES), generator)
        sizes = _FEATURES + gp.points.shape[-1] + 1, len(gp.points), 1
        amplitudes, errors, offsets = normal((draws, outputs, rank, sum(sizes)), generator).split(sizes, -1)
        amplitudes[..., :_FEATURES] *= (2 * weights).sqrt().unsqueeze(-2)
        path, sd = _Path(self, (frequencies, phases, amplitudes)), gp.correlation.nugget.sqrt()[:, None, None]
        seen = path.prior(gp.points).mT + sd * errors
        return replace(path, offsets=(sd * offsets).mT, at_runs=-seen @ gp.root.mT @ gp.root)

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert at.terms is not None and at.explained is not None
        # The only other path that a source is asked to shift is its own mean.
        path = path if isinstance(path, _Path) else _Path(self)
        pulls = (at.terms * weights.unsqueeze(-1)).mT
        pulls = pulls.sum(-1, keepdim=True) if at.points.count == 1 else pulls
        at_runs = -outer(outer(pulls, at.explained.mT), self.gp.root.mT)
        return replace(
            path,
            at_runs=at_runs if path.at_runs is None else at_runs + path.at_runs,
            pulled=(*path.pulled, (at.points.dense(), pulls)),
        )

    def remembering(self, sites: Tensor) -> "Patch":
        # Its rank is read from values, so it must be known before a trace first reaches this patch.
        _ = self._basis
        return self

    def whitened(self, points: Points) -> Tensor:
        return (self._basis.without_axes(points).dense() - self.centre) @ self.whitening

    def along(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the centre, the runs' weights and B at the points' times."""
        basis, count = self._basis, len(self.rows)
        centre, both = basis.at(points) if basis.columns else (basis.centre, basis.loadings)
        return centre, both[..., :count], both[..., count:]

    @cached_property
    def _basis(self) -> Basis:
        both = torch.cat([self.gp.weights.mT, self.gp.loadings], -1)
        return Basis(self.runs.columns, self.runs.mesh, self.gp.centre, both, self.nugget)


@dataclass(frozen=True)
class _Path:
    """The mean plus B times functions: `drawn` from the prior, `at_runs` at the runs, `pulled` elsewhere."""

    patch: Patch
    drawn: tuple[Tensor, Tensor, Tensor] | None = None
    offsets: Tensor | float = 0.0
    at_runs: Tensor | None = None
    pulled: tuple[tuple[Tensor, Tensor], ...] = ()

    def __call__(self, points: Points) -> Tensor:
        assert self.at_runs is not None
        (centre, weights, loadings), z = self.patch.along(points), self.patch.whitened(points)
        correlation = self.patch.gp.correlation
        cross = correlation(z, self.patch.gp.points)
        total = outer(cross, self.at_runs) + self.offsets
        total = total if self.drawn is None else total + self.prior(z)
        for centres, pulls in self.pulled:
            total = total + outer(correlation(z, centres, True), pulls)
        return centre + _paired(cross, weights) + _paired(total, loadings)

    def prior(self, z: Tensor) -> Tensor:
        assert self.drawn is not None
        frequencies, phases, amplitudes = self.drawn
        features = (outer(z.unsqueeze(-3), frequencies) + phases).cos()
        wavy = outer(features, amplitudes[..., :_FEATURES])
        return wavy + outer(self.patch.gp.correlation.terms(z), amplitudes[..., _FEATURES:])


def _paired(a: Tensor, b: Tensor) -> Tensor:
    """Multiplies each row of one by the same row of the other. Either may have one row for all."""
    if a.shape[-2] == 1 or b.shape[-2] == 1:
        return outer(a, b).flatten(-2)
    return (a * b).sum(-1)
