"""A random simulator's scatter about its mean, as a smooth function of its inputs.

It is a second GP, of the log variance (Ankenman, Nelson and Staum 2010). Along a series it is correlated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, outer
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.sparse import conditioned
from dcto_torch.models.emulator.basis import Basis

# Settings whose weights are held at once, one for each pair.
_MOST_AT_ONCE = 256


class RunScatter(Protocol):
    """How far one run lies from the simulator's mean, on the models' scale."""

    def variance(self, points: Points) -> Tensor:
        """Returns the variance, `... x outputs x p`."""


@dataclass(frozen=True)
class Variances:
    """A `RunScatter`. Its log is `centre` + `width` × the mean of the `gp`, but at most `highest`."""

    gp: BatchGP
    centre: Tensor
    width: Tensor
    highest: Tensor

    def variance(self, points: Points) -> Tensor:
        return torch.addcmul(self.centre, self.width, self._process.mean(points)).minimum(self.highest).exp()

    @cached_property
    def _process(self) -> Process:
        return conditioned(self.gp).process


@dataclass(frozen=True)
class Correlations:
    """The correlations between a series' coefficients, as a weighted mean of those seen near a setting.

    `products` sums the standardised residuals' outer products at each of the `settings`. Weights fall as
    exp(-`roughness` · distance²), and a `ridge` of independent runs keeps the mean well conditioned. A
    measured series counts as if its scatter's variance were larger by the `inflation`.
    """

    settings: Tensor
    products: Tensor
    roughness: Tensor
    ridge: Tensor
    inflation: Tensor

    def weights(self, settings: Tensor) -> Tensor:
        return torch.exp(-(settings.unsqueeze(-2) - self.settings).square() @ self.roughness)

    def given(self, weights: Tensor) -> Tensor:
        total = torch.tensordot(weights, self.products, 1)
        total = total + self.ridge * identity_like(total)
        scales = total.diagonal(dim1=-2, dim2=-1).rsqrt()
        return total * scales.unsqueeze(-1) * scales.unsqueeze(-2)


@dataclass(frozen=True)
class BasisScatter:
    """A `RunScatter`, of series that are a `basis` times coefficients with those `variances`."""

    basis: Basis
    variances: Variances
    correlations: Correlations

    def variance(self, points: Points) -> Tensor:
        weighted, loadings = self._factors(points)
        return (weighted * loadings).sum(-1)

    def covariance(self, points: Points) -> Tensor:
        """Returns the covariance, `... x outputs x p x p`. Points at one setting are of one run."""
        return (
            self.correlations.inflation
            * outer(*self._factors(points))
            * _same_curve(self.basis.without_axes(Points.of(points.blocks[0])), points.count)
        )

    def of_runs(self, loadings: Tensor, settings: Tensor) -> Tensor:
        """Returns the variance at the nodes that have those `loadings`, `outputs x nodes x settings`."""
        pieces = settings.split(_MOST_AT_ONCE)
        return torch.cat(
            [
                torch.einsum("kti,pij,ktj->ktp", loadings, self._covariances(Points.of(each)), loadings)
                for each in pieces
            ],
            -1,
        )

    def _covariances(self, settings: Points) -> Tensor:
        """Returns those of the coefficients, `... x p x coefficients x coefficients`."""
        correlations = self.correlations.given(self.correlations.weights(settings.dense()))
        sds = self.variances.variance(settings).sqrt().mT
        return correlations * sds.unsqueeze(-1) * sds.unsqueeze(-2)

    def _factors(self, points: Points) -> tuple[Tensor, Tensor]:
        """Returns the loadings times the coefficients' covariance, and the loadings."""
        settings, loadings = self.basis.without_axes(points), self.basis.at(points)[1]
        covariances = self._covariances(settings)
        if settings.count == 1:
            return loadings @ covariances, loadings
        return torch.einsum("...kpi,...pij->...kpj", loadings, covariances), loadings


def _same_curve(sites: Points, count: int) -> Tensor | float:
    if not sites.dimensions:
        return 1.0
    settings = sites.dense().expand(count, -1)
    return (settings.unsqueeze(-2) == settings).all(-1)
