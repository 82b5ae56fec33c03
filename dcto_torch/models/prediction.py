"""Predictions as a mixture of Gaussians, one for each draw of the parameters."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
import torch
from scipy.stats import chi2
from torch import Tensor
from torch.special import ndtr, ndtri

from dcto_torch.errors import InputError
from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import sites_at_once
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.count_prediction import MOST_COUNTS, CountPrediction
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.models.observations.tilting import DEGREES
from dcto_torch.models.physical import physical_marginals
from dcto_torch.models.thinning import FEWEST_ROWS, PILOT_ROWS, thinning_of
from dcto_torch.problem.reading import group_names
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.tables import Table

KINDS = ("reality", "simulator", "discrepancy", "measurement")
STATISTICS = ("mean", "sd", "lower", "upper")

Pieces = Iterator[tuple[list[int], Tensor, Tensor]]


def predict(fit: Fit, sites: pd.DataFrame, of: str, level: float) -> pd.DataFrame:
    """Returns `<output>_mean`, `_sd`, `_lower` and `_upper` at each row of `sites`, as from `sites_in`."""
    spec, scaling = fit.spec, fit.spec.output_scaling
    # Filled in place: small results kept between large temporaries would fragment the heap.
    scaled = torch.empty(
        len(STATISTICS), len(spec.outputs), len(sites), dtype=torch.float64, device=fit.settings.device
    )
    counted = {
        k: np.empty((len(STATISTICS), len(sites)))
        for k, each in enumerate(spec.noise)
        if each.counts and of == "measurement"
    }
    with torch.no_grad():
        for rows, means, variances in components(fit, sites, of):
            for k, counts in (
                CountPrediction.by_output(fit, sites.iloc[rows], means, variances).items() if counted else ()
            ):
                counted[k][:, rows] = counts.statistics(level)
            scaled[..., rows] = mixture_statistics(means, variances, level)
            if not scaling.is_linear and of != "discrepancy":
                scaled[:2, :, rows] = torch.stack(_pooled(*physical_marginals(spec, means, variances)))
    back = [
        spec.physical_scaling.unscale,
        spec.physical_scaling.unscale_difference,
        scaling.unscale,
        scaling.unscale,
    ]
    back = [scaling.unscale_difference] * len(back) if of == "discrepancy" else back
    columns = {
        name: way(values).cpu().numpy() for name, way, values in zip(STATISTICS, back, scaled.mT, strict=True)
    }
    return pd.DataFrame(
        {
            f"{output}_{name}": counted[k][j] if k in counted else columns[name][:, k]
            for k, output in enumerate(spec.outputs)
            for j, name in enumerate(STATISTICS)
        }
    )


def sites_in(spec: Specification, table: Table, of: str, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Returns the settings, or those `names` of them; and any columns of the noise and the group."""
    noise = [name for each in spec.noise for name in each.columns if of == "measurement" and table.has(name)]
    sites = spec.reading.complete(
        table, list(dict.fromkeys([*(spec.sites if names is None else names), *noise]))
    )
    for level, known in zip(spec.levels, spec.nesting.labels, strict=True):
        if table.has(level):
            sites[level] = group_names(table, level, known)
    is_fixed = spec.records is not None and RECORD not in spec.sites and spec.series in sites
    if is_fixed and spec.reading.record_numbers(table, sites).any():
        raise InputError(
            f"The signals in {table.label} are not those that the runs were made with, and an emulator "
            "knows no "
            "others. Leave them out, to predict along the measured record."
        )
    return sites


def components(fit: Fit, sites: pd.DataFrame, of: str) -> Pieces:
    """Returns standardised means and variances, `components x outputs x rows`, a few rows at a time.

    The rows of a long table, or of groups, come out of order.
    """
    points = fit.spec.input_tensor(sites, fit.spec.sites, fit.settings.device)
    part = "reality" if of == "measurement" else of
    pieces = _ungrouped(fit, points, part) if fit.specimens is None else _grouped(fit, sites, points, part)
    for rows, means, variances in pieces:
        if of != "measurement":
            yield rows, means.flatten(0, 1), variances.flatten(0, 1)
            continue
        variances = variances + fit.predictive.scatter(Points.of(points[rows]))
        for start in range(0, len(rows), size := MOST_COUNTS if fit.spec.reading.counts else len(rows)):
            some = slice(start, start + size)
            yield rows[some], *_measured(fit, sites.iloc[rows[some]], means[..., some], variances[..., some])


def _batches(conditional: Conditional, rows: list[int]) -> Iterator[list[int]]:
    compiled = conditional.compiled
    size = sites_at_once(count_of(conditional.values) * compiled.footprint(32) // 32, compiled.device)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _grouped(fit: Fit, sites: pd.DataFrame, points: Tensor, part: str) -> Pieces:
    specimens = fit.specimens
    assert specimens is not None
    paths, path_of_row = np.unique(fit.spec.nesting.places(sites), axis=0, return_inverse=True)
    for number, path in enumerate(paths):
        for rows in _batches(fit.predictive, np.flatnonzero(path_of_row == number).tolist()):
            yield rows, *specimens.moments(path[path >= 0].tolist(), points[rows], part)


def _ungrouped(fit: Fit, points: Tensor, part: str) -> Pieces:
    def marginals(conditional: Conditional, places: list[int]) -> Pieces:
        for rows in _batches(conditional, places):
            means, variances = conditional.marginal(Points.of(points[rows]), part)
            yield rows, means[None], variances[None]

    every = fit.predictive
    if len(points) < FEWEST_ROWS or fit.spec.is_exact:
        yield from marginals(every, list(range(len(points))))
        return
    order = np.random.default_rng(0).permutation(len(points)).tolist()
    pilot, left = list(marginals(every, order[:PILOT_ROWS])), order[PILOT_ROWS:]
    yield from pilot
    means = torch.cat([mean[0] for _, mean, _ in pilot], -1)
    variances = torch.cat([variance[0] for _, _, variance in pilot], -1)
    if (thinning := thinning_of(means, variances, partial(mixture_statistics, level=0.9))) is not None:
        pieces, left = marginals(Conditional(fit.compiled, select(every.values, thinning.kept)), left), []
        for rows, means, variances in pieces:
            means, variances, sound = thinning.whole(means[0], variances[0])
            left += compress(rows, (~sound).tolist())
            if kept := list(compress(rows, sound.tolist())):
                yield kept, means[None, ..., sound], variances[None, ..., sound]
    yield from marginals(every, left)


def mixture_statistics(means: Tensor, variances: Tensor, level: float) -> Tensor:
    """Returns the mean, sd and central interval of an equal mixture over the first axis, stacked."""
    (mean, sd), sds = _pooled(means, variances), variances.sqrt()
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


def _pooled(means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    spread, mean = torch.var_mean(means, dim=0, correction=0)
    return mean, torch.sqrt(spread + variances.mean(0))


def _measured(fit: Fit, sites: pd.DataFrame, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Adds σ_c², from the table's own column where the noise differs by row and the table has it.

    A count gets none, since it is drawn about these moments.
    """
    spec, compiled = fit.spec, fit.compiled
    typical = compiled.noise.typical.repeat(1, len(sites))
    for index, (output, noise) in enumerate(zip(spec.outputs, spec.noise, strict=True)):
        if noise.column in sites:
            typical[index] = (
                spec.scale_of(output)
                .scale_difference(typical.new_tensor(sites[noise.column].tolist()))
                .square()
            )
    errors = (
        compiled.noise.squared_scale(fit.predictive.values, means, typical).expand_as(means).flatten(0, 1)
    )
    errors = errors * errors.new_tensor([[each.counts is None] for each in spec.noise])
    means, variances = means.flatten(0, 1), variances.flatten(0, 1)
    if not any(noise.is_student for noise in spec.noise):
        return means, variances + errors
    # A Student error is a Gaussian one of random precision. Each component takes one of its quantiles.
    draws = torch.arange(max(len(means), PREDICTION_DRAWS), device=means.device)
    shares = (np.random.default_rng(0).permutation(len(draws)) + 0.5) / len(draws)
    factors = means.new_tensor(
        (DEGREES / chi2.ppf(shares, DEGREES)) ** np.array([[each.is_student] for each in spec.noise])
    )
    draws = draws % len(means)
    return means[draws], variances[draws] + errors[draws] * factors.T.unsqueeze(-1)
