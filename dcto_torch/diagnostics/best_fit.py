"""Fits the simulator alone, with no bias, to some measurements by least squares."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.optimize import least_squares
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.models.fit import Fit

# In standard deviations of the measurements: the miss where the simulator fails, which turns the search back.
_FAILED = 1e6
# The fit starts from the estimates and is only compared with them, so a rough one will do.
_ROUGHLY = {"ftol": 1e-3, "max_nfev": 30}


class BestFit(NamedTuple):
    """Compares a fit's central constants with those of least squares.

    `moves` leads from the first to the second, for each unit-scaled constant. `at_estimate` and `at_best` are
    each output's root mean square miss, as a share of its measurements' standard deviation, `sizes`.
    """

    moves: Tensor
    at_estimate: Tensor
    at_best: Tensor
    sizes: Tensor


def best_fit(fit: Fit, rows: pd.DataFrame) -> BestFit | None:
    """Fits those `rows` of the measurements. Returns None if they are too few for the free constants."""
    spec, values = fit.spec, fit.central()
    sites = Points.of(spec.input_tensor(rows, spec.sites, fit.settings.device))
    measured, start = spec.output_tensor(rows, fit.settings.device), values["calibration"][0]
    if spec.censoring is not None:
        sides = start.new_tensor(spec.censoring.loc[rows.index].to_numpy(float).T)
        measured = measured.masked_fill(sides != 0, math.nan)
    sizes = (measured - measured.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt().nan_to_num(0.0)
    ranges = start.new_tensor([(v.low, v.high) for v in spec.select(spec.calibration)]).reshape(-1, 2)
    low, high = spec.scaling_of(spec.calibration).scale(ranges.T)
    free, checked = high > low, (sizes[:, None] > 0) & measured.isfinite()
    if not free.any() or checked.sum() < 2 * free.sum() + 2:
        return None

    def constants(moved: np.ndarray) -> Tensor:
        return start.masked_scatter(free, start.new_tensor(moved))

    @torch.no_grad()
    def misses(moved: np.ndarray) -> Tensor:
        simulated = fit.compiled.response(values | {"calibration": constants(moved)[None]}).mean(sites)
        relative = (simulated.reshape(len(measured), -1) - measured) / sizes[:, None]
        return relative.where(checked, 0.0).nan_to_num(_FAILED, _FAILED, _FAILED)

    def root_mean_squares(moved: np.ndarray) -> Tensor:
        return misses(moved).square().sum(-1).div(checked.sum(-1).clamp(min=1)).sqrt()

    low, high, first = (each[free].cpu().numpy() for each in (low.minimum(start), high.maximum(start), start))
    best = least_squares(
        lambda x: misses(x).flatten().cpu().numpy(), first, bounds=(low, high), x_scale="jac", **_ROUGHLY
    ).x
    return BestFit(constants(best) - start, root_mean_squares(first), root_mean_squares(best), sizes)
