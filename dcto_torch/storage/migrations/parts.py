"""Visits the parts of a result, which formats 1 and 2 nest in the same way."""

from collections.abc import Callable, Mapping
from typing import Any

Part = dict[str, Any]

# The keys under which each kind of part holds others. A key is also the kind of what it holds.
_INNER_PARTS = {
    "design": ("calibration", "brief"),
    "pareto": ("calibration", "brief"),
    "campaign": ("problem", "emulator", "brief"),
    "calibration": ("problem", "fit"),
    "fit": ("emulator",),
}


def change_parts(kind: str, part: Part | None, changes: Mapping[str, Callable[[Part], None]]) -> None:
    """Applies to `part`, and before that to each part within it, the change for its kind."""
    if part is None:
        return
    for inner in _INNER_PARTS.get(kind, ()):
        change_parts(inner, part[inner], changes)
    if kind in changes:
        changes[kind](part)
