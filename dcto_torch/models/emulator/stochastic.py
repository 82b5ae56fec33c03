"""Fits the emulator of a random simulator: its scatter, and then its mean with each setting weighed by that.

Replicates are averaged, so the cost goes by the distinct settings (Binois, Gramacy and Ludkovski 2018).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from torch import Tensor
from torch.special import digamma, polygamma

from dcto_torch.gp.algebra import gaussian_log_density, inverse_root, times
from dcto_torch.gp.coverage import Interaction
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.points import Points
from dcto_torch.gp.sparse import conditioned
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.scatter import Correlations, Variances
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.models.emulator.training import Replicates
from dcto_torch.problem.options import Emulator

LOG_VARIANCE = Emulator(kernel="matern52", mean="constant")
"""The form of the GP of the log variance."""

# Replicates that agree exactly count as this share of a low variance, since zero has no logarithm.
_LEAST_SHARE = 0.1
# With fewer degrees of freedom among all the replicates, leave-one-out errors set the scatter's size too.
_FEWEST_DEGREES = 5
# Tried for the correlations: roughnesses in the unit cube, and ridges in runs.
_ROUGHNESSES, _RIDGES = (0.0, 3.0, 10.0, 30.0, 100.0), (0.3, 1.5, 8.0, 40.0)
# Of the scatter's variance. More than this comes of a few rare runs, such as epidemics that die out.
_MOST_INFLATION = 3.0
# The runs on which those are judged.
_MOST_JUDGED = 400


def fit_random_emulator(
    options: Emulator, names: Sequence[str], runs: Replicates, interactions: tuple[Interaction, ...]
) -> tuple[Form, BatchGP, Variances]:
    """Returns the form and the GP of the mean, and the variance of one run."""
    counts, means = runs.counts, runs.means
    within, degrees = runs.totals(runs.about(means).square()), (counts - 1).clamp(min=0)
    if (degrees > 0).double().mean() >= 0.5:
        variances = _smoothed(names, runs.settings, within, degrees)
    else:
        # Runs with no replicate show the scatter only by their distance from what the others predict.
        plain = fit_emulator(options, names, runs.settings, means, interactions)[1]
        squares = runs.totals(runs.about(means - conditioned(plain).errors).square())
        variances = _smoothed(names, runs.settings, squares, counts)
        if degrees.sum(-1).min() < _FEWEST_DEGREES:
            within, degrees = squares, counts
    # A mean of logarithms is too low for a scatter with heavy tails. This sets its size by the squares.
    ratios = (within / variances.variance(Points.of(runs.settings))).sum(-1, keepdim=True)
    shift = (ratios / degrees.sum(-1, keepdim=True).clamp(min=1)).clamp(min=1e-12).log()
    variances = replace(variances, centre=variances.centre + shift, highest=variances.highest + shift)
    of_means = variances.variance(Points.of(runs.settings)) / counts.clamp(min=1)
    return *fit_emulator(options, names, runs.settings, means, interactions, of_means), variances


def _smoothed(names: Sequence[str], settings: Tensor, squares: Tensor, degrees: Tensor) -> Variances:
    """Fits a GP to the logarithms of sums of `squares`, whose bias and variance are those of a χ²."""
    half = (degrees / 2).masked_fill(degrees == 0, math.nan)
    sampled = squares / (2 * half)
    low = sampled.masked_fill(sampled == 0, math.nan).nanquantile(0.05, -1, keepdim=True).nan_to_num(1e-12)
    logs = sampled.maximum(_LEAST_SHARE * low).log() - digamma(half) + half.log()
    centre = logs.nanmean(-1, keepdim=True).nan_to_num(math.log(1e-12))
    width = (logs - centre).square().nanmean(-1, keepdim=True).nan_to_num(1.0).sqrt().clamp(min=1.0)
    errors = polygamma(1, half.nan_to_num(1.0)) / width.square()
    gp = fit_emulator(LOG_VARIANCE, names, settings, (logs - centre) / width, (), errors)[1]
    return Variances(gp, centre, width, logs.nan_to_num(-math.inf).amax(-1, keepdim=True).maximum(centre))


def fit_correlations(runs: Replicates, mean: BatchGP, variances: Variances) -> Correlations:
    """Chooses the weights and the ridge by how well each setting's runs are predicted from the others'.

    Runs that are far from Gaussian make a Gaussian likelihood too sure. Its scores for a shift and for a
    scale then vary more than it supposes (White 1982), and the inflation is the larger of the two ratios.
    """
    centres = runs.means - conditioned(mean).errors
    sds = variances.variance(Points.of(runs.settings)).sqrt()[:, runs.setting_of_run]
    residuals = (runs.about(centres) / sds).nan_to_num(0.0).T
    size, judged = residuals.shape[-1], slice(None, None, math.ceil(len(residuals) / _MOST_JUDGED))
    products = residuals.new_zeros(len(runs.settings), size, size).index_add(
        0, runs.setting_of_run, residuals.unsqueeze(-1) * residuals.unsqueeze(-2)
    )
    own, ones = runs.setting_of_run[judged], residuals.new_ones(runs.settings.shape[-1])

    def left_out(trial: Correlations) -> Tensor:
        return trial.given(trial.weights(runs.settings[own]).scatter(-1, own.unsqueeze(-1), 0.0))

    trials = (
        Correlations(runs.settings, products, roughness * ones, ones.new_tensor(ridge), ones[0])
        for roughness, ridge in product(_ROUGHNESSES, _RIDGES)
    )
    best = max(
        trials, key=lambda trial: float(gaussian_log_density(residuals[judged], left_out(trial)).sum())
    )
    squares = times(inverse_root(left_out(best)), residuals[judged]).square().sum(-1)
    inflation = (squares.mean() / size).maximum(squares.var() / (2 * size))
    return replace(best, inflation=inflation.clamp(1, _MOST_INFLATION))
