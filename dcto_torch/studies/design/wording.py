"""Puts a design's answer in words."""

import pandas as pd

from dcto_torch.design.performance import tolerance
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import STATISTICS, in_percent
from dcto_torch.diagnostics.convergence import sampler_in_words
from dcto_torch.digits import span, within
from dcto_torch.problem.goals import Extreme, Limit
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.wording import basis
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.words import in_words


def answer(record: DesignRecord) -> list[str]:
    spec = record.calibration.fit.spec
    headline = [_recommendation(spec, record)]
    if record.settings.method == "two-step":
        headline += ["The two-step method takes the calibration as certain, so its intervals are too narrow."]
    elif all(finding.code != "infeasible" for finding in record.findings):
        headline += [_whereabouts(spec, record.optimum)]
    (rests_on,) = basis(record.calibration.fit)
    if record.made is not None and record.made.sampler is not None:
        rests_on += f" The design was sampled by {sampler_in_words(record.made.sampler)}."
    edges = _edges(spec, record.recommended)
    return [
        " ".join(headline),
        *edges,
        *(worst_in_words(spec, record.design_spec, record.worst_settings)),
        *(_yield(str(limit), row.dropna()) for limit, row in record.yields.iterrows()),
        *[" ".join(record.calibration.bias)] * bool(record.calibration.bias),
        rests_on,
        _key(spec, record.design_spec),
    ]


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
    costs = row.drop(STATISTICS).sort_values(ascending=False)
    sizes = in_words(f"{source} {cost:.2g}" for source, cost in costs.items())
    return (
        f"For {limit}, the yield is {share} ({interval}). The margin goes mostly to {costs.index[0]}. In the "
        f"limit's units, each costs: {sizes}."
    )


def _whereabouts(spec: Specification, optimum: pd.DataFrame) -> str:
    ranges = []
    for name in optimum:
        if (categories := spec.variables[name].categories) is not None:
            shares = optimum[name].value_counts(normalize=True)
            likely = shares.index[: int((shares.cumsum() < 0.9).sum()) + 1]
            ranges.append(f"{name} at {' or '.join(categories[int(each)] for each in likely)}")
            continue
        low, high = (_value(spec, optimum, name, bound) for bound in optimum[name].quantile([0.05, 0.95]))
        ranges.append(f"{name} at {low}" if low == high else f"{name} between {low} and {high}")
    return f"The true optimum has {in_words(ranges)}, with 90% probability{' each' * (len(ranges) > 1)}."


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


def _key(spec: Specification, design_spec: DesignSpecification) -> str:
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
    if limited := any(isinstance(goal, Limit) for _, goal in design_spec.goals):
        where = " at the worst setting" * several
        sentences.append(
            f'A limit is judged by "worst": the output{where}, plus a margin for the uncertainty.'
        )
        if any(goal.share is not None for _, goal in design_spec.limits):
            sentences.append("With a share, that is for the last of the parts that must keep it.")
    for name, goal in design_spec.goals:
        if not isinstance(goal, Limit):
            mark = "its value at the true optimum" if isinstance(goal, Extreme) else "its target"
            near = tolerance(spec, name, goal)
            sentences.append(f"The goal for {name} counts as met within {near:.2g} of {mark}.")
    if limited and any(isinstance(goal, Extreme) for _, goal in design_spec.goals):
        sentences.append("A limit's margin may keep the design off that optimum, and make this unlikely.")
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
