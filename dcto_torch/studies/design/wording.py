"""A design's answer in words."""

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.problem.goals import Extreme, Limit
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.design.outlook import tolerance
from dcto_torch.studies.draws import in_words


def recommendation(problem: Problem, design: dict[str, float], findings: list[Finding]) -> str:
    """A design that breaks a limit is never called recommended."""
    settings = in_words((_setting(problem, *item) for item in design.items()), most=200)
    codes = {finding.code for finding in findings}
    if "infeasible" in codes:
        return f"No design keeps the limits: see the findings. The one that comes nearest has {settings}."
    sentences = [f"Recommended: {settings}."]
    if "extrapolation" in codes:
        sentences.append("This is an extrapolation: see the findings.")
    elif problem.measurements is not None:
        spans = problem.measurements[list(design)].agg(["min", "max"])
        if outside := [
            name for name, value in design.items() if not spans[name]["min"] <= value <= spans[name]["max"]
        ]:
            sentences.append(f"It lies a little outside the measurements in {in_words(outside)}.")
    if "target-unreachable" in codes:
        sentences.append("It misses a target: see the findings.")
    return " ".join(sentences)


def whereabouts(optimum: pd.DataFrame) -> str:
    ranges = []
    for name in optimum:
        low, high = (f"{bound:.4g}" for bound in optimum[name].quantile([0.05, 0.95]))
        ranges.append(f"{name} at {low}" if low == high else f"{name} between {low} and {high}")
    return f"The true optimum has {in_words(ranges)}, with 90% probability{' each' * (len(ranges) > 1)}."


def edges(problem: Problem, design: dict[str, float]) -> list[str]:
    """A bound that the user never chose should not stop the design without their knowing."""
    stopped = [
        variable.name
        for variable in problem._select(problem.design)
        if problem._arguments["design"][variable.name] is None
        and design[variable.name] in (variable.low, variable.high)
    ]
    if not stopped:
        return []
    return [
        f"The data's span sets the range of {in_words(stopped)}. To set your own, write "
        f'design={{"{stopped[0]}": (low, high)}}.'
    ]


def key(problem: Problem, brief: Brief) -> str:
    """How to read the table of what to expect."""
    spans = [
        f"{name} = {low:.4g}" + f" to {high:.4g}" * (low < high)
        for name, low, high in zip(brief.at, brief.at.min().tolist(), brief.at.max().tolist(), strict=True)
    ]
    several = len(brief.at) > 1
    sentences = [f"The goals apply at {in_words(spans)}."] * bool(spans)
    shown = "each output's average over these" if several else "each output"
    sentences.append(f"The table gives {shown}, with a 90% interval.")
    if limited := any(isinstance(goal, Limit) for _, goal in brief.goals):
        where = " at the worst setting" * several
        sentences.append(f'A limit is judged by "worst": the output{where}, plus a margin for the doubt.')
    for name, goal in brief.goals:
        if not isinstance(goal, Limit):
            mark = "its value at the true optimum" if isinstance(goal, Extreme) else "its target"
            near = tolerance(problem, name, goal)
            sentences.append(f"The goal for {name} counts as met within {near:.2g} of {mark}.")
    if limited and any(isinstance(goal, Extreme) for _, goal in brief.goals):
        sentences.append("A limit's margin may keep the design off that optimum, and make this unlikely.")
    return " ".join(sentences)


def _setting(problem: Problem, name: str, value: float) -> str:
    variable = problem._variables[name]
    edge = {variable.low: " (the bottom of its range)", variable.high: " (the top of its range)"}
    return f"{name} = {value:.4g}{edge.get(value, '')}"
