"""Defines a Gaussian process that does not depend on some of its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Located, Source


@dataclass(frozen=True)
class Pinned:
    """Implements `Source` as the `inner` one, with some columns always at their `values`."""

    inner: Source
    values: Mapping[int, float]

    @property
    def nugget(self) -> Tensor:
        return self.inner.nugget

    @property
    def mean(self) -> "_Path":
        return _Path(self, self.inner.mean)

    def locate(self, points: Points) -> Located:
        return self.inner.locate(self.pinned(points))

    def covariance(self, a: Located, b: Located) -> Tensor:
        return self.inner.covariance(a, b)

    def variance(self, a: Located) -> Tensor:
        return self.inner.variance(a)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return _Path(self, self.inner.draw(draws, generator, self.pinned(support)))

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert isinstance(path, _Path)
        return _Path(self, self.inner.shift(path.inner, at, weights))

    def remembering(self, sites: Tensor) -> "Pinned":
        return replace(self, inner=self.inner.remembering(sites))

    def pinned(self, points: Points) -> Points:
        blocks = []
        for span, block in points.spans():
            if own := [column for column in self.values if span.start <= column < span.stop]:
                block = block.clone()
                for column in own:
                    block[..., column - span.start] = self.values[column]
            blocks.append(block)
        return Points(tuple(blocks))


@dataclass(frozen=True)
class _Path:
    source: Pinned
    inner: SamplePath

    def __call__(self, points: Points) -> Tensor:
        return self.inner(self.source.pinned(points))
