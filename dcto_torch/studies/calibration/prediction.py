"""Predictions as a mixture of Gaussians, one for each draw of the parameters."""

import math
from collections.abc import Iterator

import pandas as pd
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from dcto_torch.gp.points import Points
from dcto_torch.inference.density import chunk_size
from dcto_torch.inference.parameters import count_of
from dcto_torch.studies.calibration.fit import Fit

KINDS = ("reality", "simulator", "discrepancy", "measurement")
STATISTICS = ("mean", "sd", "lower", "upper")


def predict(fit: Fit, sites: pd.DataFrame, of: str, level: float) -> pd.DataFrame:
    """`<output>_mean`, `_sd`, `_lower` and `_upper` at each row of `sites`, which may also hold noise
    columns.
    """
    spec, scaling = fit.spec, fit.spec.output_scaling
    # Filled in place: small results kept between large temporaries would fragment the heap.
    scaled = torch.empty(
        len(STATISTICS), len(spec.outputs), len(sites), dtype=torch.float64, device=fit.settings.device
    )
    with torch.no_grad():
        for rows, means, variances in components(fit, sites, of):
            scaled[..., rows] = mixture_statistics(means, variances, level)
    columns = {}
    for statistic, values in zip(STATISTICS, scaled.mT, strict=True):
        is_difference = statistic == "sd" or of == "discrepancy"
        columns[statistic] = (
            (scaling.unscale_difference if is_difference else scaling.unscale)(values).cpu().numpy()
        )
    return pd.DataFrame(
        {
            f"{output}_{name}": columns[name][:, k]
            for k, output in enumerate(spec.outputs)
            for name in STATISTICS
        }
    )


def components(fit: Fit, sites: pd.DataFrame, of: str) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Standardised means and variances, `draws x outputs x points`, some rows at a time so that memory stays
    flat.
    """
    conditional = fit.predictive
    points = fit.spec.input_tensor(sites, fit.spec.sites, fit.settings.device)
    size = 4 * chunk_size(count_of(conditional.values) * fit.reality.footprint(1), 1)
    for start in range(0, len(points), size):
        rows = slice(start, start + size)
        means, variances = conditional.marginal(
            Points.of(points[rows]), "reality" if of == "measurement" else of
        )
        if of == "measurement":
            variances = variances + _noise(fit, sites.iloc[rows])
        yield rows, means, variances


def mixture_statistics(means: Tensor, variances: Tensor, level: float) -> Tensor:
    """The mean, sd and central interval of an equal mixture over the first axis, stacked."""
    spread, mean = torch.var_mean(means, dim=0, correction=0)
    sd, sds = torch.sqrt(spread + variances.mean(0)), variances.sqrt()
    # When a whole number of narrow components fills a tail, the CDF is flat there, and rounding would choose
    # the quantile. A slightly smaller tail takes the outer end of that stretch.
    tail = (1 - level) / 2 * (1 - 1e-9)
    tails = means.new_tensor([tail, 1 - tail]).reshape(2, *[1] * mean.dim())
    each = means + ndtri(tails).unsqueeze(1) * sds
    low, high = each.amin(1), each.amax(1)
    # Newton's method from the matching Gaussian, with bisection wherever it leaves the bracket.
    guess = torch.clamp(mean + ndtri(tails) * sd, low, high)
    for _ in range(60):
        z = (guess.unsqueeze(1) - means) / sds
        excess = ndtr(z).mean(1) - tails
        low, high = guess.where(excess < 0, low), guess.where(excess >= 0, high)
        newton = guess - excess / (torch.exp(-z.square() / 2) / sds).mean(1) * math.sqrt(2 * math.pi)
        guess, before = newton.where((newton >= low) & (newton <= high), (low + high) / 2), guess
        if not ((guess - before).abs() > 1e-7 * sd).any():
            break
    return torch.stack([mean, sd, *guess])


def _noise(fit: Fit, sites: pd.DataFrame) -> Tensor:
    """σ_c², from the table's own column where the noise differs by row and the table has it."""
    variance = fit.reality.noise_variance(fit.predictive.values).unsqueeze(-1).repeat(1, 1, len(sites))
    for index, (output, noise) in enumerate(zip(fit.spec.outputs, fit.spec.noise, strict=True)):
        if noise.column in sites:
            sd = variance.new_tensor(sites[noise.column].tolist())
            variance[:, index] = fit.spec.scale_of(output).scale_difference(sd).square()
    return variance
