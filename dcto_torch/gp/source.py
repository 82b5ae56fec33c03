"""Defines the protocol of a Gaussian process, as the conditional Gaussian uses it."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points


@dataclass(frozen=True)
class Located:
    """Holds a source at some points: its mean, and what its covariances with other points need."""

    points: Points
    mean: Tensor
    terms: Tensor | None = None
    explained: Tensor | None = None
    inner: "Located | None" = None


class Source(Protocol):
    """Describes a Gaussian process: the emulator, a simulator called directly, or the discrepancy."""

    @property
    def nugget(self) -> Tensor:
        """Returns the variance, `... x outputs`, that is independent from point to point.

        Covariances leave it out.
        """

    def mean(self, points: Points) -> Tensor: ...

    def locate(self, points: Points) -> Located: ...

    def covariance(self, a: Located, b: Located) -> Tensor: ...

    def variance(self, a: Located) -> Tensor: ...

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        """Draws sample paths. `support` spans where they will be needed, for a source that must know."""

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        """Returns `path` plus cov(·, at) `weights`, which is how a sample path learns from data."""

    def remembering(self, sites: Tensor) -> "Source":
        """Returns the same source, but perhaps quicker at points whose first block is `sites`."""


@dataclass(frozen=True)
class Known:
    """Implements `Source` for one known function: a simulator called directly, or a known bias.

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

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return self.mean

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        return path

    def remembering(self, sites: Tensor) -> "Known":
        return self
