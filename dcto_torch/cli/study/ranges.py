"""Reads the ranges, priors and constraints of a study file."""

import math
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.linalg import eigvalsh

from dcto_torch.cli.study.entry import (
    Check,
    Entry,
    by_name,
    flag,
    interval,
    matrix,
    names,
    not_negative,
    number,
    numbers,
    one_of,
    positive,
)
from dcto_torch.cli.study.recipe import Prior, Recipe, SciPyRecipe
from dcto_torch.errors import suggestion

# For each family: its name in torch, and torch's name for each of its keys.
_FAMILIES = {
    "normal": ("Normal", {"mean": "loc", "sd": "scale"}),
    "lognormal": ("LogNormal", {"median": "loc", "log_sd": "scale"}),
    "halfnormal": ("HalfNormal", {"scale": "scale"}),
    "gamma": ("Gamma", {"shape": "concentration", "rate": "rate"}),
    "beta": ("Beta", {"a": "concentration1", "b": "concentration0"}),
}


def prior(entry: Entry) -> Recipe:
    """Reads `{ prior = "normal", mean = 0, sd = 1 }`, which may be cut off at a `low` or a `high`."""
    family = one_of(*_FAMILIES)(dict(entry.children())["prior"])
    name, keys = _FAMILIES[family]
    checks = {key: number if key == "mean" else positive for key in keys}
    cuts = dict.fromkeys(("low", "high"), number) if family == "normal" else {}
    given = entry.fields({"prior": one_of(family), **checks, **cuts}, required=keys)
    if not set(cuts) & set(given):
        return Prior(
            name, {keys[key]: math.log(given[key]) if key == "median" else given[key] for key in keys}
        )
    low, high, mean, sd = given.get("low", -math.inf), given.get("high", math.inf), given["mean"], given["sd"]
    if low >= high:
        entry.refuse('needs "low" below "high".')
    return SciPyRecipe(
        "truncnorm", {"a": (low - mean) / sd, "b": (high - mean) / sd, "loc": mean, "scale": sd}
    )


def joint_priors(entry: Entry, calibration: list[str]) -> dict[tuple[str, ...], Prior]:
    """Reads the `[[joint]]` sections, each with `names`, their `mean` and their `covariance`."""
    checks: dict[str, Check] = {"names": names, "mean": numbers, "covariance": matrix}
    priors = {}
    for each in entry.items():
        listed, mean, covariance = itemgetter(*checks)(each.fields(checks, required=checks))
        for name in (name for name in listed if name not in calibration):
            each.refuse(f'names "{name}", not a calibration parameter. {suggestion(name, calibration)}')
        if not len(listed) == len(mean) == len(covariance):
            each.refuse("needs a mean, and a row of the covariance, for each of its names.")
        if not np.allclose(covariance, np.transpose(covariance), atol=0) or min(eigvalsh(covariance)) <= 0:
            each.refuse("needs a covariance that is symmetric and positive definite.")
        priors[tuple(listed)] = Prior("MultivariateNormal", {"loc": mean, "covariance_matrix": covariance})
    return priors


def variable_range(entry: Entry, role: str, sites: list[str]) -> Any:
    """Reads the range or prior of a variable in `role`. `sites` are the controls and the design variables."""
    if type(entry.value) in (int, float):
        return number(entry)
    if isinstance(entry.value, list):
        return number(entry.items()[0]) if entry.value[:1] * 2 == entry.value != [] else interval(entry)
    if not isinstance(entry.value, dict):
        entry.expected('[low, high], one number, or a table such as { prior = "normal", mean = 0, sd = 1 }')
    if "per_group" in entry.value or "spread" in entry.value:
        return _per_group(entry, role, sites)
    if "over" in entry.value:
        return _varying(entry, role, sites)
    if "prior" in entry.value:
        return prior(entry)
    forms: dict[str, Check] = {"range": interval, "log": interval, "choice": _choices, "integer": interval}
    # The last two are listed for the advice on a misspelt key.
    given = entry.fields(forms | {"prior": prior, "over": names})
    if len(given) != 1:
        entry.refuse('needs exactly one of "range", "log", "prior", "choice" and "integer".')
    ((form, values),) = given.items()
    if form == "range":
        return values
    if form == "log":
        if values[0] <= 0:
            entry.refuse("is on a log scale, so both its ends must be above 0.")
        return Recipe("Log", {"low": values[0], "high": values[1]})
    if role == "calibration":
        entry.refuse(f'has "{form}", which is only for a design variable or a control. Give [low, high].')
    if form == "choice":
        return Recipe("Choice", {"values": values})
    if not all(end.is_integer() for end in values):
        entry.refuse("needs whole numbers for its bounds.")
    return Recipe("Integer", {"low": int(values[0]), "high": int(values[1])})


def _choices(entry: Entry) -> list[float] | list[str]:
    is_named = isinstance(entry.value, list) and entry.value and isinstance(entry.value[0], str)
    return names(entry) if is_named else numbers(entry)


def _around(
    entry: Entry, checks: dict[str, Check], role: str, sites: list[str]
) -> tuple[dict[str, Any], Any]:
    """Reads a form that wraps a range or a prior.

    Returns the form's own keys, the first of which it needs, and the range or prior that the other keys give.
    """
    own = {key: value for key, value in entry.value.items() if key in checks}
    rest = {key: value for key, value in entry.value.items() if key not in checks}
    given = replace(entry, value=own).fields(checks, required=list(checks)[:1])
    return given, variable_range(replace(entry, value=rest), role, sites) if rest else None


def _per_group(entry: Entry, role: str, sites: list[str]) -> Any:
    def spread(each: Entry, number: Check = positive) -> Any:
        if not isinstance(each.value, dict):
            return number(each)
        if "prior" in each.value:
            return prior(each)
        return {level: spread(own, not_negative) for level, own in each.children(list(each.value), "level")}

    given, median = _around(entry, {"per_group": flag, "spread": spread}, role, sites)
    if not given.pop("per_group"):
        return median
    if role != "calibration" or "over" in entry.value:
        entry.refuse('has "per_group", which is only for a calibration parameter that has no "over".')
    return Recipe("PerGroup", {"prior": median, **given})


def _varying(entry: Entry, role: str, sites: list[str]) -> Recipe:
    if role != "calibration":
        entry.refuse('has "over", which is only for a calibration parameter.')
    given, at_one_site = _around(entry, {"over": names, "lengthscale": positive}, role, sites)
    if not given["over"]:
        entry.refuse('needs a control or a design variable in "over".')
    for name in (name for name in given["over"] if name not in sites):
        entry.refuse(f'varies over "{name}", not a control or design variable. {suggestion(name, sites)}')
    return Recipe("Varying", {"prior": at_one_site, **given})


def constraints(entry: Entry, variables: list[str]) -> list[Recipe]:
    weights = by_name(number, variables, "design variable or calibration parameter")
    recipes = []
    for each in entry.items():
        given = each.fields({"weights": weights, "low": number, "high": number}, required=["weights"])
        is_reversed = given.get("low", -math.inf) > given.get("high", math.inf)
        if len(given) < 2 or not given["weights"] or is_reversed:
            each.refuse('needs weights, and "low", "high" or both, with low no higher than high.')
        recipes.append(Recipe("Linear", given))
    return recipes
