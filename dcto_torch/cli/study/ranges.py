"""Ranges, priors and constraints in a study file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcto_torch.cli.study.entry import (
    Check,
    Entry,
    by_name,
    flag,
    interval,
    matrix,
    names,
    number,
    numbers,
    one_of,
    positive,
)
from dcto_torch.cli.study.recipe import Prior, Recipe, SciPyRecipe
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


def prior(entry: Entry) -> Recipe:
    """From `{ prior = "normal", mean = 0, sd = 1 }`, which may be cut off at a `low` or a `high`."""
    family = one_of(*_FAMILIES)(dict(entry.children())["prior"])
    checks, make = _FAMILIES[family]
    cuts = dict.fromkeys(("low", "high"), number) if family == "normal" else {}
    given = entry.fields({"prior": one_of(family), **checks, **cuts}, required=checks)
    if not set(cuts) & set(given):
        return make(**{name: given[name] for name in checks})
    low, high = (
        (given.get(end, far) - given["mean"]) / given["sd"]
        for end, far in (("low", -math.inf), ("high", math.inf))
    )
    if low >= high:
        entry.refuse('needs "low" below "high".')
    return SciPyRecipe("truncnorm", {"a": low, "b": high, "loc": given["mean"], "scale": given["sd"]})


def joint_priors(entry: Entry, calibration: list[str]) -> dict[tuple[str, ...], Prior]:
    """From `[[joint]]` sections, each with `names`, their `mean` and their `covariance`."""
    priors = {}
    for each in entry.items():
        given = each.fields(
            {"names": names, "mean": numbers, "covariance": matrix}, ["names", "mean", "covariance"]
        )
        if unknown := [name for name in given["names"] if name not in calibration]:
            each.refuse(
                f'names "{unknown[0]}", not a calibration parameter. {suggestion(unknown[0], calibration)}'
            )
        covariance = np.array(given["covariance"])
        if not len(given["names"]) == len(given["mean"]) == len(covariance):
            each.refuse("needs a mean, and a row of the covariance, for each of its names.")
        if not np.allclose(covariance, covariance.T, atol=0) or np.linalg.eigvalsh(covariance)[0] <= 0:
            each.refuse("needs a covariance that is symmetric and positive definite.")
        priors[tuple(given["names"])] = Prior(
            "MultivariateNormal", {"loc": given["mean"], "covariance_matrix": given["covariance"]}
        )
    return priors


def variable_range(entry: Entry, role: str, sites: list[str]) -> Any:
    """The range or prior of a variable in `role`. `sites` are the controls and the design variables."""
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
    given = entry.fields(
        {
            "range": interval,
            "log": interval,
            "choice": _choices,
            "integer": interval,
            "prior": prior,
            "over": names,
        }
    )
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


def _per_group(entry: Entry, role: str, sites: list[str]) -> Any:
    def spread(each: Entry) -> float | Recipe:
        return prior(each) if isinstance(each.value, dict) and "prior" in each.value else positive(each)

    checks: dict[str, Check] = {"per_group": flag, "spread": spread}
    own = replace(entry, value={key: value for key, value in entry.value.items() if key in checks})
    rest = {key: value for key, value in entry.value.items() if key not in checks}
    given = own.fields(checks, required=["per_group"])
    median = variable_range(replace(entry, value=rest), role, sites) if rest else None
    if not given.pop("per_group"):
        return median
    if role != "calibration" or "over" in rest:
        entry.refuse(
            'has "per_group", which is only for a calibration parameter that does not vary "over" anything.'
        )
    return Recipe("PerGroup", {"prior": median, **given})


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


def constraints(entry: Entry, variables: list[str]) -> list[Recipe]:
    checks: Mapping[str, Check] = {
        "weights": by_name(number, variables, "design variable or calibration parameter"),
        "low": number,
        "high": number,
    }
    recipes = []
    for each in entry.items():
        given = each.fields(checks, required=["weights"])
        if (
            len(given) < 2
            or not given["weights"]
            or given.get("low", -math.inf) > given.get("high", math.inf)
        ):
            each.refuse('needs weights, and "low", "high" or both, with low no higher than high.')
        recipes.append(Recipe("Linear", given))
    return recipes
