"""From the models' scale to that of goals, where outputs are standardised but not transformed.

The mean of a log-normal is not the exponential of its mean, so a Gaussian is carried over by quadrature.
Outcomes are `... x outputs x p`.
"""

from functools import partial

from torch import Tensor

from dcto_torch.gp.quadrature import carried, hermite_expansion
from dcto_torch.problem.specification import Specification


def physical_outcomes(spec: Specification, outcomes: Tensor) -> Tensor:
    if spec.output_scaling.is_linear:
        return outcomes
    return spec.physical_scaling.scale(spec.output_scaling.unscale(outcomes.mT)).mT


def physical_marginals(spec: Specification, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean and the variance of each outcome."""
    if spec.output_scaling.is_linear:
        return mean, variance
    return hermite_expansion(partial(physical_outcomes, spec), mean, variance)[:2]


def physical_moments(spec: Specification, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the mean of each outcome, and each output's covariance, `... x outputs x p x p`."""
    return (
        (mean, covariance)
        if spec.output_scaling.is_linear
        else carried(partial(physical_outcomes, spec), mean, covariance)
    )
