"""Puts a design's answer in words."""

import re

import pandas as pd

from dcto_torch.design.performance import tolerance
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import STATISTICS, in_percent, sources
from dcto_torch.diagnostics.convergence import sampler_in_words
from dcto_torch.digits import percent, span, within
from dcto_torch.problem.goals import Goal, Limit, Target, describe
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.wording import basis
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.words import in_words

# More sentences than this would bury the decision. The table has every goal.
_MOST_GOALS_DESCRIBED = 6


def answer(record: DesignRecord) -> list[str]:
    """Returns the decision, and how sure it is."""
    spec, goals = record.calibration.fit.spec, record.design_spec.goals
    expected = dict.fromkeys(_expected(record, *each) for each in goals[:_MOST_GOALS_DESCRIBED])
    sure = [
        *expected,
        *worst_in_words(spec, record.design_spec, record.worst_settings),
        *(_yield(str(limit), row.dropna()) for limit, row in record.yields.iterrows()),
    ]
    paragraphs = [_recommendation(spec, record), " ".join(filter(None, sure))]
    if record.settings.method == "two-step":
        paragraphs += [
            "The two-step method takes the calibration as certain, so its intervals are too narrow."
        ]
    elif not _is_infeasible(record):
        paragraphs += [_whereabouts(spec, record)]
    return [*filter(None, paragraphs), *_edges(spec, record.recommended)]


def basis_of(record: DesignRecord) -> list[str]:
    """Returns what the design rests on."""
    return [" ".join([*basis(record.calibration.fit), *record.calibration.bias])]


def sampled_by(record: DesignRecord) -> list[str]:
    sampler = record.made and record.made.sampler
    return [f"The design was sampled by {sampler_in_words(sampler)}."] if sampler else []


def _is_infeasible(record: DesignRecord) -> bool:
    return any(finding.code == "infeasible" for finding in record.findings)


def _expected(record: DesignRecord, name: str, goal: Goal) -> str:
    """Says what the recommended design should give for one goal."""
    spec, row = record.calibration.fit.spec, record.expected.loc[name]
    is_alone = sum(own == name for own, _ in record.design_spec.goals) == 1
    if name in spec.design:
        return ""
    if isinstance(goal, Limit):
        if _is_infeasible(record) and not is_alone:
            return ""
        chance = percent(row["probability"]) if is_alone else f"at least {percent(goal.probability)}"
        whose = " for the average part" * (goal.share is None and bool(sources(spec, name)))
        return f"The probability that {name} stays {describe(goal)}{whose} is {chance}."
    low, high = row["lower"], row["upper"]
    value = within(row["mean"], high - low) + f" (90% interval {span(low, high)})" * bool(high > low)
    averaged = " on average over the settings" * (len(record.design_spec.settings(spec)) > 1)
    sentence = f"Expect {name} to be {value}{averaged}."
    if isinstance(goal, Target) and is_alone:
        near, chance = tolerance(spec, name, goal), percent(row["probability"])
        sentence += f" The probability that it is within {near:.2g} of its target is {chance}."
    return sentence


def _recommendation(spec: Specification, record: DesignRecord) -> str:
    """Words the design to build. One that breaks a limit is never called recommended."""
    design, codes = record.recommended, {finding.code for finding in record.findings}
    settings = in_words((_setting(spec, record.optimum, *item) for item in design.items()), most=200)
    if "infeasible" in codes:
        return f"No design keeps the limits: see the findings. The one that comes nearest has {settings}."
    sentences = [f"Recommended: {settings}."]
    if "extrapolation" in codes:
        sentences.append("This is an extrapolation: see the findings.")
    elif spec.measurements is not None:
        spans = spec.measurements[list(design)].agg(["min", "max"])
        if outside := [
            name
            for name, value in design.items()
            if not spec.variables[name].categories and not spans[name]["min"] <= value <= spans[name]["max"]
        ]:
            sentences.append(f"It lies a little outside the measurements in {in_words(outside)}.")
    if "target-unreachable" in codes:
        sentences.append("It misses a target: see the findings.")
    return " ".join(sentences)


def worst_in_words(spec: Specification, design_spec: DesignSpecification, worst: pd.DataFrame) -> list[str]:
    """Says where each limit is worst, or between what settings that moves with the design."""
    if worst.empty or len(design_spec.settings(spec)) == 1:
        return []
    sentences = []
    for limit, rows in worst.groupby("limit", sort=False):
        settings = [f"{name} = {_worst(spec, str(name), values)}" for name, values in rows.items()]
        sentences.append(f"For {limit}, the worst setting is {in_words(settings, len(settings))}.")
    return sentences


def _worst(spec: Specification, name: str, values: pd.Series) -> str:
    variable = spec.variables[name]
    if variable.categories is not None:
        return _settings(spec, name, values)
    ends = (within(end, (variable.high - variable.low) / 10) for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def _yield(limit: str, row: pd.Series) -> str:
    share, interval = in_percent(*row[STATISTICS])
    limit, costs = re.sub(r" for \S+% of parts", "", limit), row.drop(STATISTICS).sort_values(ascending=False)
    return (
        f"Of single parts, {share} are expected to have {limit} ({interval}). What takes most of the room "
        f"is {costs.index[0]}."
    )


def _whereabouts(spec: Specification, record: DesignRecord) -> str:
    ranges, optimum = [], record.optimum
    for name in optimum:
        if (categories := spec.variables[name].categories) is not None:
            shares = optimum[name].value_counts(normalize=True)
            likely = shares.index[: int((shares.cumsum() < 0.9).sum()) + 1]
            ranges.append(f"{name} at {' or '.join(categories[int(each)] for each in likely)}")
            continue
        low, high = (_value(spec, optimum, name, bound) for bound in optimum[name].quantile([0.05, 0.95]))
        ranges.append(f"{name} at {low}" if low == high else f"{name} between {low} and {high}")
    sentence = (
        f"The true optimum, which you would choose if nothing were uncertain, has {in_words(ranges)}, with "
        f"90% probability{' each' * (len(ranges) > 1)}."
    )
    is_held_back = any(
        not values.quantile(0.05) <= record.recommended[str(name)] <= values.quantile(0.95)
        and values.nunique() > 1
        for name, values in optimum.items()
    )
    margin = " The recommendation lies beyond that, to leave a margin on its limits."
    return sentence + margin * (is_held_back and bool(record.design_spec.limits))


def _edges(spec: Specification, design: dict[str, float]) -> list[str]:
    """Says where a bound that the user never chose has stopped the design."""
    stopped = [
        variable.name
        for variable in spec.select(spec.design)
        if spec.arguments["design"][variable.name] is None
        and design[variable.name] in (variable.low, variable.high)
    ]
    if not stopped:
        return []
    return [
        f"The data's span sets the range of {in_words(stopped)}. To set your own, write "
        f'design={{"{stopped[0]}": (low, high)}}.'
    ]


def key(spec: Specification, design_spec: DesignSpecification) -> str:
    """Says how to read the table of what to expect."""
    spans = [
        f"{name} = {_settings(spec, str(name), column)}"
        for name, column in design_spec.at.items()
        if len(column)
    ]
    several, own = (
        len(design_spec.settings(spec)) > 1,
        any(goal.at is not None for _, goal in design_spec.goals),
    )
    sentences = [f"The {'other ' * own}goals apply at {in_words(spans)}."] * bool(spans)
    if spans and design_spec.found is not None and any(goal.at is None for _, goal in design_spec.limits):
        sentences.append("Limits are judged over the whole range of the controls.")
    shown = f"each output's average over {'its settings' if own else 'these'}" if several else "each output"
    sentences.append(f"The table gives {shown}, with a 90% interval.")
    if design_spec.limits:
        where = " at the worst setting" * several
        sentences.append(
            f'A limit is judged by "worst": the output{where}, with a margin for the uncertainty.'
        )
        if any(goal.share is not None for _, goal in design_spec.limits):
            sentences.append("With a share, that is for the last of the parts that must keep it.")
    for name, goal in design_spec.goals:
        if isinstance(goal, Target):
            sentences.append(
                f"The goal for {name} counts as met within {tolerance(spec, name, goal):.2g} of its target."
            )
    return " ".join(sentences)


def _settings(spec: Specification, name: str, values: pd.Series) -> str:
    if (categories := spec.variables[name].categories) is not None:
        return " or ".join(categories[int(each)] for each in sorted(set(values)))
    return span(values.min(), values.max()) if values.nunique() > 1 else f"{values.min():.7g}"


def _setting(spec: Specification, optimum: pd.DataFrame, name: str, value: float) -> str:
    variable = spec.variables[name]
    if variable.categories is not None:
        return f"{name} = {variable.categories[int(value)]}"
    if variable.is_held:
        return f"{name} = {value:.7g} (held)"
    edge = {variable.low: " (the bottom of its range)", variable.high: " (the top of its range)"}
    return f"{name} = {_value(spec, optimum, name, value)}{edge.get(value, '')}"


def _value(spec: Specification, optimum: pd.DataFrame, name: str, value: float) -> str:
    """Formats a design variable to a hundredth of its range, and finer if the optimum is known that well."""
    variable, (low, high) = spec.variables[name], optimum[name].quantile([0.05, 0.95])
    width = variable.high - variable.low
    return within(value, width / 10, (high - low) * (high - low > 1e-6 * min(width, abs(value))))
