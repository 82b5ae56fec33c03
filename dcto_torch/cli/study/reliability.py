"""Reads the `[reliability]` section of a study file."""

from pathlib import Path
from typing import Any

from dcto_torch.cli.study import ranges
from dcto_torch.cli.study.entry import Entry, by_name
from dcto_torch.cli.study.goals import goals
from dcto_torch.cli.study.recipe import Recipe


def reliability(
    entry: Entry, folder: Path, quantities: list[str], controls: list[str], sites: list[str]
) -> dict[str, Any]:
    """Reads the `limits`, as goals are written, and the `inputs`, as ranges are."""

    def limits(each: Entry) -> list[Recipe]:
        found = goals(each, folder, controls)
        if any(own.name not in ("Below", "Above") or own.arguments.keys() - {"limit", "at"} for own in found):
            each.refuse('takes only "below", "above" and "at", as in { below = 300 }.')
        return found

    def in_service(each: Entry) -> Any:
        return each.value if isinstance(each.value, str) else ranges.variable_range(each, "controls", sites)

    checks = {
        "limits": by_name(limits, quantities, "output"),
        "inputs": by_name(in_service, sites, "control or design variable"),
    }
    return entry.fields(checks, required=["limits"])
