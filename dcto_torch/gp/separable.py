"""Defines a separable GP of whole curves: cov = c(z, z') Σ(t, t') (Conti and O'Hagan 2010).

One Cholesky factor serves a whole curve, so there is time to learn a full metric. That matters near a
posterior, where a simulator bends along a few directions that are no single input's.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.algebra import add_diagonal, identity_like, inverse_root, outer
from dcto_torch.gp.randomness import normal, uniform

# The rational quadratic's α. A small one mixes a wide range of lengthscales, and a whole one is a cheap
# power.
_SHAPE = 2
# The mean rate of the Gaussian kernels that sample paths are made of. The mixture's own is 1, and a higher
# one draws the rare high frequencies more often.
_MEAN_RATE = 3.0
# Bounds of the search, relative to the kernel's variance of one. They are wide, and only keep the matrix
# sound.
_NUGGETS, _TRENDS, _RATES = (1e-11, 10.0), (1e-2, 1e3), (1e-2, 30.0)
# The search starts from the better of a smooth and a rougher fit, and a nugget that keeps both well
# conditioned.
_FIRST_RATES, _FIRST_NUGGET = (0.3, 1.0), 1e-4
# The priors' standard deviations: of the common log rate, of each input's about it, and of the skews. They
# tighten in that order, so that few runs give nearly one lengthscale and only many a full metric.
_COMMON_SD, _OWN_SD, _SKEW_SD = 1.5, 1.0, 0.5
# The principal components that the metric is fitted to, those kept in Σ, and the search's steps. Components
# count by their size, so later ones change little, and a fit is made again after every wave.
_FITTED_VECTORS, _MOST_VECTORS, _ITERATIONS = 12, 48, 50


@dataclass(frozen=True)
class RationalQuadratic:
    """Computes c = (1 + |(z - z') `metric`|² / α)^-α + `trend` (1 + z·z' / d), by output, for whitened z.

    This rational quadratic is a mixture of Gaussian kernels. The `nugget` is added where z = z'.
    """

    metric: Tensor
    trend: Tensor
    nugget: Tensor

    def __call__(self, a: Tensor, b: Tensor, with_nugget: bool = False) -> Tensor:
        """Maps `... x p x d` and `... x q x d` points to `... x outputs x p x q` correlations."""
        first, second = (outer(each.unsqueeze(-3), self.metric.mT) for each in (a, b))
        sizes = first.square().sum(-1, keepdim=True) + second.square().sum(-1).unsqueeze(-2)
        squares = torch.add(sizes, outer(first, second), alpha=-2)
        total = (squares / _SHAPE + 1).pow(-_SHAPE) + outer(self.terms(a), self.terms(b))
        return total + self.nugget[:, None, None] * (squares <= 1e-14 * sizes) if with_nugget else total

    def terms(self, z: Tensor) -> Tensor:
        terms = torch.nn.functional.pad(z / math.sqrt(z.shape[-1]), (1, 0), value=1.0)
        return terms.unsqueeze(-3) * self.trend.sqrt()[:, None, None]

    def diagonal(self, z: Tensor) -> Tensor:
        return 1 + self.terms(z).square().sum(-1) + self.nugget.unsqueeze(-1)

    def among(self, z: Tensor) -> Tensor:
        """Returns the correlations among runs. Replicates each have a nugget of their own."""
        return add_diagonal(self(z, z), self.nugget)

    def frequencies(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draws from the spectrum, `outputs x count x d`, and returns their weights, `outputs x count`, too.

        What the runs leave unknown lies in rare high frequencies, so those are drawn more often than is due.
        """
        outputs, dimensions = self.metric.shape[:2]
        places = uniform((outputs, count), generator) + torch.arange(count, device=self.metric.device)
        rates = -_MEAN_RATE * (places / count).clamp(min=1e-300).log()
        weights = rates ** (_SHAPE - 1) * (rates / _MEAN_RATE - _SHAPE * rates).exp()
        steps = normal((outputs, count, dimensions), generator) @ self.metric.mT
        return (2 * rates).sqrt().unsqueeze(-1) * steps, weights / weights.sum(-1, keepdim=True)


@dataclass(frozen=True)
class Separable:
    """Holds the GP given `outputs x n x times` `curves` at `n x d` `points`.

    `inflation` scales Σ, by output.
    """

    correlation: RationalQuadratic
    points: Tensor
    curves: Tensor
    inflation: Tensor

    @cached_property
    def root(self) -> Tensor:
        return inverse_root(self.correlation.among(self.points))

    @cached_property
    def centre(self) -> Tensor:
        return self.curves.mean(-2)

    @cached_property
    def weights(self) -> Tensor:
        """Returns R⁻¹ times the centred curves, `outputs x n x times`."""
        return self.root.mT @ self._whitened

    @cached_property
    def loadings(self) -> Tensor:
        """Returns B, `outputs x times x r`, for Σ = B Bᵀ."""
        _, sizes, vectors = torch.linalg.svd(self._whitened, full_matrices=False)
        count = max(int((sizes > 1e-4 * sizes[:, :1]).sum(-1).max()), 1)
        loadings = (vectors.mT * sizes.unsqueeze(-2))[..., : min(count, _MOST_VECTORS)]
        return loadings * (self.inflation / len(self.points)).sqrt()[:, None, None]

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Returns each curve's errors and variances, given the others."""
        precisions = self.root.square().sum(-2).unsqueeze(-1)
        variances = self.loadings.square().sum(-1).unsqueeze(-2) / precisions
        return self.weights / precisions, variances.clamp(min=1e-24)

    def calibrated(self, rows: Tensor) -> "Separable":
        """Inflates the variance for the leave-one-out errors at those runs, and for the fit itself."""
        errors, variances = (each[:, rows].sum(-1) for each in self._squares())
        ratios = ((errors / variances).sum(-1) + 4) / (len(rows) + 4)
        count, dimensions = self.points.shape
        return replace(self, inflation=self.inflation * ratios * (1 + 6 * (dimensions + 2) / count))

    def surprise(self, points: Tensor, curves: Tensor) -> Tensor:
        """Returns by output the mean ratio of squared error to variance, at runs that it has not seen."""
        cross = self.correlation(points, self.points)
        errors = (curves - self.centre.unsqueeze(-2) - cross @ self.weights).square().sum(-1)
        left = self.correlation.diagonal(points) - (cross @ self.root.mT).square().sum(-1)
        return (errors / (left * self.loadings.square().sum((-2, -1)).unsqueeze(-1)).clamp(min=1e-24)).mean(
            -1
        )

    def _squares(self) -> tuple[Tensor, Tensor]:
        errors, variances = self.left_out()
        return errors.square(), variances

    @cached_property
    def _whitened(self) -> Tensor:
        return self.root @ (self.curves - self.centre.unsqueeze(-2))


def fit_separable(points: Tensor, curves: Tensor) -> Separable:
    parts = [_fitted(points, each - each.mean(0)) for each in curves]
    correlation = RationalQuadratic(
        *map(torch.cat, zip(*(vars(each).values() for each in parts), strict=True))
    )
    return Separable(correlation, points, curves, curves.new_ones(len(curves)))


def _fitted(points: Tensor, centred: Tensor) -> RationalQuadratic:
    """Fits the correlation of one output. Its principal components count in proportion to their size."""
    dimensions = points.shape[-1]
    columns, sizes, _ = torch.linalg.svd(centred, full_matrices=False)
    kept = (sizes > 1e-9 * sizes[0] + 1e-13).nonzero()[:_FITTED_VECTORS, 0]
    columns, shares = columns[:, kept], sizes[kept] / sizes[kept].sum()
    rest = np.zeros(dimensions * (dimensions + 1) // 2)
    starts = [np.r_[np.log([_FIRST_NUGGET, 1.0, rate]), rest] for rate in _FIRST_RATES]
    if not len(kept):
        return _correlation(points.new_tensor(starts[0]), dimensions)

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        clock.check()
        value, gradient = _loss(points.new_tensor(free), points, columns, shares / shares.square().sum())
        return value / len(points), gradient / len(points)

    bounds = [tuple(np.log(each)) for each in (_NUGGETS, _TRENDS, _RATES)] + [(-8.0, 8.0)] * len(rest)
    options = {"maxiter": _ITERATIONS, "maxls": 8, "ftol": 1e-4, "maxcor": 20}
    start = min(starts, key=lambda each: loss(each)[0])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return _correlation(points.new_tensor(found.x), dimensions)


def _correlation(free: Tensor, dimensions: int) -> RationalQuadratic:
    """Builds the correlation from its free numbers.

    `free` holds the logs of the nugget, the trend, the common rate and each input's; then the skews.
    """
    nugget, trend, common = free[:3].exp().split(1)
    own, skews = free[3 : 3 + dimensions], free[3 + dimensions :]
    below = tuple(torch.tril_indices(dimensions, dimensions, -1, device=free.device))
    metric = torch.diag(own.exp()).index_put(below, skews) * common / math.sqrt(dimensions)
    return RationalQuadratic(metric.unsqueeze(0), trend, nugget * (1 + trend))


def _loss(free: Tensor, points: Tensor, columns: Tensor, weights: Tensor) -> tuple[float, np.ndarray]:
    """Returns minus the log posterior, with each column's variance profiled out, and its gradient."""
    dimensions = points.shape[-1]
    with torch.enable_grad():
        matrix = _correlation(free.requires_grad_(), dimensions).among(points)[0]
        own, skews = free[3 : 3 + dimensions], free[3 + dimensions :]
        prior = (free[2] / _COMMON_SD).square() / 2 + (skews / _SKEW_SD).square().sum() / 2
        prior = prior + 2.5 * (own / _OWN_SD).square().div(4).log1p().sum() + 0.1 * free[0]
    factor, failed = torch.linalg.cholesky_ex(matrix.detach())
    if failed:
        return 1e10, np.zeros(len(free))
    root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    whitened = root @ columns
    variances, solved = whitened.square().mean(0), root.T @ whitened
    value = (
        len(points) / 2 * (weights * variances.log()).sum() + weights.sum() * factor.diagonal().log().sum()
    )
    slope = (weights.sum() * root.T @ root - (solved * weights / variances) @ solved.T) / 2
    (gradient,) = torch.autograd.grad([matrix, prior], free, [slope, torch.ones_like(prior)])
    return float(value + prior.detach()), gradient.cpu().numpy()
