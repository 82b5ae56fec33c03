"""Does ordinary kriging of several outputs with one correlation, for loops that refit at every step.

A GPyTorch model spends most of a small fit on overhead. Here the mean and variance of each output are
profiled out, the gradient is in closed form, and one Cholesky factor serves all the outputs.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

# A weak prior on each log θ. It decides only where a handful of runs cannot.
_PRIOR_SD = 3.0


@dataclass(frozen=True)
class Correlation:
    """Computes exp(−Σ θ_k |x_k − x'_k|^p) on the unit cube.

    `rates` is θ, and a `nugget` is added at the runs.
    """

    rates: Tensor
    power: float
    nugget: float

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        if self.power == 2:
            root = self.rates.sqrt()
            # The quicker matrix product loses the distance between points that are very close.
            distance = torch.cdist(first * root, second * root, compute_mode="donot_use_mm_for_euclid_dist")
            return distance.square_().neg_().exp_()
        total = first.new_zeros(len(first), len(second))
        for k, rate in enumerate(self.rates.tolist()):
            total.sub_((first[:, k, None] - second[:, k]).abs_().log_().mul_(self.power).exp_(), alpha=rate)
        return total.exp_()


@dataclass(frozen=True)
class Kriging:
    """Holds the posterior of `m` outputs given `n` runs.

    `mean` and `variance` are each output's prior μ and σ².
    """

    correlation: Correlation
    points: Tensor
    factor: Tensor
    weights: Tensor
    mean: Tensor
    variance: Tensor

    def predict_mean(self, x: Tensor) -> Tensor:
        return self.mean + self.correlation(x, self.points) @ self.weights

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean and variance at `b x d` points, each `b x m`."""
        cross = self.correlation(x, self.points)
        explained = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False).square().sum(dim=0)
        return self.mean + cross @ self.weights, (1 - explained).clamp_min(1e-15)[:, None] * self.variance

    def jacobian(self, x: Tensor) -> Tensor:
        """Returns the `m x d` slopes of the mean at one point."""
        gap, power = x - self.points, self.correlation.power
        slopes = -power * self.correlation.rates * gap.sign() * gap.abs() ** (power - 1)
        return self.weights.mT @ (self.correlation(self.points, x[None]) * slopes)

    def expecting(self, x: Tensor) -> "Kriging":
        """Conditions on runs at `x` that come out as predicted: the same mean, and no variance left there.

        This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010).
        """
        if not len(x):
            return self
        points = torch.cat([self.points, x])
        weights = torch.cat([self.weights, x.new_zeros(len(x), len(self.mean))])
        factor = _cholesky(self.correlation(points, points), self.correlation.nugget)
        return replace(self, points=points, factor=factor, weights=weights)


def krige(correlation: Correlation, points: Tensor, outputs: Tensor) -> Kriging:
    """Conditions on `n x m` outputs at `n x d` points."""
    factor = _cholesky(correlation(points, points), correlation.nugget)
    return Kriging(correlation, points, factor, *_profile(factor, outputs))


def fit_correlation(
    points: Tensor,
    outputs: Tensor,
    power: float,
    nuggets: tuple[float, float] = (1e-10, 0.1),
    largest_rate: float = 1e3,
) -> Correlation:
    """Finds the most probable rates, and the nugget within `nuggets`.

    Outputs count in proportion to their standard deviation, so that small rough ones do not set the
    correlation of those that matter.
    """
    dimensions = points.shape[1]
    gaps = (points[:, None] - points).abs() ** power
    spread = outputs.std(dim=0, correction=0)
    varying = (outputs.amax(dim=0) > outputs.amin(dim=0)) & (spread > 0)
    standard, shares = (outputs - outputs.mean(dim=0))[:, varying] / spread[varying], spread[varying]

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        return negative_log_posterior(points.new_tensor(logs), gaps, standard, shares / shares.sum())

    bounds = [(math.log(1e-6), math.log(largest_rate))] * dimensions + [tuple(np.log(nuggets))]
    nugget = float(np.log(nuggets).mean())
    starts = [np.array([math.log(rate / dimensions)] * dimensions + [nugget]) for rate in (0.5, 3, 10)]
    logs = min(starts, key=lambda start: loss(start)[0])
    if varying.any():
        options = {"maxfun": 50, "ftol": 1e-5, "maxls": 8}
        logs = minimize(loss, logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return Correlation(points.new_tensor(logs[:-1]).exp(), power, math.exp(logs[-1]))


def negative_log_posterior(
    logs: Tensor, gaps: Tensor, outputs: Tensor, shares: Tensor
) -> tuple[float, np.ndarray]:
    """Returns the profiled loss, and its gradient in (log θ, log nugget).

    The loss is (n Σ_j w_j log σ_j² + log |R|) / 2, plus the prior's part.
    """
    rates, nugget = logs[:-1].exp(), float(logs[-1].exp())
    matrix = torch.exp(-(gaps @ rates))
    factor = _cholesky(matrix, nugget)
    weights, _, variance = _profile(factor, outputs)
    value = len(gaps) / 2 * (shares * variance.log()).sum() + factor.diagonal().log().sum()
    slope = (torch.cholesky_inverse(factor) - (weights * shares / variance) @ weights.mT) / 2
    by_rate = -rates * ((slope * matrix).flatten() @ gaps.flatten(end_dim=1)) + logs[:-1] / _PRIOR_SD**2
    gradient = torch.cat([by_rate, nugget * slope.trace()[None]])
    return float(value + (logs[:-1] / _PRIOR_SD).square().sum() / 2), gradient.cpu().numpy()


def _profile(factor: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns R⁻¹(y − μ), and the μ and σ² of greatest likelihood."""
    ones = outputs.new_ones(len(outputs), 1)
    white = torch.linalg.solve_triangular(factor, torch.cat([ones, outputs], dim=1), upper=False)
    mean = white[:, 0] @ white[:, 1:] / white[:, 0].square().sum()
    residuals = white[:, 1:] - white[:, :1] * mean
    weights = torch.linalg.solve_triangular(factor.mT, residuals, upper=True)
    return weights, mean, residuals.square().mean(dim=0)


def _cholesky(matrix: Tensor, nugget: float) -> Tensor:
    # Rounding moves an eigenvalue by about n × 1e-16, far less than the smallest nugget.
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.cholesky(matrix + nugget * identity)
