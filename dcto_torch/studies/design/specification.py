"""What was asked of a design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from dcto_torch import limits
from dcto_torch.design.space import DesignSpace, spanning_controls
from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Goal, Target, listed_goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.specification import Specification
from dcto_torch.tables import TableLike, read_table

# Every draw factors a matrix of this size at every step.
MOST_SETTINGS = 400


@dataclass(frozen=True)
class DesignSpecification:
    """The (output, goal) pairs, the control settings `at` which they apply, and the gap to the targets."""

    goals: list[tuple[str, Goal]]
    at: pd.DataFrame
    gap: Gap

    @classmethod
    def checked(
        cls, spec: Specification, goals: Any, at: TableLike | None, gap: Gap | None
    ) -> "DesignSpecification":
        """Refuse what cannot be designed for, before any time is spent on a calibration."""
        if not isinstance(gap, Gap | None):
            raise InputError(f"gap is {gap!r}. Give Gap(...), or leave it out.")
        refuse_design_variables(spec, goals, "goals")
        cpu = torch.device("cpu")
        if at is not None and not spec.controls:
            raise InputError("at gives settings of the controls, but the problem has none. Leave at out.")
        if at is None:
            settings = pd.DataFrame(spanning_controls(spec, cpu).numpy(), columns=list(spec.controls))
        else:
            settings = spec.reading.complete(read_table(at, "at"), spec.controls)
            limits.require_within("control settings in at", len(settings), MOST_SETTINGS)
        design_spec = cls(listed_goals(goals, spec.outputs), settings.reset_index(drop=True), gap or Gap())
        design_spec.space(spec, cpu)
        checks.by_output(design_spec.gap.variance, spec.outputs, "The gap's variance")
        rows = len(settings) if at is not None and spec.controls else 1
        for name, goal in design_spec.goals:
            if isinstance(goal, Target) and np.size(goal.value) not in (1, rows):
                raise InputError(
                    f'The target for "{name}" has {np.size(goal.value)} values. Give one value, or pass at= '
                    "with one row of control settings for each."
                )
        return design_spec

    def space(self, spec: Specification, device: torch.device) -> DesignSpace:
        return DesignSpace(spec, torch.tensor(self.at.to_numpy(float), dtype=torch.float64, device=device))


def refuse_design_variables(spec: Specification, given: Any, what: str) -> None:
    if isinstance(given, Mapping) and (names := [name for name in given if name in spec.design]):
        raise InputError(
            f'{what} names "{names[0]}", which is a design variable and not an output. To push or sweep it, '
            "copy it to an output of another name, in the runs or in what the simulator returns. To bound "
            "it, narrow its range."
        )
