"""Guessing the role of each column from the runs and the measurements."""

import re
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.problem.units import stated_units
from dcto_torch.tables import Table

_COUNTER = re.compile(
    r"(run|case|sample|test|row|trial|job|sim)?[ _#]*(id|no\.?|nr\.?|number|index)?", re.IGNORECASE
)
_NOISE = re.compile(r"(?:(.+)[ _])?(?:sd|std|stdev|sigma|noise_sd)|(?:sd|std|sigma)[ _](.+)", re.IGNORECASE)
_TIME = re.compile(r"(t|time|date|(time)?step|days?|hours?|minutes?|seconds?)([ _(\[].*)?", re.IGNORECASE)
_REMARK = re.compile(r"(failure|status|notes?|comments?|remarks?|operator|user)_*", re.IGNORECASE)
_MOST_CATEGORIES = 20
_FEWEST_TIMES = 5
_MOST_ROWS = 2000


@dataclass
class Guess:
    """Columns by role, and for each column the reason. The role "ignored" is for those left out."""

    roles: dict[str, list[str]] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    noise_sd: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    logarithmic: list[str] = field(default_factory=list)

    def give(self, name: str, role: str, reason: str) -> None:
        self.roles.setdefault(role, []).append(name)
        self.reasons[name] = reason


def guess_roles(runs: Table, measurements: Table | None) -> Guess:
    guess = Guess()
    stated_units([runs, measurements], [name for name in runs.columns if runs.columns.count(name) == 1])
    frame = _number_columns(runs, measurements, guess)
    shared = [name for name in frame if measurements is None or measurements.has(name)]
    if not shared:
        where = "" if measurements is None else f" that {measurements.label} has too"
        raise InputError(
            f"{runs.label} has no column of numbers{where}. Give an output the same name in both."
        )
    if "series" not in guess.roles and (time := _time_column(frame, shared)):
        guess.give(time, "series", "it takes the same values in each run, and is named like time")
        frame, shared = frame.drop(columns=time), [name for name in shared if name != time]
    # A lone measurement cannot span any control.
    outputs = shared if measurements is not None and len(measurements) == 1 else _outputs(frame, shared)
    if len(outputs) == len(frame.columns):
        outputs = shared[-1:]
    for name in frame:
        guess.spans[name] = (float(frame[name].min()), float(frame[name].max()))
        if name not in outputs and _spans_decades(frame[name].dropna()):
            guess.logarithmic.append(name)
            guess.doubts.append(
                f'"{name}" is spread over decades, so it was given a log scale under [ranges].'
            )
        if name in outputs:
            guess.give(name, "outputs", "it seems to follow from the other columns of the runs")
        elif name not in shared:
            guess.give(name, "calibration", "only the runs have it")
        elif measurements is None:
            guess.give(name, "design", "it seems to be an input, and nothing was measured")
        else:
            guess.give(name, "controls", "both files have it, and it seems to be an input")
    if measurements is not None:
        _place_the_rest(measurements, runs, outputs, guess)
        guess.doubts += _doubts(frame, runs, measurements, guess)
    return guess


def _number_columns(runs: Table, measurements: Table | None, guess: Guess) -> pd.DataFrame:
    columns = {}
    for name in runs.columns:
        is_shared = measurements is not None and measurements.has(name)
        try:
            values = runs.times(name)
        except InputError:
            is_planned = runs.holds_names(name) and 1 < runs.texts(name).nunique() <= min(
                len(runs) / 3, _MOST_CATEGORIES
            )
            if is_planned and (measurements is None or is_shared) and not _REMARK.fullmatch(name):
                role = "design" if measurements is None else "controls"
                guess.give(name, role, "it holds a few names, which are taken as categories")
            else:
                guess.give(name, "ignored", _fault(runs, name))
            continue
        if values.isna().all():
            guess.give(name, "ignored", "it is empty")
        elif runs.holds_durations(name) or not pd.api.types.is_numeric_dtype(values):
            what = "times" if runs.holds_durations(name) else "dates"
            if is_shared and "series" not in guess.roles and 1 < values.nunique() <= len(values) / 3:
                guess.give(name, "series", f"it holds {what} that come round again in each run")
            else:
                guess.give(name, "ignored", f"it holds {what}")
        elif _COUNTER.fullmatch(name) and (values.dropna() % 1 == 0).all():
            guess.give(name, "ignored", "it numbers the runs")
        elif values.nunique() == 1 and not is_shared:
            guess.give(name, "ignored", "it has one value in every run")
        else:
            columns[name] = values
    return pd.DataFrame(columns)


def _time_column(frame: pd.DataFrame, shared: list[str]) -> str | None:
    """In a long table, each run is a stretch of rows over which time goes through the same values."""
    for name in shared if len(shared) > 1 else []:
        times, others = frame[name].to_numpy(), frame.drop(columns=name)
        count = len(np.unique(times))
        if _TIME.fullmatch(name) and _FEWEST_TIMES <= count <= len(times) / 3 and len(times) % count == 0:
            held = (others.groupby(np.arange(len(times)) // count).nunique() == 1).all()
            # A bare "T" is as likely to be a temperature on a grid, and a series must have inputs.
            if name != "T" and held.any() and (times.reshape(-1, count) == times[:count]).all():
                return name
    return None


def _doubts(frame: pd.DataFrame, runs: Table, measurements: Table, guess: Guess) -> list[str]:
    doubts = []
    if len(measurements) > len(runs) and not guess.roles.get("series"):
        doubts.append(f"{measurements.label} is the longer table. If it holds the runs, name it first.")
    unmatched = [name for name in guess.roles.get("ignored", []) if not runs.has(name)]
    # A constant is varied by plan, so one that follows from the other columns is more likely an output.
    complete = frame.dropna()
    for name in guess.roles.get("calibration", []):
        near = get_close_matches(name.casefold(), [each.casefold() for each in unmatched], n=1)
        follows = (
            not _is_spread_evenly(complete[name])
            and _explained(complete[name], complete.drop(columns=name)) > 0.8
        )
        if near or follows:
            others = ", ".join(f'"{each}"' for each in unmatched if not near or each.casefold() == near[0])
            seen = "has a near namesake" if near else "follows from the other columns, as an output does"
            advice = f" If it was measured under another name ({others}), make the names agree." * bool(
                others
            )
            doubts.append(f'"{name}" was taken for a calibration parameter, but it {seen}.{advice}')
    return doubts


def _fault(runs: Table, name: str) -> str:
    try:
        runs.numbers([name])
    except InputError as error:
        return f"it is not all numbers ({str(error).partition('. ')[0]})"
    return "it is not all numbers"


def _outputs(frame: pd.DataFrame, shared: list[str]) -> list[str]:
    """Outputs stand at one end of a table, and follow from the columns before them as inputs do not."""
    complete = frame.dropna()
    sample = complete.iloc[:: max(1, len(complete) // _MOST_ROWS)]
    order = list(frame.columns)
    if len(sample) < 3:
        return shared[-1:]
    if order[0] in shared and (order[-1] not in shared or _is_spread_evenly(sample[order[-1]])):
        is_reversed = not _is_spread_evenly(sample[order[0]])
        order = order[::-1] if is_reversed else order
    last, *others = (name for name in reversed(order) if name in shared)
    outputs = [last]
    for name in others:
        if _explained(sample[name], sample[order[: order.index(name)]]) < 0.5:
            break
        outputs.append(name)
    return outputs


def _is_spread_evenly(values: pd.Series) -> bool:
    """Whether a column looks planned: a few levels, or a uniform spread of it or of its logarithm."""
    levels = np.unique(np.log(values) if _spans_decades(values) else values)
    if len(levels) <= max(2, len(values) / 4):
        return True
    fractions = (levels - levels[0]) / (levels[-1] - levels[0])
    return bool(np.abs(fractions - np.linspace(0, 1, len(levels))).max() < 1.2 / np.sqrt(len(levels)))


def _spans_decades(values: pd.Series) -> bool:
    """Even runs often come near zero by chance, but do not crowd there."""
    return bool(
        0 < 100 * values.min() <= values.max()
        and values.median() < 0.15 * values.max()
        and values.nunique() > 3
    )


def _explained(values: pd.Series, others: pd.DataFrame) -> float:
    """The adjusted R² of an additive cubic fit, on ranks so that an outlier cannot decide it."""
    ranks, target = others.rank(pct=True).to_numpy() - 0.5, values.rank(pct=True).to_numpy()
    degree = 3 if len(target) > 6 * ranks.shape[1] else 1
    basis = np.column_stack([np.ones(len(target)), *(ranks**power for power in range(1, degree + 1))])
    freedom = len(target) - basis.shape[1]
    if freedom < 3 or target.var() == 0:
        return 0.0
    residuals = target - basis @ np.linalg.lstsq(basis, target, rcond=None)[0]
    return float(1 - (residuals @ residuals / freedom) / target.var(ddof=1))


def _place_the_rest(measurements: Table, runs: Table, outputs: list[str], guess: Guess) -> None:
    for name in dict.fromkeys(measurements.columns):
        if runs.has(name):
            continue
        match = _NOISE.fullmatch(name)
        stem = (match[1] or match[2] or "").casefold() if match else None
        meant = [each for each in outputs if stem == each.casefold() or (stem == "" and len(outputs) == 1)]
        if meant and meant[0] not in guess.noise_sd:
            guess.noise_sd[meant[0]] = name
            guess.give(name, "noise_sd", f'it is named like the standard deviation of "{meant[0]}"')
        else:
            guess.give(name, "ignored", "only the measurements have it")
