"""From the models' scale to that of goals, where outputs are standardised but not transformed.

The mean of a log-normal is not the exponential of its mean, so a Gaussian is carried over by quadrature.
Outcomes are `... x outputs x p`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dcto_torch.problem.specification import Specification

# Right to six digits for a log-normal of log-sd up to 2; and to three in its covariances, up to 1.5.
_NODES, _TERMS = 32, 10


def physical_outcomes(spec: Specification, outcomes: Tensor) -> Tensor:
    if spec.output_scaling.is_linear:
        return outcomes
    return spec.physical_scaling.scale(spec.output_scaling.unscale(outcomes.mT)).mT


def physical_marginals(spec: Specification, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each outcome."""
    if spec.output_scaling.is_linear:
        return mean, variance
    return _expansion(partial(physical_outcomes, spec), mean, variance)[:2]


def physical_moments(spec: Specification, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The same with each output's covariance, `... x outputs x p x p`."""
    return (
        (mean, covariance)
        if spec.output_scaling.is_linear
        else carried(partial(physical_outcomes, spec), mean, covariance)
    )


def carried(function: Callable[[Tensor], Tensor], mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of an elementwise `function` of a Gaussian over the last axis, by Mehler's formula."""
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-24)
    centre, whole, terms = _expansion(function, mean, variance)
    correlation, total = (
        covariance * variance.rsqrt().unsqueeze(-1) * variance.rsqrt().unsqueeze(-2),
        0 * covariance,
    )
    for term in terms.flip(0):
        total = (total + term.unsqueeze(-1) * term.unsqueeze(-2)) * correlation
    return centre, total + torch.diag_embed((whole - terms.square().sum(0)).clamp(min=0))


def _expansion(
    function: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the variance, and along a first axis the normalised Hermite polynomials' coefficients."""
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
