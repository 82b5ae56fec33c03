"""Measurements that repeat one another exactly: rows pasted twice, or a gauge too coarse to show the noise.

Taken as independent, they would prove the gauge exact. Ties that rounding explains are real, and stay.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import poisson

from dcto_torch.findings import Finding
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.reading import censoring_column
from dcto_torch.problem.specification import Specification

# Ties are beyond chance if this many times their expected count, for a noise that varies, gives them so rarely.
_ALLOWANCE, _BY_CHANCE = 2.0, 1e-3
# In steps of the gauge. Below this sd, the readings at one setting share their rounding error.
_TOO_COARSE = 1 / 3
# If this many different readings all come an even number of times, chance explains it once in a thousand.
_FEWEST_PASTED = 10
# Fewer different values than this say nothing of a gauge's step but their decimals.
_FEWEST_FOR_A_STEP, _FINEST_STEP, _OFF_THE_STEP = 5, 1_000, 0.02


def with_repeats_counted_once(spec: Specification) -> Specification:
    """Each such cell is emptied and named. A learned noise is kept above the gauge's rounding error."""
    assert spec.measurements is not None
    rows, noises, emptied = spec.measurements.copy(), list(spec.noise), {}
    for k, (output, noise) in enumerate(zip(spec.outputs, spec.noise, strict=True)):
        seen = rows[rows[output].notna() & (rows.get(censoring_column(output), 0) == 0)].sort_index()
        keys = list(dict.fromkeys(name for name in (*spec.sites, spec.group, noise.column) if name))
        site = seen.groupby(keys).ngroup() if keys else pd.Series(0, seen.index)
        if (
            noise.covariance is not None
            or noise.sd == 0
            or not pd.concat([site, seen[output]], axis=1).duplicated().any()
        ):
            continue
        scale, values = spec.scale_of(output), seen[output]
        step = resolution(values.to_numpy()) * scale.unscale_difference(scale.slope(float(values.median())))
        modelled = pd.Series(scale.unscale_difference(scale.scale(values.to_numpy())), values.index)
        noises[k] = replace(noise, step=step)
        if len(repeats := _repeats(modelled, site, step, None if noise.is_relative else noise.sd)):
            rows.loc[repeats, output], emptied[output] = math.nan, repeats
    spec = replace(spec, measurements=rows, noise=tuple(noises))
    if not emptied:
        return spec
    message = (
        f"In the measurements, {list_rows(np.unique(np.concatenate(list(emptied.values()))))}: "
        f"{', '.join(emptied)} repeats an earlier row exactly, at the same settings. Such a value counts once, "
        "since a duplicate row or a coarse gauge says nothing new. If rows were pasted twice, delete the copies."
    )
    kept = np.flatnonzero(rows[list(spec.outputs)].notna().any(axis=1))
    return replace(spec.of_rows(kept), findings=(*spec.findings, Finding("repeated-measurements", message)))


def resolution(values: np.ndarray) -> float:
    """The step of the gauge that gave the `values`: the largest of which all their gaps are multiples."""
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_FOR_A_STEP:
        return next(
            (10.0**-places for places in range(12) if (distinct == distinct.round(places)).all()), 0.0
        )
    gaps = np.unique(np.diff(distinct))
    for step in gaps[0] / np.arange(1, _FINEST_STEP):
        if (np.abs(gaps / step - np.round(gaps / step)) < _OFF_THE_STEP).all():
            return float(step)
    return 0.0


def _repeats(values: pd.Series, site: pd.Series, step: float, sd: float | None) -> pd.Index:
    """The rows that say nothing new. With no `sd`, the scatter at each site gives one."""
    alike = values.groupby([site, values])
    turn, counts = alike.cumcount(), alike.transform("size")
    pasted = int(np.gcd.reduce(counts)) if alike.ngroups >= _FEWEST_PASTED else 1
    is_new, counts = turn < counts // pasted, counts // pasted
    by_site = values[is_new].groupby(site[is_new])
    sizes, ties = by_site.size(), int(turn[is_new].sum())
    if is_learned := sd is None:
        sd = math.sqrt((by_site.var() * (sizes - 1)).sum() / max((sizes - 1).sum(), 1))
    assert sd is not None
    expected = (sizes * (sizes - 1) / 2).sum() * math.erf(step / 4 / sd) if sd else 0.0
    if (is_learned and sd <= _TOO_COARSE * step) or poisson.sf(ties - 1, _ALLOWANCE * expected) < _BY_CHANCE:
        is_new = turn == 0
    return values.index[~is_new]
