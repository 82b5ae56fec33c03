"""Ranges, priors and constraints in a study file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from dcto_torch.cli.study.entry import (
    Check,
    Entry,
    by_name,
    interval,
    names,
    number,
    numbers,
    one_of,
    positive,
)
from dcto_torch.cli.study.recipe import Prior, Recipe
from dcto_torch.errors import suggestion

_FAMILIES: dict[str, tuple[dict[str, Check], Callable[..., Prior]]] = {
    "normal": (
        {"mean": number, "sd": positive},
        lambda mean, sd: Prior("Normal", {"loc": mean, "scale": sd}),
    ),
    "lognormal": (
        {"median": positive, "log_sd": positive},
        lambda median, log_sd: Prior("LogNormal", {"loc": math.log(median), "scale": log_sd}),
    ),
    "halfnormal": ({"scale": positive}, lambda scale: Prior("HalfNormal", {"scale": scale})),
    "gamma": (
        {"shape": positive, "rate": positive},
        lambda shape, rate: Prior("Gamma", {"concentration": shape, "rate": rate}),
    ),
    "beta": (
        {"a": positive, "b": positive},
        lambda a, b: Prior("Beta", {"concentration1": a, "concentration0": b}),
    ),
}


def prior(entry: Entry) -> Prior:
    """From `{ prior = "normal", mean = 0, sd = 1 }`."""
    family = one_of(*_FAMILIES)(dict(entry.children())["prior"])
    checks, make = _FAMILIES[family]
    given = entry.fields({"prior": one_of(family), **checks}, required=checks)
    return make(**{name: given[name] for name in checks})


def variable_range(entry: Entry, role: str, sites: list[str]) -> Any:
    """The range or prior of a variable in `role`. `sites` are the controls and the design variables."""
    if isinstance(entry.value, list):
        return interval(entry)
    if not isinstance(entry.value, dict):
        entry.expected('[low, high], or a table such as { prior = "normal", mean = 0, sd = 1 }')
    if "over" in entry.value:
        return _varying(entry, role, sites)
    if "prior" in entry.value:
        return prior(entry)
    given = entry.fields(
        {"range": interval, "choice": numbers, "integer": interval, "prior": prior, "over": names}
    )
    if len(given) != 1:
        entry.refuse('needs exactly one of "range", "prior", "choice" and "integer".')
    ((form, values),) = given.items()
    if form == "range":
        return values
    if role != "design":
        entry.refuse(f'has "{form}", which is only for a design variable. Give [low, high].')
    if form == "choice":
        return Recipe("Choice", {"values": values})
    if not all(end.is_integer() for end in values):
        entry.refuse("needs whole numbers for its bounds.")
    return Recipe("Integer", {"low": int(values[0]), "high": int(values[1])})


def _varying(entry: Entry, role: str, sites: list[str]) -> Recipe:
    if role != "calibration":
        entry.refuse('has "over", which is only for a calibration parameter.')
    checks: dict[str, Check] = {"over": names, "lengthscale": positive}
    rest = {key: value for key, value in entry.value.items() if key not in checks}
    given = replace(entry, value={key: entry.value[key] for key in entry.value if key in checks}).fields(
        checks
    )
    if not given["over"]:
        entry.refuse('needs a control or a design variable in "over".')
    for name in given["over"]:
        if name not in sites:
            entry.refuse(f'varies over "{name}", not a control or design variable. {suggestion(name, sites)}')
    at_one_site = variable_range(replace(entry, value=rest), role, sites) if rest else None
    return Recipe("Varying", {"prior": at_one_site, **given})


def constraints(entry: Entry, design: list[str]) -> list[Recipe]:
    checks: Mapping[str, Check] = {
        "weights": by_name(number, design, "design variable"),
        "low": number,
        "high": number,
    }
    recipes = []
    for each in entry.items():
        given = each.fields(checks, required=["weights"])
        if (
            len(given) < 2
            or not given["weights"]
            or given.get("low", -math.inf) >= given.get("high", math.inf)
        ):
            each.refuse('needs weights, and "low", "high" or both, with low below high.')
        recipes.append(Recipe("Linear", given))
    return recipes
