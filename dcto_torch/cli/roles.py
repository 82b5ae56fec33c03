"""Guesses the role of each column from the runs and the measurements."""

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
# A column with more names than this is more likely labels or remarks than a planned factor.
_MOST_CATEGORIES = 20
# Fewer values that come round again look like the levels of a grid, and not like a series.
_FEWEST_TIMES = 5
# The kernel regression inverts a matrix of this size for every column, and a guess should be quick.
_MOST_ROWS = 300
# Shares of a column's variance. An input that was varied by plan scores about 0, and a smooth output near 1.
_PARTLY_EXPLAINED, _EXPLAINED = 0.5, 0.8


@dataclass
class Guess:
    """Holds the columns by role, and for each column the reason.

    The role "ignored" is for those left out.
    """

    roles: dict[str, list[str]] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    noise_sd: dict[str, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    logarithmic: list[str] = field(default_factory=list)

    def give(self, name: str, role: str, reason: str) -> None:
        self.roles.setdefault(role, []).append(name)
        self.reasons[name] = reason


def guess_roles(runs: Table, measurements: Table | None) -> Guess:
    guess = Guess()
    names, measured = (
        [name for name in runs.columns if runs.columns.count(name) == 1],
        _measured(runs, measurements),
    )
    stated_units({"runs": runs, "measurements": measurements}, names, set(names) - measured)
    frame = _number_columns(runs, measurements, guess)
    shared = [name for name in frame if name in measured]
    if not shared:
        where = "" if measurements is None else f" that {measurements.label} has too"
        raise InputError(f"{runs.label} has no column of numbers{where}. Give an output one name in both.")
    if "series" not in guess.roles and (time := _time_column(frame, shared)):
        guess.give(time, "series", "it takes the same values in each run, and is named like time")
        frame, shared = frame.drop(columns=time), [name for name in shared if name != time]
    # A lone measurement cannot span any control.
    outputs = shared if measurements is not None and len(measurements) == 1 else _outputs(frame, shared)
    if len(outputs) == len(frame.columns):
        outputs = shared[-1:]
    unmeasured = _unmeasured_outputs(frame, shared, outputs)
    for name in frame:
        guess.spans[name] = (float(frame[name].min()), float(frame[name].max()))
        if name not in outputs + unmeasured and _spans_decades(frame[name].dropna()):
            guess.logarithmic.append(name)
            guess.cautions.append(f'"{name}" is spread over decades, so it has a log scale under [ranges].')
        if name in outputs:
            guess.give(name, "outputs", "it seems to follow from the other columns of the runs")
        elif name in unmeasured:
            guess.give(name, "outputs", "it follows from the other columns of the runs, and was not measured")
        elif name not in shared:
            guess.give(name, "calibration", "only the runs have it")
        elif measurements is None:
            guess.give(name, "design", "it seems to be an input, and nothing was measured")
        else:
            guess.give(name, "controls", "both files have it, and it seems to be an input")
    if measurements is not None:
        _place_the_rest(measurements, runs, outputs, guess)
        guess.cautions += _cautions(runs, measurements, guess)
    return guess


def _measured(runs: Table, measurements: Table | None) -> set[str]:
    """Returns the columns of the runs that are measured too. Where the runs have "a" and "A", case counts."""
    if measurements is None:
        return set(runs.columns)
    headers = {name: measurements.header_of(name) for name in filter(measurements.has, runs.columns)}
    return {name for name, header in headers.items() if header == name or header not in runs.columns}


def _number_columns(runs: Table, measurements: Table | None, guess: Guess) -> pd.DataFrame:
    columns = {}
    for name in runs.columns:
        is_shared = measurements is not None and measurements.has(name)
        try:
            values = runs.times(name)
        except InputError:
            most = min(len(runs) / 3, _MOST_CATEGORIES)
            is_planned = runs.holds_names(name) and 1 < runs.texts(name).nunique() <= most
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
    """Finds the column of times in a long table, if there is one.

    In a long table, each run is a stretch of rows over which time goes through the same values.
    """
    for name in shared if len(shared) > 1 else []:
        times, others = frame[name].to_numpy(), frame.drop(columns=name)
        count = len(np.unique(times))
        if _TIME.fullmatch(name) and _FEWEST_TIMES <= count <= len(times) / 3 and len(times) % count == 0:
            held = (others.groupby(np.arange(len(times)) // count).nunique() == 1).all()
            # A bare "T" is as likely to be a temperature on a grid, and a series must have inputs.
            if name != "T" and held.any() and (times.reshape(-1, count) == times[:count]).all():
                return name
    return None


def _cautions(runs: Table, measurements: Table, guess: Guess) -> list[str]:
    cautions = []
    if len(measurements) > len(runs) and not guess.roles.get("series"):
        cautions.append(f"{measurements.label} is the longer table. If it holds the runs, name it first.")
    unmatched = {name.casefold(): name for name in guess.roles.get("ignored", []) if not runs.has(name)}
    for name in guess.roles.get("calibration", []) + guess.roles["outputs"]:
        if not measurements.has(name) and (near := get_close_matches(name.casefold(), unmatched, n=1)):
            other = unmatched[near[0]]
            cautions.append(
                f'Only the runs have "{name}". If it was measured as "{other}", make the names agree.'
            )
    return cautions


def _fault(runs: Table, name: str) -> str:
    try:
        runs.numbers([name])
    except InputError as error:
        return f"it is not all numbers ({str(error).partition('. ')[0]})"
    return "it is not all numbers"


def _outputs(frame: pd.DataFrame, shared: list[str]) -> list[str]:
    """Guesses which of the `shared` columns are outputs.

    Outputs stand at one end of a table, and follow from the columns before them as inputs do not.
    """
    sample = frame.dropna()
    order = list(frame.columns)
    first, final = (
        (_unevenness(sample[name]), _explained(sample[name], sample.drop(columns=name)))
        for name in (shared[0], shared[-1])
    )
    if final[0] < min(first[0], 1) and (first[0] > 1 or first[1] > final[1]):
        order.reverse()
    last, *others = (name for name in reversed(order) if name in shared)
    outputs = [last]
    for name in others:
        if _explained(sample[name], sample[order[: order.index(name)]]) < _PARTLY_EXPLAINED:
            break
        outputs.append(name)
    return outputs


def _unmeasured_outputs(frame: pd.DataFrame, shared: list[str], outputs: list[str]) -> list[str]:
    """Finds the columns that only the runs have and that were not varied by plan, as a constant is."""
    sample, order, found = frame.dropna(), list(frame.columns), list[str]()
    if shared[-1] not in outputs or order[0] in outputs:
        order.reverse()
    among = order[min(map(order.index, outputs)) :]
    own = {name: _unevenness(sample[name]) for name in reversed(order) if name not in shared}
    planned = max((own[name] for name in own if name not in among), default=np.inf)
    # An output explains a constant as well as the reverse, so the likeliest output is set aside first.
    beside = order[-len(among) - 1 :]
    for name in sorted(own, key=lambda name: (name not in among, -own[name] * (1 + (name in beside)))):
        share = _explained(sample[name], sample.drop(columns=[name, *outputs, *found]))
        # One that is too rough to explain still stands apart from the constants, and is less even than they.
        stands_apart = name in among and (share > _PARTLY_EXPLAINED or own[name] > 2 * planned > 0)
        if share > _EXPLAINED or stands_apart:
            found.append(name)
    return found


def _unevenness(values: pd.Series) -> float:
    """Scores how far a column is from uniform, by a scaled Kolmogorov-Smirnov distance.

    It is below 1 if the column looks planned: a few levels, or a uniform spread of it or of its logarithm.
    """
    levels = np.unique(np.log(values) if _spans_decades(values) else values)
    if len(levels) <= max(2, len(values) / 4):
        return 0.0
    fractions = (levels - levels[0]) / (levels[-1] - levels[0])
    return float(np.abs(fractions - np.linspace(0, 1, len(levels))).max() * np.sqrt(len(levels)) / 1.2)


def _spans_decades(values: pd.Series) -> bool:
    """True if the values seem to be spread evenly in their logarithm.

    Even runs often come near zero by chance, but do not crowd there.
    """
    low, high = values.min(), values.max()
    return bool(0 < 100 * low <= high and values.median() < 0.15 * high and values.nunique() > 3)


def _explained(values: pd.Series, others: pd.DataFrame) -> float:
    """Returns the leave-one-out R² of a kernel regression, on ranks so that an outlier cannot decide it."""
    rows = np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS]
    ranks, target = others.rank(pct=True).to_numpy()[rows], values.rank(pct=True).to_numpy()[rows]
    if len(target) < ranks.shape[1] + 4 or not ranks.size or target.var() == 0:
        return 0.0
    distances, errors = np.square(ranks[:, None] - ranks).sum(-1), []
    for length in (0.25, 0.5, 1, 2, 4, 8):
        inverse = np.linalg.inv(np.exp(-distances / (2 * length**2)) + 1 + 1e-3 * np.eye(len(target)))
        errors.append(np.mean((inverse @ target / inverse.diagonal()) ** 2))
    return float(1 - min(errors) / target.var())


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
