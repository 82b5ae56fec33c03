"""A Gaussian process that has already been conditioned once.

The emulator is conditioned on the runs, and an orthogonal discrepancy on its constraints. Both come to

    mean(a) = k(a, Z) α,    cov(a, b) = k(a, b) - (W k(Z, a))ᵀ (W k(Z, b)),

for anchors Z, weights α and a root W that are computed once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer, times
from dcto_torch.gp.factored import Kernel, varies_only_by_draw
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.gp.trend import Trend

SamplePath = Callable[[Points], Tensor]
"""One whole function for each draw: maps points to `... x draws x outputs x p`."""


@dataclass(frozen=True)
class Located:
    """A source at some points: its mean, and what its covariances with other points need."""

    points: Points
    mean: Tensor
    terms: Tensor | None = None
    explained: Tensor | None = None
    inner: "Located | None" = None


class Source(Protocol):
    """A Gaussian belief about a function: the emulator, a simulator called directly, or the discrepancy."""

    @property
    def nugget(self) -> Tensor:
        """The variance, `... x outputs`, that is independent from point to point.

        Covariances leave it out.
        """

    def mean(self, points: Points) -> Tensor: ...

    def locate(self, points: Points) -> Located: ...

    def covariance(self, a: Located, b: Located) -> Tensor: ...

    def variance(self, a: Located) -> Tensor: ...

    def draw(self, draws: int, generator: torch.Generator) -> SamplePath:
        """Random functions."""

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        """`path` plus cov(·, at) `weights`, which is how a drawn function learns from data."""


@dataclass(frozen=True)
class Anchors:
    """Z, W and α. `noise_root` maps standard normals to W ε, for the error ε of what was seen at Z."""

    points: Points
    root: Tensor
    terms: Tensor | None = None
    weights: Tensor | None = None
    noise_root: Tensor | None = None

    @cached_property
    def readout(self) -> Tensor:
        """The rows of W, then α, each extended by its product with h(Z). So one product does it all."""
        rows = (
            self.root if self.weights is None else torch.cat([self.root, self.weights.unsqueeze(-2)], dim=-2)
        )
        if self.terms is None:
            return rows
        terms = self.terms.expand(*self.terms.shape[:-2], rows.shape[-1], -1)
        return torch.cat([rows, outer(rows, terms.mT)], dim=-1)


@dataclass(frozen=True)
class _Remembered:
    """The kernel factors of one block of sites, with the anchors and with itself."""

    block: Tensor
    to_anchors: Tensor
    to_itself: Tensor


@dataclass(frozen=True)
class Process:
    """A `Source`. `features` is the number of random Fourier features in a drawn function."""

    kernel: Kernel
    nugget: Tensor
    trend: Trend | None = None
    anchors: Anchors | None = None
    features: int = 256
    remembered: _Remembered | None = None

    def remembering(self, sites: Tensor) -> "Process":
        """The same process, quicker at points whose first block is `sites`: that factor is computed now."""
        if self.anchors is None or not sites.shape[-1]:
            return self
        block = Points.of(sites)
        factors = self.kernel(block, self.anchors.points), self.kernel(block, block)
        return replace(self, remembered=_Remembered(sites, *factors))

    def mean(self, points: Points) -> Tensor:
        if self.anchors is None or self.anchors.weights is None:
            return self.nugget.new_zeros(self.kernel.variance.shape[-1], points.count)
        return self._expansion(points, self.anchors.points, self.anchors.terms, self.anchors.weights)

    def locate(self, points: Points) -> Located:
        terms = None if self.trend is None else self.trend(points)
        if self.anchors is None:
            return Located(points, self.mean(points), terms)
        known = self._recall(points)
        cross = self.kernel(points, self.anchors.points, known.to_anchors if known else None)
        read = outer(cross if terms is None else Points((cross, terms)).dense(), self.anchors.readout)
        if self.anchors.weights is None:
            return Located(points, self.mean(points), terms, read)
        explained, mean = read.split([read.shape[-1] - 1, 1], dim=-1)
        return Located(points, mean.squeeze(-1), terms, explained)

    def covariance(self, a: Located, b: Located) -> Tensor:
        known = self._recall(a.points) if a is b else None
        result = self.kernel(a.points, b.points, known.to_itself if known else None)
        if a.terms is not None and b.terms is not None:
            result = result + outer(a.terms, b.terms)
        if a.explained is not None and b.explained is not None:
            result = result - outer(a.explained, b.explained)
        return result

    def variance(self, a: Located) -> Tensor:
        result = self.kernel.variance.unsqueeze(-1)
        if a.terms is not None:
            result = result + a.terms.square().sum(-1)
        return result if a.explained is None else result - a.explained.square().sum(-1)

    def draw(self, draws: int, generator: torch.Generator) -> SamplePath:
        """A draw from the prior, corrected at the anchors by Matheron's rule."""
        prior, anchors = self._draw_prior(draws, generator), self.anchors
        if anchors is None:
            return prior
        seen = times(anchors.root, prior(anchors.points))
        if anchors.noise_root is not None:
            errors = normal((*seen.shape[:-1], anchors.noise_root.shape[-1]), generator)
            seen = seen + times(anchors.noise_root, errors)
        weights = -times(anchors.root.mT, seen)
        return self._add(prior, weights if anchors.weights is None else weights + anchors.weights)

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        if self.anchors is not None and at.explained is not None:
            path = self._add(path, -times(self.anchors.root.mT, times(at.explained.mT, weights)))
        return lambda points: path(points) + self._expansion(points, at.points, at.terms, weights)

    def _recall(self, points: Points) -> _Remembered | None:
        return self.remembered if self.remembered and points.blocks[0] is self.remembered.block else None

    def _expansion(self, points: Points, centres: Points, terms: Tensor | None, weights: Tensor) -> Tensor:
        """Σ_i weights_i k(points, centres_i), trend included. `terms` is the trend at the centres."""
        known = self._recall(points) if self.anchors and centres is self.anchors.points else None
        result = self.kernel.times(points, centres, weights, known.to_anchors if known else None)
        if self.trend is None or terms is None:
            return result
        coefficients = times(terms.expand(*terms.shape[:-2], weights.shape[-1], -1).mT, weights)
        return result + times(self.trend(points), coefficients)

    def _add(self, path: SamplePath, weights: Tensor) -> SamplePath:
        """`path` plus an expansion on the anchors. Two such are merged, so the anchors are visited once."""
        assert self.anchors is not None
        if isinstance(path, _AnchoredPath):
            return replace(path, weights=path.weights + weights)
        return _AnchoredPath(self, self.anchors, path, weights)

    def _draw_prior(self, draws: int, generator: torch.Generator) -> SamplePath:
        """Σ_j a_j cos(ω_jᵀ x + φ_j).

        Draws with the same hyperparameters share ω, which saves most of the work.
        """
        kernel, trend = self.kernel, self.trend
        *batch, outputs, dimensions = kernel.roughness.shape
        uniforms = uniform((2, *batch, outputs, self.features, dimensions), generator)
        frequencies = kernel.family.frequencies(uniforms, kernel.roughness)
        amplitudes = normal((2, draws, outputs, self.features), generator)
        amplitudes = amplitudes * torch.sqrt(kernel.variance / self.features).unsqueeze(-1)
        sizes, phases = torch.hypot(*amplitudes).unsqueeze(-2), torch.atan2(*amplitudes).unsqueeze(-2)
        slopes = normal((draws, outputs, trend.size(dimensions) if trend else 0), generator)

        def path(points: Points) -> Tensor:
            # cos(u + v) splits, so the angle that varies by draw never meets the one that varies by point.
            shared, varying = phases, torch.zeros_like(phases[:1, :, :, :1])
            for columns, block in points.spans():
                angle = outer(block.unsqueeze(-3), frequencies[..., columns])
                shared, varying = (
                    (shared + angle, varying) if varies_only_by_draw(angle) else (shared, varying + angle)
                )
            varying = varying.expand(*varying.shape[:-1], self.features)
            values = outer(varying.cos(), sizes * shared.cos()) - outer(varying.sin(), sizes * shared.sin())
            return values.squeeze(-1) if trend is None else values.squeeze(-1) + times(trend(points), slopes)

        return path


@dataclass(frozen=True)
class _AnchoredPath:
    process: Process
    anchors: Anchors
    base: SamplePath
    weights: Tensor

    def __call__(self, points: Points) -> Tensor:
        expansion = self.process._expansion(points, self.anchors.points, self.anchors.terms, self.weights)
        return self.base(points) + expansion


@dataclass(frozen=True)
class Known:
    """A `Source` that is one known function: a simulator called directly, or the known part of a bias.

    With a `frozen` covariance at the measurements, it is a quick stand-in for an emulator in the likelihood.
    """

    mean: SamplePath
    nugget: Tensor
    frozen: Tensor | None = None

    def locate(self, points: Points) -> Located:
        return Located(points, self.mean(points))

    def covariance(self, a: Located, b: Located) -> Tensor:
        return self.nugget.new_zeros(1, 1, 1) if self.frozen is None else self.frozen

    def variance(self, a: Located) -> Tensor:
        return self.nugget.new_zeros(1, 1)

    def draw(self, draws: int, generator: torch.Generator) -> SamplePath:
        return self.mean

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        return path
