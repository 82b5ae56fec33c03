"""Checks whether an answer leans on a region with no data."""

import numpy as np
import pandas as pd
import torch

from dcto_torch.diagnostics.constants import scalar_constants
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.digits import number, span
from dcto_torch.findings import Finding
from dcto_torch.gp.coverage import gaps, unseen_interactions
from dcto_torch.problem import gauges
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.words import in_words

# As a share of the span. Random runs stop a little short of their ranges, and a GP holds up that far out.
_MARGIN = 0.05
# The same, for the measurements. A bias changes slowly.
_WELL = 0.25
_CPU = torch.device("cpu")


def calibration_extrapolates(subject: CalibrationSubject) -> list[Finding]:
    """Finds that the measurements, or the posterior of the constants, lie outside the runs."""
    spec, constants, findings = subject.spec, scalar_constants(subject.spec), []
    if spec.measurements is not None:
        findings += beyond_runs(spec, spec.measurements[list(spec.sites)], "The measurements lie")
        findings += _controls_never_measured(spec)
    draws = subject.fit.draws.frame()[[variable.name for variable in constants]]
    for variable in (each for each in constants if each.periodic is not None):
        draws[variable.name] = variable.low + (draws[variable.name] - variable.low) % (
            variable.high - variable.low
        )
    findings += beyond_runs(spec, draws.quantile([0.1, 0.9]), "Much of the posterior lies", jointly=False)
    if findings or draws.empty or spec.measurements is None:
        return findings
    # The draw nearest to the medians, since with several modes or a ridge the medians may belong to none.
    typical = draws.iloc[(draws.rank(pct=True) - 0.5).abs().max(axis=1).argmin()]
    at = spec.measurements[list(spec.sites)].assign(**typical)
    return beyond_runs(spec, at, "The measurements, at the estimated constants, lie")


def beyond(spec: Specification, points: pd.DataFrame, data: pd.DataFrame, margin: float) -> pd.DataFrame:
    """Marks the `points` outside the span of `data`, by more than `margin` of it and its rows' usual gap.

    That is on each input's own scale. A category lies outside if the data never have it.
    """
    outside = {}
    for name, values in points.items():
        known, scale = data[name], spec.scale_of(str(name))
        if spec.variables[str(name)].categories is not None:
            outside[name] = ~values.isin(known)
            continue
        scaled, (low, high) = (
            scale.scale(values.to_numpy(float)),
            scale.scale(known.agg(["min", "max"]).to_numpy(float)),
        )
        slack = (high - low) * max(margin, min(2 / len(data), 0.15)) + 1e-9 * abs(high - scale.zero)
        outside[name] = (scaled < low - slack) | (scaled > high + slack)
    return pd.DataFrame(outside, points.index, dtype=bool)


def beyond_runs(spec: Specification, points: pd.DataFrame, what: str, jointly: bool = True) -> list[Finding]:
    """Finds that some `points` lie outside the runs, or in a gap between them.

    `points` has columns named for inputs, and `what` says what they are. Unless they are judged `jointly`,
    the values in one row need not belong together.
    """
    if (runs := spec.simulated_at) is None:
        return _beyond_ranges(spec, points, what)
    points = points.drop(columns=list(spec.unsimulated), errors="ignore")
    outside = beyond(spec, points, runs, _MARGIN).any()
    if spec.series in points and spec.model is None:
        # Past its times a series is held at its last value, with no added variance, so there is no margin.
        first, last = runs[spec.series].agg(["min", "max"])
        rounding = 1e-6 * (last - first)
        outside[spec.series] = not points[spec.series].between(first - rounding, last + rounding).all()
    if spec.fields is not None and set(spec.field) <= set(points):
        outside[list(spec.field)] = False
        if len(out := points[gauges.outside(spec.fields.space, points[list(spec.field)])]):
            where = ", ".join(f"{name} = {out[name].iloc[0]:g}" for name in spec.field)
            message = (
                f"{what} outside the mesh of the runs, as at {where}. The simulator says nothing there, and "
                "the value at the mesh's edge stands in for it."
            )
            return [Finding("extrapolation", message)]
    if not outside.any():
        return _between_runs(spec, points, runs, what) if jointly else []
    points, runs = spec.reading.named(points), spec.reading.named(runs)
    details = [_reaching(points[name], runs[name], "the runs") for name in outside.index[outside]]
    message = (
        f"{what} outside the simulator's runs in {in_words(details)}. There the emulator is guessing, and "
        "its own error estimate may be too small. Add runs that cover it, or narrow the range."
    )
    return [Finding("extrapolation", message)]


def beyond_measurements(spec: Specification, designs: pd.DataFrame, what: str) -> list[Finding]:
    """Finds that some `designs` lie well outside the measurements."""
    if (
        spec.measurements is None
        or not (outside := beyond(spec, designs, spec.measurements, _WELL).any()).any()
    ):
        return []
    message = (
        f"{what} well outside the measurements in {in_words(outside.index[outside])}. Nothing has checked "
        "the simulator there, so its bias is a guess. Measure near this design before relying on it."
    )
    return [Finding("extrapolation", message)]


def _between_runs(spec: Specification, points: pd.DataFrame, runs: pd.DataFrame, what: str) -> list[Finding]:
    """Finds points within the span of every input, but in a combination that the runs never had."""
    names = [name for name in spec.run_inputs if name in points and runs[name].nunique() > 1]
    if len(names) < 2 or points.empty:
        return []
    known, asked = (
        spec.input_tensor(each.drop_duplicates(names), names, _CPU).numpy() for each in (runs, points)
    )
    low, high, owners = known.min(0), known.max(0), spec.scaling_of(names).owners
    known, asked = ((each - low) / np.where(high > low, high - low, 1.0) for each in (known, asked))
    unseen = (each[:2] for each in unseen_interactions(known, owners) if abs(each(asked)).max() > _MARGIN)
    if (columns := next(unseen, None) or next(gaps(known, asked, owners), None)) is None:
        return []
    inputs = in_words(dict.fromkeys(names[owners[column]] for column in columns))
    message = (
        f"{what} far from the simulator's runs in {inputs} taken together, though within the span of each. "
        "There the emulator is guessing how they interact. Add runs that vary them at once, as simulate does."
    )
    return [Finding("extrapolation", message)]


def _controls_never_measured(spec: Specification) -> list[Finding]:
    """Finds controls whose measurements all lie outside their range, most often by a slip of units."""
    assert spec.measurements is not None
    findings = []
    for variable in spec.select(
        [name for name in spec.controls if name not in (spec.series, RECORD, *spec.reading.categories)]
    ):
        values, slack = spec.measurements[variable.name], _MARGIN * (variable.high - variable.low)
        if values.max() < variable.low - slack or values.min() > variable.high + slack:
            message = (
                f"The measurements have {variable.name} from {span(values.min(), values.max())}, all "
                f"outside its range of {span(variable.low, variable.high)}. Nothing has checked the "
                "simulator within that range. Check the units."
            )
            findings.append(Finding("extrapolation", message))
    return findings


def _beyond_ranges(spec: Specification, points: pd.DataFrame, what: str) -> list[Finding]:
    """Finds points outside both the ranges and the measurements.

    A function can be called anywhere, but the prior of its bias was scaled to the stated ranges.
    """
    if spec.measurements is None or not spec.biased:
        return []
    details = []
    for variable in spec.select([name for name in spec.sites if name in points and name != RECORD]):
        known, values = (
            each[each != spec.steady] for each in (spec.measurements[variable.name], points[variable.name])
        )
        low, high = min(variable.low, known.min()), max(variable.high, known.max())
        slack = _MARGIN * (high - low) + 1e-9 * abs(high)
        if not values.between(low - slack, high + slack).all():
            details.append(_reaching(values, pd.Series([low, high]), "they"))
    if not details:
        return []
    message = (
        f"{what} outside the ranges and the measurements in {in_words(details)}. The simulator's bias there "
        "is unknown, and may be larger than the intervals allow. Measure there."
    )
    return [Finding("extrapolation", message)]


def _reaching(points: pd.Series, data: pd.Series, what: str) -> str:
    if not pd.api.types.is_numeric_dtype(points):
        return f"{points.name} ({what} have no {in_words(sorted(set(points) - set(data)))})"
    low, high = data.min(), data.max()
    farthest = float(points.iloc[(points - (low + high) / 2).abs().argmax()])
    return f"{points.name} (reaching {number(farthest, low, high)}, where {what} span {span(low, high)})"
