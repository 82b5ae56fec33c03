"""Checks and holds which output a sweep is to hold, and at which levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcto_torch import limits
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Extreme, Limit, Target
from dcto_torch.problem.specification import Specification

# Each level is a search of its own, and the whole front is traced between them anyway.
MOST_LEVELS = 200


@dataclass(frozen=True)
class Sweep:
    """Holds the swept `output` and its `levels`.

    `sign` is 1 where the goals want less of the `output`, -1 where they want more, and otherwise 0.
    """

    output: str
    levels: tuple[float, ...]
    sign: int

    @classmethod
    def checked(cls, spec: Specification, sweep: Any, design_spec: DesignSpecification) -> "Sweep":
        if not isinstance(sweep, Mapping) or len(sweep) != 1:
            raise InputError(
                f'sweep must name one output and its levels, such as {{"{spec.outputs[-1]}": [1, 2, 3]}}. '
                "To restrain other outputs, give them Below or Above among the goals."
            )
        if swept := [name for name in sweep if name in spec.design]:
            raise InputError(
                f'sweep names "{swept[0]}", which is a design variable and not an output. To sweep it, give '
                f'the problem a copy of another name, as in derived={{"level": "{swept[0]}"}}.'
            )
        checks.require_known(sweep, (*spec.outputs, *spec.derived), "sweep", "an output")
        ((name, given),) = sweep.items()
        listed = np.ravel(np.asarray(given.tolist() if hasattr(given, "tolist") else given, dtype=object))
        if not len(listed):
            raise InputError(f'The sweep of "{name}" is empty. List the levels at which to hold it.')
        limits.require_within("levels in the sweep", len(listed), MOST_LEVELS)
        aims = {output: goal for output, goal in design_spec.goals if not isinstance(goal, Limit)}
        own = aims.pop(name, None)
        if isinstance(own, Target):
            raise InputError(
                f'"{name}" has both a Target and a sweep, which contradict each other. Drop one.'
            )
        if (own is not None and own.at is not None) or (
            not len(design_spec.at) and spec.varies_in_service(name)
        ):
            raise InputError(
                f'A sweep holds "{name}" over the settings of the whole design. Give those as at=.'
            )
        if not aims:
            raise InputError(
                f'The goals leave nothing to push while "{name}" is held. Give another output Minimize(), '
                "Maximize() or Target(value)."
            )
        if f"{name}_level" in spec.design:
            raise InputError(
                f'The table of levels needs the column "{name}_level". Rename that design variable.'
            )
        levels = tuple(checks.finite(level, f'A level of "{name}"') for level in listed)
        return cls(name, levels, own.sign if isinstance(own, Extreme) else 0)

    @property
    def column(self) -> str:
        return f"{self.output}_level"

    @property
    def sides(self) -> tuple[int, ...]:
        """Returns the sides on which a level binds: 1 from above, and -1 from below.

        A design that beats its level is welcome only when the goals say which way is better.
        """
        return (self.sign,) if self.sign else (1, -1)

    def others(self, design_spec: DesignSpecification) -> DesignSpecification:
        """Returns the goals that are pursued at each level."""
        goals = [
            (name, goal) for name, goal in design_spec.goals if name != self.output or isinstance(goal, Limit)
        ]
        return replace(design_spec, goals=goals)
