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

# Ties are beyond chance if they are this rare even at twice their expected count, since a noise may vary.
_ALLOWANCE, _BY_CHANCE = 2.0, 1e-3
# In steps of the gauge. Below this sd, the readings at one setting share their rounding error.
_TOO_COARSE = 1 / 3
# If this many different readings all come a multiple of one number of times, the table was pasted again.
_FEWEST_PASTED = 8
# Fewer different values than this say nothing of a gauge's step but their decimals.
_FEWEST_FOR_A_STEP = 5
# A step is looked for down to this many in the least gap. A gap may be off a multiple by that share of it.
_MOST_STEPS, _OFF_THE_STEP = 1_000, 0.02

_COUNTED_ONCE = (
    "Such a value counts once, since a duplicate row or a coarse gauge says nothing new. If rows were pasted "
    "twice, delete the copies."
)
_STILL_COUNTED = (
    "The stated noise makes that unlikely, but each still counts as a measurement. If they are duplicates, "
    "delete them, or the intervals will be too narrow."
)


def with_repeats_counted_once(spec: Specification) -> Specification:
    """Repeats are named, and their cells emptied. A stated noise stands, but for a table pasted whole."""
    assert spec.measurements is not None
    rows, noises, findings = spec.measurements.copy(), list(spec.noise), []
    for k, (output, noise) in enumerate(zip(spec.outputs, spec.noise, strict=True)):
        seen = rows[rows[output].notna() & (rows.get(censoring_column(output), 0) == 0)].sort_index()
        keys = list(dict.fromkeys(name for name in (*spec.sites, *spec.levels, noise.column) if name))
        if (
            noise.counts
            or noise.covariance is not None
            or noise.sd == 0
            or not seen.duplicated([*keys, output]).any()
        ):
            continue
        site = seen.groupby(keys).ngroup() if keys else pd.Series(0, seen.index)
        scale, physical = spec.scale_of(output), seen[output].to_numpy()
        step = resolution(physical) * scale.unscale_difference(scale.slope(float(np.median(physical))))
        values = pd.Series(scale.unscale_difference(scale.scale(physical)), seen.index)
        emptied = _pasted(values, site)
        sd, noises[k] = None if noise.is_relative else noise.sd, replace(noise, step=step)
        ties = _ties_beyond_chance(values.drop(emptied), site.drop(emptied), step, sd)
        emptied, ties = (emptied.union(ties), ties[:0]) if sd is None else (emptied, ties)
        rows.loc[emptied, output] = math.nan
        findings += _named(output, emptied, _COUNTED_ONCE) + _named(output, ties, _STILL_COUNTED)
    spec = replace(spec, measurements=rows, noise=tuple(noises), findings=(*spec.findings, *findings))
    return spec.of_rows(np.flatnonzero(rows[list(spec.outputs)].notna().any(axis=1)))


def resolution(values: np.ndarray) -> float:
    """Returns the gauge's step: the largest of which all the gaps between the `values` are multiples."""
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_FOR_A_STEP:
        return next((10.0**-k for k in range(12) if (distinct == distinct.round(k)).all()), 0.0)
    gaps = np.unique(np.diff(distinct))
    for step in gaps[0] / np.arange(1, _MOST_STEPS):
        if (np.abs(gaps / step - np.round(gaps / step)) < _OFF_THE_STEP).all():
            return float(step)
    return 0.0


def _pasted(values: pd.Series, site: pd.Series) -> pd.Index:
    """Returns the later copies, if the whole table comes several times."""
    alike = values.groupby([site, values])
    counts = alike.transform("size")
    copies = int(np.gcd.reduce(counts)) if alike.ngroups >= _FEWEST_PASTED else 1
    return values.index[alike.cumcount() >= counts // copies]


def _ties_beyond_chance(values: pd.Series, site: pd.Series, step: float, sd: float | None) -> pd.Index:
    """Returns every reading that equals an earlier one, or none.

    With no `sd`, the scatter at the sites gives one.
    """
    earlier, by_site = values.groupby([site, values]).cumcount(), values.groupby(site)
    spare = by_site.size() - 1
    scatter = sd or math.sqrt((by_site.var() * spare).sum() / max(spare.sum(), 1))
    if sd is None and scatter <= _TOO_COARSE * step:
        return values.index[earlier > 0]
    expected = (spare * (spare + 1) / 2).sum() * math.erf(step / 4 / scatter)
    return values.index[(earlier > 0) & (poisson.sf(earlier.sum() - 1, _ALLOWANCE * expected) < _BY_CHANCE)]


def _named(output: str, rows: pd.Index, advice: str) -> list[Finding]:
    if rows.empty:
        return []
    seen = f"In the measurements, {list_rows(rows)}: {output} repeats an earlier row exactly"
    return [Finding("repeated-measurements", f"{seen}, at the same settings. {advice}")]
