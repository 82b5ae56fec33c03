"""Reads the goals of a study file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dcto_torch.cli.study.entry import Check, Entry, number, number_or_numbers, one_of, positive, probability
from dcto_torch.cli.study.recipe import Recipe
from dcto_torch.cli.study.sources import settings

_AIM = one_of("minimize", "maximize")
_CHECKS: dict[str, Check] = {
    "aim": _AIM,
    "target": number_or_numbers,
    **dict.fromkeys(("tolerance", "priority"), positive),
    **dict.fromkeys(("below", "above"), number),
    **dict.fromkeys(("probability", "share"), probability),
}


def goals(entry: Entry, folder: Path, controls: list[str]) -> list[Recipe]:
    """Reads one quantity's goals: "minimize"; a table with an aim, limits or both; or a list of such."""
    if isinstance(entry.value, list) and entry.value:
        return [recipe for each in entry.items() for recipe in goals(each, folder, controls)]
    if isinstance(entry.value, str):
        entry = replace(entry, value={"aim": _AIM(entry)})
    if not isinstance(entry.value, dict):
        entry.expected('"minimize", "maximize", or a table such as { target = 0.3 } or { below = 2 }')
    given = entry.fields(_CHECKS | {"at": lambda each: settings(each, folder, controls)})
    _require_consistent(entry, given)

    def picked(*keys: str) -> dict[str, Any]:
        return {key: given[key] for key in (*keys, "at") if key in given}

    recipes = []
    if "aim" in given:
        recipes.append(Recipe(given["aim"].capitalize(), picked("priority", "target")))
    elif "target" in given:
        recipes.append(Recipe("Target", {"value": given["target"], **picked("priority", "tolerance")}))
    for side, limit in ((side, given[side]) for side in ("below", "above") if side in given):
        recipes.append(Recipe(side.capitalize(), {"limit": limit, **picked("probability", "share")}))
    return recipes


def _require_consistent(entry: Entry, given: dict[str, Any]) -> None:
    has_aim, has_limit = bool({"aim", "target"} & set(given)), bool({"below", "above"} & set(given))
    if not has_aim and not has_limit:
        entry.refuse('needs one of "aim", "target", "below" and "above".')
    if "priority" in given and not has_aim:
        entry.refuse('has a priority, which needs an "aim" or a "target".')
    for key in (key for key in ("probability", "share") if key in given and not has_limit):
        entry.refuse(f'has a {key}, which needs "below" or "above".')
    if "aim" in given and ("tolerance" in given or isinstance(given.get("target"), list)):
        entry.refuse('has an "aim", so it takes one number as its target, and no tolerance.')
    if "tolerance" in given and "target" not in given:
        entry.refuse('has a tolerance, which needs a "target".')
    floor, ceiling = given.get("above", -math.inf), given.get("below", math.inf)
    targets = np.ravel([] if "aim" in given else given.get("target", []))
    if floor >= ceiling or not all(floor <= x <= ceiling for x in targets):
        entry.refuse("contradicts itself: no value meets all of it.")
