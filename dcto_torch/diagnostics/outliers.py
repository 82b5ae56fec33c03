"""Finds outliers in the measurements and the runs.

A gross outlier lies far from all the rest of its column: a code for "missing", or a run that diverged.
Several such values hide each other from a leave-one-out check, and so does one in a series, so they are
sought first.
"""

import re

import numpy as np
import pandas as pd
from scipy.stats import norm

from dcto_torch.diagnostics.cross_validation import model_errors
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.digits import span
from dcto_torch.findings import Finding
from dcto_torch.models.fit import Fit
from dcto_torch.models.prediction import predict
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.scaling import warped
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.warps import WARPS

# How many times the span of the rest must lie between them and a gross outlier. A value such as -9999 is
# suspect in itself, so it needs less of a gap.
_GAP, _GAP_OF_A_CODE = 3.0, 0.5
# A larger share of the values is a second regime, and not a fault.
_MOST_OUTLYING = 1 / 3
# The span of fewer values than this says too little about the column.
_FEWEST_OTHERS = 5
_CODE = re.compile(r"-?9{3,}(\.(0|9+|25))?|-99(\.[09])?")
# The chance that Gaussian errors put any row of an output past the leave-one-out bound: its false alarm rate.
_BY_CHANCE = 1e-3


def outlying_measurements(subject: CalibrationSubject) -> list[Finding]:
    """Finds each output's gross outliers or, if it has none, its leave-one-out outliers."""
    gross, validated = _gross_outliers_in_measurements(subject.fit), subject.validation.measurements
    return [
        *gross.values(),
        *_leave_one_out_outliers(subject.spec, validated[~validated["output"].isin(gross)]),
    ]


def _leave_one_out_outliers(spec: Specification, validated: pd.DataFrame) -> list[Finding]:
    """Finds the rows of the leave-one-out table whose |z| passes a Bonferroni bound.

    A wrong row also makes its neighbours look wrong, by less, so only those near the worst are named.
    """
    if spec.series is not None:
        # Errors that are correlated in time make every sharp peak a surprise.
        return []
    findings = []
    for output, table in validated.groupby("output", sort=False):
        if spec.noise[spec.outputs.index(str(output))].is_student:
            continue
        sizes = table["z"].abs()
        # When most rows are off, the fault is the model's, so the mark rises with them.
        mark = norm.isf(_BY_CHANCE / 2 / len(validated)) * max(sizes.median() / norm.ppf(0.75), 1)
        wild = table[sizes > max(mark, 0.7 * sizes.max())]
        if not 0 < len(wild) <= max(len(table) // 10, len(table) > 3):
            continue
        worst = wild.loc[wild["z"].abs().idxmax()]
        message = (
            f"In the measurements, {list_rows(wild['row'].unique())} disagree{'s' * (len(wild) == 1)} with "
            f"the others: {output} is {worst['observed']:.4g} in row {worst['row']}, where they predict "
            f"{worst['predicted']:.4g}. One wrong value moves the whole fit and inflates a learned noise. "
            "Check it, and if it is a slip, correct it or empty its cell. If such values are to be expected, "
            'give noise=Noise(tails="student").'
        )
        findings.append(Finding("outlying-measurement", message))
    return findings


def gross_outliers(column: pd.Series) -> pd.Series:
    """Returns the largest minority of the `column` that a wide gap parts from the rest."""
    values = column.dropna()
    ordered = values.iloc[np.argsort((values - values.median()).abs().to_numpy(), kind="stable")]
    low, high = ordered.cummin().shift(), ordered.cummax().shift()
    gaps = np.maximum(low - ordered, ordered - high) / (high - low).where(high > low)
    first = max(int(len(ordered) * (1 - _MOST_OUTLYING)), _FEWEST_OTHERS)
    for place in first + np.flatnonzero(gaps.to_numpy()[first:] > _GAP_OF_A_CODE):
        if gaps.iloc[place] > _GAP or _CODE.fullmatch(str(ordered.iloc[place])):
            return ordered.iloc[place:]
    return ordered.iloc[:0]


def _gross_outliers_in_measurements(fit: Fit) -> dict[str, Finding]:
    """Returns the findings by output. A peak that the simulator has too is no outlier."""
    spec, findings = fit.spec, {}
    for output in spec.outputs if spec.measurements is not None else ():
        assert spec.measurements is not None
        column = spec.measurements[output]
        noise = spec.noise[spec.outputs.index(output)]
        if not noise.is_student and not noise.counts and len(far := _on_its_scale(fit, column)):
            simulated = predict(fit, spec.measurements.loc[far.index], "simulator", 0.9)[f"{output}_mean"]
            if len(far := _unforeseen(far, simulated.to_numpy(), column)):
                message = (
                    f"{_found('measurements', far, column)} The simulator gives nothing like it. Such a "
                    "value "
                    'moves the whole fit. If it is a slip or a code for "missing", empty its cell.'
                )
                findings[output] = Finding("outlying-measurement", message)
    return findings


def gross_outliers_in_runs(fit: Fit, validated: pd.DataFrame) -> dict[str, Finding]:
    """Returns the findings by output.

    A peak that all the series or fields share is no outlier, nor is one that the emulator follows well.
    """
    spec, findings = fit.spec, {}
    for output in spec.outputs if spec.runs is not None else ():
        assert spec.runs is not None
        column = spec.runs[output]
        far, rows = _on_its_scale(fit, column), validated[validated["output"] == output]
        if spec.axes and len(far):
            usual = column.groupby([spec.runs[name] for name in spec.axes]).transform("median")
            far = _unforeseen(far, usual[far.index].to_numpy(), column)
        if len(far) and model_errors(rows).abs().max() > _width(fit, column.drop(far.index)) / 2:
            message = (
                f"{_found('runs', far, column)} The emulator bends to reach such values, and loses the "
                "detail of the rest. If those runs failed or diverged, empty their output cells. If not, "
                'give transform="log".'
            )
            findings[output] = Finding("poor-emulator", message)
    return findings


def _on_its_scale(fit: Fit, column: pd.Series) -> pd.Series:
    """Finds the gross outliers after any transform, and returns their physical values."""
    warp = WARPS[fit.spec.scale_of(str(column.name)).warp]
    return column[gross_outliers(pd.Series(warped(column.to_numpy(), warp.forward), column.index)).index]


def _width(fit: Fit, column: pd.Series) -> float:
    scale = fit.spec.scale_of(str(column.name))
    return scale.unscale_difference(scale.scale(float(column.max())) - scale.scale(float(column.min())))


def _unforeseen(far: pd.Series, expected: np.ndarray, column: pd.Series) -> pd.Series:
    return far[(far - expected).abs() > 0.75 * (far - column.median()).abs()]


def _found(table: str, far: pd.Series, column: pd.Series) -> str:
    rest = column.drop(far.index)
    there = f"{far.min():.7g}" if far.nunique() == 1 else span(far.min(), far.max())
    return (
        f"In the {table}, {list_rows(far.index)} disagree{'s' * (len(far) == 1)} with all the others: "
        f"{column.name} is {there} there, and {span(rest.min(), rest.max())} elsewhere."
    )
