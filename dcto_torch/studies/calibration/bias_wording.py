"""Describes in words what the measurements say of the simulator's bias."""

import math

import torch
from torch import Tensor

from dcto_torch.diagnostics.bias import bias_sizes, thinned_measurements
from dcto_torch.gp.points import Points
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.models.physical import physical_marginals, physical_moments
from dcto_torch.models.prediction import mixture_statistics
from dcto_torch.problem.scaling import Scale

# The bias's covariance over the sites is held for every draw, so its memory grows as their square.
_MOST_SITES_DESCRIBED = 40
# More sentences than this would bury the answer.
_MOST_OUTPUTS_DESCRIBED = 3
# A factor or an offset describes the bias if it leaves less than this share of its square.
_LEFT_OVER = 0.3


def bias_in_words(fit: Fit) -> list[str]:
    """Returns a sentence for each output whose bias stands out from the uncertainty about it."""
    spec = fit.spec
    if spec.measurements is None or not spec.biased:
        return []
    sites = Points.of(
        spec.input_tensor(thinned_measurements(fit, _MOST_SITES_DESCRIBED), spec.sites, fit.settings.device)
    )
    with torch.no_grad():
        conditional = Conditional(fit.compiled, fit.evenly(min(fit.count, PREDICTION_DRAWS // 2)))
        real, covariance = physical_moments(spec, *conditional.joint(sites))
        simulated = physical_marginals(spec, *conditional.marginal(sites, "simulator"))[0]
    sentences = []
    for k, output in enumerate(spec.outputs):
        bias, uncertainty = real[:, k] - simulated[:, k], covariance[:, k]
        variance = bias.var(0, correction=0).mean() + uncertainty.diagonal(dim1=-2, dim2=-1).mean()
        if spec.is_measured(output) and bias.mean(0).square().mean() > variance:
            what = _described(spec.physical_scale(output), simulated[:, k], bias, uncertainty)
            if what is None:
                size, output = _two_digits(bias_sizes(fit)[output]), spec.modelled_name(output)
                what = f"off the simulator's by {size} (root mean square), and not by one factor or offset"
            sentences.append(f"At the measurements, reality's {output} is {what}.")
    return sentences[:_MOST_OUTPUTS_DESCRIBED]


def _described(scale: Scale, simulated: Tensor, bias: Tensor, covariance: Tensor) -> str | None:
    """Words the `draws x sites` bias as a factor or an offset, if either fits it."""
    by_offset, offset = _along(torch.ones_like(bias), bias, covariance)
    by_factor, factor = _along(simulated - scale.zero, bias, covariance)
    # On a scale such as kelvins a factor is only an offset in disguise, so it must do clearly better.
    if by_factor < min(_LEFT_OVER, 0.8 * by_offset) and factor[1] * factor[2] > 0:
        middle, low, high = (_rounded(1 + each, factor[2] - factor[1]) for each in factor)
        return f"about {middle} times the simulator's (90% interval {low} to {high})"
    if by_offset < _LEFT_OVER and offset[1] * offset[2] > 0:
        low, middle, high = (
            _two_digits(size) for size in sorted(abs(scale.unscale_difference(each)) for each in offset)
        )
        side = "above" if offset[0] > 0 else "below"
        return f"about {middle} {side} the simulator's (90% interval {low} to {high})"
    return None


def _along(shape: Tensor, bias: Tensor, covariance: Tensor) -> tuple[float, list[float]]:
    """Fits a multiple of the `shape` to the bias by least squares.

    Returns the share of the bias's square that is left, and the multiple with its 90% interval.
    """
    weights = shape / shape.square().sum(-1, keepdim=True).clamp(min=1e-300)
    sizes = (weights * bias).sum(-1)
    variances = torch.einsum("np,npq,nq->n", weights, covariance, weights).clamp(min=1e-30)
    left = (bias - sizes.unsqueeze(-1) * shape).mean(0).square().sum() / bias.mean(0).square().sum()
    return float(left), mixture_statistics(sizes, variances, 0.9)[[0, 2, 3]].tolist()


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _rounded(value: float, width: float) -> str:
    return f"{value:.{max(math.ceil(-math.log10(max(width, 1e-9) / 3)), 1)}f}"
