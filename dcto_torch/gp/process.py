"""Defines a Gaussian process that has already been conditioned once.

The emulator is conditioned on the runs, and an orthogonal discrepancy on its constraints. Both come to

    mean(a) = m(a) + k(a, Z) α,    cov(a, b) = k(a, b) - (W k(Z, a))ᵀ (W k(Z, b)),

for conditioning points Z, weights α and a root W that are computed once.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer, times
from dcto_torch.gp.covariance import Covariance, SamplePath
from dcto_torch.gp.nystrom import nystrom_paths
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Located
from dcto_torch.gp.trend import Trend

# The rows of a triangular W in one product. Fewer would skip more of its zeros, but make slower products.
_BAND = 200


@dataclass(frozen=True)
class Conditioning:
    """Holds Z, W and α. `noise_root` maps standard normals to W ε, for the error ε of what was seen at Z."""

    points: Points
    root: Tensor
    terms: Tensor | None = None
    weights: Tensor | None = None
    noise_root: Tensor | None = None
    is_triangular: bool = False

    def read(self, cross: Tensor, terms: Tensor | None) -> Tensor:
        """Returns W k(Z, a) and then any αᵀ k(Z, a), from the kernel's `cross` and the trend's `terms`."""
        both = cross if terms is None else Points((terms, cross)).dense()
        if len(self._bands) == 1:
            return outer(both, self._bands[0])
        return torch.cat([outer(both[..., : band.shape[-1]], band) for band in self._bands], -1)

    @cached_property
    def _bands(self) -> list[Tensor]:
        """The rows of W, then α, each after its product with h(Z). A band ends where its zeros begin."""
        rows = (
            self.root if self.weights is None else torch.cat([self.root, self.weights.unsqueeze(-2)], dim=-2)
        )
        if self.terms is not None:
            terms = self.terms.expand(*self.terms.shape[:-2], rows.shape[-1], -1)
            rows = torch.cat([outer(rows, terms.mT), rows], dim=-1)
        if not self.is_triangular or self.points.count <= _BAND:
            return [rows]
        ends = count(rows.shape[-1] - self.points.count + _BAND, _BAND)
        return [band[..., :end].contiguous() for band, end in zip(rows.split(_BAND, -2), ends, strict=False)]


@dataclass(frozen=True)
class Process:
    """Implements `Source` with a kernel, a trend and perhaps a conditioning.

    `prior_mean` is m, and `features` the number of Fourier features in a sample path.
    """

    kernel: Covariance
    nugget: Tensor
    trend: Trend | None = None
    prior_mean: SamplePath | None = None
    conditioning: Conditioning | None = None
    features: int = 256

    def remembering(self, sites: Tensor) -> "Process":
        if self.conditioning is None or not sites.shape[-1]:
            return self
        return replace(self, kernel=self.kernel.remembering(sites, self.conditioning.points))

    def mean(self, points: Points) -> Tensor:
        if self.conditioning is None or self.conditioning.weights is None:
            return self._about_prior_mean(points, self.nugget.new_zeros(self.kernel.outputs, points.count))
        learned = self._expansion(
            points, self.conditioning.points, self.conditioning.terms, self.conditioning.weights
        )
        return self._about_prior_mean(points, learned)

    def locate(self, points: Points) -> Located:
        terms = None if self.trend is None else self.trend(points)
        if self.conditioning is None:
            return Located(points, self.mean(points), terms)
        read = self.conditioning.read(self.kernel(points, self.conditioning.points), terms)
        if self.conditioning.weights is None:
            return Located(points, self.mean(points), terms, read)
        explained, mean = read.split([read.shape[-1] - 1, 1], dim=-1)
        return Located(points, self._about_prior_mean(points, mean.squeeze(-1)), terms, explained)

    def covariance(self, a: Located, b: Located) -> Tensor:
        result = self.kernel(a.points, b.points)
        if a.terms is not None and b.terms is not None:
            result = result + outer(a.terms, b.terms)
        if a.explained is not None and b.explained is not None:
            result = result - outer(a.explained, b.explained)
        return result

    def variance(self, a: Located) -> Tensor:
        result = self.kernel.diagonal(a.points)
        if a.terms is not None:
            result = result + a.terms.square().sum(-1)
        return result if a.explained is None else result - a.explained.square().sum(-1)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        """Draws sample paths from the prior, and corrects them by Matheron's rule (Wilson et al. 2020)."""
        fourier, conditioning = self.kernel.fourier_paths(draws, self.features, generator), self.conditioning
        if fourier is None:
            return nystrom_paths(self, draws, generator, support)
        terms = self.trend.size(support.dimensions) if self.trend else 0
        slopes = normal((draws, self.kernel.outputs, terms), generator)

        def centred(points: Points) -> Tensor:
            values = fourier(points)
            return values if self.trend is None else values + self.trend.times(points, slopes)

        def prior(points: Points) -> Tensor:
            return self._about_prior_mean(points, centred(points))

        if conditioning is None:
            return prior
        seen = times(conditioning.root, centred(conditioning.points))
        if conditioning.noise_root is not None:
            errors = normal((*seen.shape[:-1], conditioning.noise_root.shape[-1]), generator)
            seen = seen + times(conditioning.noise_root, errors)
        weights = -times(conditioning.root.mT, seen)
        return self._add(prior, weights if conditioning.weights is None else weights + conditioning.weights)

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        if self.conditioning is not None and at.explained is not None:
            path = self._add(path, -times(self.conditioning.root.mT, times(at.explained.mT, weights)))
        return partial(self._shifted, path, at.points, at.terms, weights)

    def _shifted(
        self, path: SamplePath, centres: Points, terms: Tensor | None, weights: Tensor, points: Points
    ) -> Tensor:
        return path(points) + self._expansion(points, centres, terms, weights)

    def _about_prior_mean(self, points: Points, values: Tensor) -> Tensor:
        return values if self.prior_mean is None else values + self.prior_mean(points)

    def _expansion(self, points: Points, centres: Points, terms: Tensor | None, weights: Tensor) -> Tensor:
        """Returns Σ_i weights_i k(points, centres_i), trend included. `terms` is the trend at the centres."""
        result = self.kernel.times(points, centres, weights)
        if self.trend is None or terms is None:
            return result
        coefficients = times(terms.expand(*terms.shape[:-2], weights.shape[-1], -1).mT, weights)
        return result + self.trend.times(points, coefficients)

    def _add(self, path: SamplePath, weights: Tensor) -> SamplePath:
        """Adds to a `path` an expansion on the conditioning points.

        Two such are merged, so the conditioning points are visited once.
        """
        assert self.conditioning is not None
        if isinstance(path, _ConditionedPath):
            return replace(path, weights=path.weights + weights)
        return _ConditionedPath(self, self.conditioning, path, weights)


@dataclass(frozen=True)
class _ConditionedPath:
    process: Process
    conditioning: Conditioning
    base: SamplePath
    weights: Tensor

    def __call__(self, points: Points) -> Tensor:
        expansion = self.process._expansion(
            points, self.conditioning.points, self.conditioning.terms, self.weights
        )
        return self.base(points) + expansion
