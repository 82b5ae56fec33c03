"""Defines a Gaussian process that only some outputs have."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Located, Source


@dataclass(frozen=True)
class Masked:
    """Implements `Source` as the `inner` one where the `mask`, `outputs x 1`, is one, and else as zero."""

    inner: Source
    mask: Tensor

    @property
    def nugget(self) -> Tensor:
        return self.mask[:, 0] * self.inner.nugget

    def mean(self, points: Points) -> Tensor:
        return self.mask * self.inner.mean(points)

    def locate(self, points: Points) -> Located:
        located = self.inner.locate(points)
        return replace(located, mean=self.mask * located.mean)

    def covariance(self, a: Located, b: Located) -> Tensor:
        return self.mask.unsqueeze(-1) * self.inner.covariance(a, b)

    def variance(self, a: Located) -> Tensor:
        return self.mask * self.inner.variance(a)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return self._masked(self.inner.draw(draws, generator, support))

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        return self._masked(self.inner.shift(path, at, weights))

    def remembering(self, sites: Tensor) -> "Masked":
        return replace(self, inner=self.inner.remembering(sites))

    def _masked(self, path: SamplePath) -> SamplePath:
        return lambda points: self.mask * path(points)
