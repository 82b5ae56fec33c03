"""Checks and holds what was asked of a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from dcto_torch import limits
from dcto_torch.design.controls import spanning_controls
from dcto_torch.design.quantities import WHOLE_RANGE
from dcto_torch.design.setting_splines import SettingSpline
from dcto_torch.design.space import DesignSpace
from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Goal, Limit, Target, listed_goals, refuse_contradiction
from dcto_torch.problem.options import Gap
from dcto_torch.problem.specification import Specification
from dcto_torch.tables import TableLike, read_table

# Every draw factors a matrix of this size at every step.
MOST_SETTINGS = 400


@dataclass(frozen=True)
class DesignSpecification:
    """Holds the (quantity, goal) pairs, the settings `at` which they apply, and the gap to the targets.

    A goal's own `at` is a dict of lists. If every goal has one, the design's `at` may be empty.

    If the user gave no `at`, limits hold over the whole range of the controls. They are then judged at
    further settings too: those `found` by a search, and those on its `splines`. Otherwise `found` is None.
    """

    goals: list[tuple[str, Goal]]
    at: pd.DataFrame
    gap: Gap
    found: pd.DataFrame | None = None
    splines: tuple[SettingSpline, ...] = ()

    @classmethod
    def checked(
        cls, spec: Specification, goals: Any, at: TableLike | None, gap: Gap | None
    ) -> "DesignSpecification":
        """Refuses what cannot be designed for, before any time is spent on a calibration."""
        if not isinstance(gap, Gap | None):
            raise InputError(f"gap is {gap!r}. Give Gap(...), or leave it out.")
        cpu, known = torch.device("cpu"), (*spec.outputs, *spec.derived, *spec.design)
        pairs = [(name, _with_plain_settings(spec, name, goal)) for name, goal in listed_goals(goals, known)]
        if at is None:
            settings = pd.DataFrame(spanning_controls(spec, cpu).numpy(), columns=list(spec.controls))
            # A goal that no control moves has no need of them.
            is_needed = any(goal.at is None and spec.varies_in_service(name) for name, goal in pairs)
            settings = (
                settings if is_needed or all(goal.at is None for _, goal in pairs) else settings.iloc[:0]
            )
        else:
            settings = _settings(spec, at, "at")
        design_spec = cls(pairs, settings, gap or Gap(), settings.iloc[:0] if at is None else None)
        space = design_spec.space(spec, cpu)
        limits.require_within("control settings in at", len(space.at), MOST_SETTINGS)
        checks.by_output(design_spec.gap.variance, space.quantities.names, "The gap's variance")
        for name, goal in pairs:
            refuse_contradiction(name, [each for own, each in pairs if own == name and each.at == goal.at])
            rows = 1 if at is None and goal.at is None else len(space.quantities.settings_of(goal))
            _require_meaningful(spec, name, goal, rows)
        return design_spec

    @property
    def limits(self) -> list[tuple[str, Limit]]:
        return [(name, goal) for name, goal in self.goals if isinstance(goal, Limit)]

    def settings(self, spec: Specification) -> pd.DataFrame:
        """Returns the design's own control settings, then those of each goal that has others."""
        return pd.concat(self._tables(spec).values(), ignore_index=True)

    def space(self, spec: Specification, device: torch.device) -> DesignSpace:
        tables = {key: table.to_numpy(float) for key, table in self._tables(spec).items()}
        if self.found is not None and len(self.at):
            held = [self.found.iloc[[-1] * len(spline.offsets)] for spline in self.splines]
            further = pd.concat([self.found, *held]).to_numpy(float)
            tables = {repr(None): tables[repr(None)], WHOLE_RANGE: further} | tables
        ends = np.cumsum([0, *map(len, tables.values())]).tolist()
        stretches = dict(zip(tables, map(range, ends, ends[1:]), strict=False))
        if WHOLE_RANGE in stretches:
            stretches[WHOLE_RANGE] = range(stretches[WHOLE_RANGE].stop)
        at = torch.tensor(np.concatenate(list(tables.values())), dtype=torch.float64, device=device)
        return DesignSpace(spec, at, self.goals, stretches, self.splines)

    def _tables(self, spec: Specification) -> dict[str, pd.DataFrame]:
        own = {repr(goal.at): _settings(spec, goal.at, "at") for _, goal in self.goals if goal.at is not None}
        return ({repr(None): self.at} if len(self.at) else {}) | own


def _settings(spec: Specification, at: TableLike, what: str) -> pd.DataFrame:
    if not spec.controls:
        raise InputError(f"{what} gives settings of the controls, but the problem has none. Leave at out.")
    return spec.reading.complete(read_table(at, what), spec.controls).reset_index(drop=True)


def _with_plain_settings(spec: Specification, name: str, goal: Goal) -> Goal:
    if goal.at is None:
        return goal
    return replace(
        goal, at=spec.reading.named(_settings(spec, goal.at, f'The at of "{name}"')).to_dict("list")
    )


def _require_meaningful(spec: Specification, name: str, goal: Goal, rows: int) -> None:
    if name in spec.reading.categories:
        raise InputError(f'goals names "{name}", which is a category and so has no number to push or limit.')
    if isinstance(goal, Target) and np.size(goal.value) not in (1, rows):
        raise InputError(
            f'The target for "{name}" has {np.size(goal.value)} values. Give one value, or pass at= '
            "with one row of control settings for each."
        )
    if isinstance(goal, Limit) and goal.share is not None and not spec.parts_differ_in(name):
        raise InputError(
            f'The limit on "{name}" asks for a share of single parts, but nothing in the problem makes one '
            "part differ from the next in it. Give the problem a group, a scatter, or a noise that is not "
            "only the gauge's; or leave share out."
        )
