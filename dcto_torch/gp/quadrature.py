"""Computes the moments of an elementwise function of a Gaussian, by Gauss–Hermite quadrature."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# Right to six digits for a log-normal of log-sd up to 2; and to three in its covariances, up to 1.5.
_NODES, _TERMS = 32, 10


def carried(function: Callable[[Tensor], Tensor], mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the moments of a `function` of each element of a Gaussian vector, by Mehler's formula."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-24)
    centre, whole, terms = hermite_expansion(function, mean, variance)
    correlation, total = (
        covariance * variance.rsqrt().unsqueeze(-1) * variance.rsqrt().unsqueeze(-2),
        0 * covariance,
    )
    for term in terms.flip(0):
        total = (total + term.unsqueeze(-1) * term.unsqueeze(-2)) * correlation
    return centre, total + torch.diag_embed((whole - terms.square().sum(0)).clamp(min=0))


def hermite_expansion(
    function: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the mean, the variance, and along a first axis the normalised Hermite coefficients."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    weights, polynomials = (
        weights / weights.sum(),
        np.polynomial.hermite_e.hermevander(nodes, _TERMS)[:, 1:].T,
    )
    polynomials = polynomials / np.sqrt(polynomials**2 @ weights)[:, None]
    values = function(
        mean + mean.new_tensor(nodes).reshape(-1, *[1] * max(mean.dim(), variance.dim())) * variance.sqrt()
    )
    centre = torch.tensordot(mean.new_tensor(weights), values, 1)
    whole = torch.tensordot(mean.new_tensor(weights), (values - centre).square(), 1)
    return centre, whole, torch.tensordot(mean.new_tensor(polynomials * weights), values - centre, 1)
