"""Computes the knowledge gradient (Frazier, Powell and Dayanik 2009): how a measurement improves a choice.

Take quantities F and a measurement y as jointly Gaussian. Then y moves F's mean by b Z, for a standard normal
Z, where b = cov(F, y) cov(y)^(-1/2).
"""

from functools import cache

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal

# Gauss–Hermite nodes for one measured value, and antithetic pairs of Sobol points for several. Every node
# costs the loss of every choice, and the gains are needed only to rank experiments.
_NODES, _SCATTERED_NODES = 16, 32


def slopes_of(cross: Tensor, covariance: Tensor) -> Tensor:
    """Returns b, `... x quantities x m`, from cov(F, y) of that shape and cov(y)."""
    jitter = 1e-9 * covariance.detach().diagonal(dim1=-2, dim2=-1).mean(-1) + 1e-100
    factor = torch.linalg.cholesky_ex(add_diagonal(covariance, jitter)).L
    return torch.linalg.solve_triangular(factor.mT, cross, upper=True, left=False)


def moves_of(slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Returns b Z at each node of a quadrature, `... x nodes x quantities`, and the nodes' weights."""
    nodes, weights = map(slopes.new_tensor, _quadrature(slopes.shape[-1]))
    return nodes @ slopes.mT, weights


def knowledge_gradient(now: Tensor, later: Tensor, weights: Tensor) -> Tensor:
    """Returns min μ - E min μ', from the expected losses `now`, and `... x nodes x choices` `later`.

    An expected loss is not expected to change. So `later` is centred on `now`, which keeps the result from
    being negative, whatever the error of the quadrature or of a plug-in loss.
    """
    centred = later - (weights @ later).unsqueeze(-2) + (now - now.amin(-1, keepdim=True)).unsqueeze(-2)
    return (-centred.amin(-1) @ weights).clamp(min=0)


@cache
def _quadrature(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    if dimensions == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        return nodes[:, None], weights / weights.sum()
    half = norm.ppf(qmc.Sobol(dimensions, rng=0).random(_SCATTERED_NODES))
    if 2 * dimensions <= _SCATTERED_NODES:
        half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate([half, -half]), np.full(2 * len(half), 0.5 / len(half))
