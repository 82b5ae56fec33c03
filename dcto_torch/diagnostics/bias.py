"""What the measurements say of the simulator's bias: in words, and as reasons for doubt."""

import math

import numpy as np
import pandas as pd
import torch
from scipy.optimize import least_squares
from torch import Tensor

from dcto_torch.findings import Finding
from dcto_torch.gp.points import Points
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.models.physical import physical_marginals, physical_moments
from dcto_torch.models.prediction import components, mixture_statistics
from dcto_torch.problem.scaling import Scale
from dcto_torch.words import in_words

# Twice its prior probability.
_MISLEADS = 2 / 3
# In spreads of the output.
_LARGE_DISCREPANCY = 1 / 3
_MOST_SITES_CHECKED, _MOST_SITES_DESCRIBED, _MOST_OUTPUTS_DESCRIBED = 100, 40, 3
# A factor or an offset describes the bias if it leaves less than this share of its square.
_LEFT_OVER = 0.3
# The constants are unfit alone if they miss by this many times what others do, and by this many more of the
# measurements' own standard deviation.
_WORSE, _NOTICEABLY = 1.5, 0.15


def bias_in_words(fit: Fit) -> list[str]:
    """A sentence for each output whose bias stands out from the doubt about it."""
    spec = fit.spec
    if spec.measurements is None or not spec.biased:
        return []
    sites = Points.of(
        spec.input_tensor(_some_rows(fit, _MOST_SITES_DESCRIBED), spec.sites, fit.settings.device)
    )
    with torch.no_grad():
        conditional = Conditional(fit.compiled, fit.evenly(min(fit.count, PREDICTION_DRAWS // 2)))
        real, covariance = physical_moments(spec, *conditional.joint(sites))
        simulated = physical_marginals(spec, *conditional.marginal(sites, "simulator"))[0]
    sentences = []
    for k, output in enumerate(spec.outputs):
        bias, doubt = real[:, k] - simulated[:, k], covariance[:, k]
        variance = bias.var(0, correction=0).mean() + doubt.diagonal(dim1=-2, dim2=-1).mean()
        if spec.measurements[output].notna().any() and bias.mean(0).square().mean() > variance:
            what = _described(spec.physical_scale(output), simulated[:, k], bias, doubt)
            sentences.append(f"At the measurements, reality's {output} is {what}.")
    return sentences[:_MOST_OUTPUTS_DESCRIBED]


def _described(scale: Scale, simulated: Tensor, bias: Tensor, covariance: Tensor) -> str:
    """As a factor or an offset, if either fits the `draws x sites` bias."""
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
    size = _two_digits(scale.unscale_difference(float(bias.mean(0).square().mean().sqrt())))
    return f"off the simulator's by {size} (root mean square), and not by one factor or offset"


def _along(shape: Tensor, bias: Tensor, covariance: Tensor) -> tuple[float, list[float]]:
    """The share of the bias that a multiple of the `shape` leaves; and that multiple, with its interval."""
    weights = shape / shape.square().sum(-1, keepdim=True).clamp(min=1e-300)
    sizes = (weights * bias).sum(-1)
    variances = torch.einsum("np,npq,nq->n", weights, covariance, weights).clamp(min=1e-30)
    left = (bias - sizes.unsqueeze(-1) * shape).mean(0).square().sum() / bias.mean(0).square().sum()
    return float(left), mixture_statistics(sizes, variances, 0.9)[[0, 2, 3]].tolist()


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _rounded(value: float, width: float) -> str:
    return f"{value:.{max(math.ceil(-math.log10(max(width, 1e-9) / 3)), 1)}f}"


def _some_rows(fit: Fit, most: int) -> pd.DataFrame:
    assert fit.spec.measurements is not None
    return fit.spec.measurements.iloc[:: math.ceil(len(fit.spec.measurements) / most)]


def ignored_in(fit: Fit) -> dict[str, float]:
    """The outputs whose measurements favour doing without the simulator, each with its probability."""
    return {name: chance for name, chance in fit.chances_of_ignoring.items() if chance > _MISLEADS}


def misleads_throughout(fit: Fit) -> bool:
    """Whether no measured output is left to teach the constants."""
    ignored, measured = ignored_in(fit), fit.spec.measurements
    if not ignored or measured is None:
        return False
    return all(name in ignored or measured[name].isna().all() for name in fit.spec.outputs)


def simulator_misleads(fit: Fit) -> list[Finding]:
    if not (ignored := ignored_in(fit)):
        return []
    listed = in_words(f"{name} (probability {min(share, 0.99):.0%})" for name, share in ignored.items())
    learned = "were not learned" if misleads_throughout(fit) else "rest on the other outputs"
    message = (
        f"The simulator explains next to nothing of {listed}, or gets its direction wrong. Predictions and "
        "designs allow for that, but hold only near the measurements."
        + f" The calibration parameters {learned}." * bool(fit.spec.calibration)
        + " Check the simulator's signs, units and inputs, and that its ranges hold the true constants."
    )
    return [Finding("simulator-misleads", message)]


def large_discrepancy(fit: Fit) -> list[Finding]:
    spec = fit.spec
    if spec.measurements is None or not spec.biased:
        return []
    findings = []
    sites = _some_rows(fit, _MOST_SITES_CHECKED)[list(spec.sites)]
    with torch.no_grad():
        biases = torch.cat([means.mean(0) for _, means, _ in components(fit, sites, "discrepancy")], dim=-1)
    for output, bias in zip(spec.outputs, biases, strict=True):
        if output in ignored_in(fit):
            continue
        if (size := float(bias.square().mean().sqrt())) > _LARGE_DISCREPANCY * spec.scaled_spread(output):
            physical = spec.scale_of(output).unscale_difference(size)
            message = (
                f"At the measurements the simulator is off in {spec.modelled_name(output)} by {physical:.3g} "
                f"(root mean square), {physical / spec.spread(output):.0%} of the output's spread. The "
                "correction holds near the measurements and fades away from them, and the calibration "
                "parameters may be absorbing part of it. Check the units, look for missing physics, and "
                "confirm a design by measuring it."
            )
            findings.append(Finding("large-discrepancy", message))
    return findings


def unfit_alone(fit: Fit) -> list[Finding]:
    """The constants are estimated to go with the bias. Copied into the simulator, they may fit it poorly."""
    spec = fit.spec
    if (
        spec.measurements is None
        or not spec.biased
        or spec.discrepancy.orthogonal
        or ignored_in(fit)
        or fit.compiled.fields
        or spec.ties
        or spec.groups_differ
    ):
        return []
    rows, values = _some_rows(fit, 2 * _MOST_SITES_CHECKED), fit.central()
    sites = Points.of(spec.input_tensor(rows, spec.sites, fit.settings.device))
    measured, start = spec.output_tensor(rows, fit.settings.device), values["calibration"][0]
    if spec.censoring is not None:
        measured = measured.masked_fill(
            start.new_tensor(spec.censoring.loc[rows.index].to_numpy(float).T) != 0, math.nan
        )
    sizes = (
        (measured - measured.nanmean(-1, keepdim=True))
        .square()
        .nanmean(-1, keepdim=True)
        .sqrt()
        .nan_to_num(0.0)
    )
    ranges = start.new_tensor([(v.low, v.high) for v in spec.select(spec.calibration)]).reshape(-1, 2)
    low, high = spec.scaling_of(spec.calibration).scale(ranges.T)
    free, checked = high > low, (sizes > 0) & measured.isfinite()
    if not free.any() or checked.sum() < 2 * free.sum() + 2:
        return []

    def misses(moved: np.ndarray) -> Tensor:
        constants = start.masked_scatter(free, start.new_tensor(moved))[None]
        with torch.no_grad():
            simulated = fit.compiled.response(values | {"calibration": constants}).mean(sites)
        return (
            ((simulated.reshape(len(measured), -1) - measured) / sizes)
            .where(checked, 0.0)
            .nan_to_num(1e6, 1e6, 1e6)
        )

    low, high, first = (each[free].cpu().numpy() for each in (low.minimum(start), high.maximum(start), start))
    best = least_squares(
        lambda x: misses(x).flatten().cpu().numpy(),
        first,
        bounds=(low, high),
        x_scale="jac",
        ftol=1e-3,
        max_nfev=30,
    ).x
    ours, least = (misses(x).square().sum(-1).div(checked.sum(-1).clamp(min=1)).sqrt() for x in (first, best))
    if ours.norm() < _WORSE * least.norm() or (ours - least).max() < _NOTICEABLY:
        return []
    doubts = fit.evenly(PREDICTION_DRAWS)["calibration"].std(0, correction=0)[free].cpu().numpy()
    if (abs(best - first) < doubts).all() and ours.max() < _LARGE_DISCREPANCY:
        # Even an exact simulator fits a little worse at a posterior's mean, and the interval says so.
        return []
    k = int((ours - least).argmax())
    here, there = (
        spec.scale_of(spec.outputs[k]).unscale_difference(float(each[k] * sizes[k])) for each in (ours, least)
    )
    message = (
        "The constants go with the discrepancy, and are unfit to use without it. At their estimates the "
        f"simulator alone misses the measurements of {spec.modelled_name(spec.outputs[k])} by {here:.3g} "
        f"(root mean square), where other values would miss by {there:.3g}. Predictions and designs made "
        "here are sound. For constants to put into the simulator, calibrate with "
        "Discrepancy(orthogonal=True)."
    )
    return [Finding("large-discrepancy", message)]
