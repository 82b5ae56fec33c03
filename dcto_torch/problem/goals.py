"""What the user wants of each output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from dcto_torch.errors import InputError
from dcto_torch.problem import checks


@dataclass(frozen=True)
class Extreme:
    """Push an output one way. `sign` is 1 where less is better."""

    priority: float = 1
    target: float | None = None
    at: Any = field(default=None, hash=False)
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "priority", checks.positive(self.priority, "A goal's priority"))
        if self.target is not None:
            object.__setattr__(self, "target", checks.finite(self.target, "A goal's target"))


class Minimize(Extreme):
    """As low as possible, on average over the control settings.

    Args:
        priority: a higher one counts for more against other goals.
        target: the ideal to aim at. By default it lies just below the lowest value that the model can reach.
        at: a table of the control settings at which this goal applies, in place of those of the whole design.

    Examples:
        >>> goals = {"mass": dt.Minimize(priority=2), "sag": dt.Minimize(at={"load": [1.0]})}
    """

    sign = 1


class Maximize(Extreme):
    """As high as possible, on average over the control settings.

    Args:
        priority: a higher one counts for more against other goals.
        target: the ideal to aim at. By default it lies just above the highest value that the model can reach.
        at: a table of the control settings at which this goal applies, in place of those of the whole design.

    Examples:
        >>> goals = {"efficiency": dt.Maximize(target=1.0)}
    """

    sign = -1


@dataclass(frozen=True)
class Target:
    """As near as possible to a value.

    Args:
        value: one number, or one for each row of `at`.
        priority: a higher one counts for more against other goals.
        tolerance: within this the goal counts as met. By default it is a tenth of the output's standard
            deviation over the simulator's inputs.
        at: a table of the control settings at which this goal applies, in place of those of the whole design.

    Examples:
        >>> goals = {"damping": dt.Target([0.3, 0.25], tolerance=0.01, at={"mass": [0.8, 1.2]})}
    """

    value: float | Sequence[float]
    priority: float = 1
    tolerance: float | None = None
    at: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        values = [checks.finite(v, "A target") for v in np.ravel(np.asarray(self.value, dtype=object))]
        if not values:
            raise InputError("Target has no value. Give a number, or one for each row of at.")
        object.__setattr__(self, "value", values[0] if np.ndim(self.value) == 0 else tuple(values))
        object.__setattr__(self, "priority", checks.positive(self.priority, "A goal's priority"))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", checks.positive(self.tolerance, "A target's tolerance"))


@dataclass(frozen=True)
class Limit:
    """Keep an output on one side of a limit. `sign` is 1 where it must stay below."""

    limit: float
    probability: float = 0.9
    share: float | None = None
    at: Any = field(default=None, hash=False)
    sign: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", checks.finite(self.limit, "A limit"))
        object.__setattr__(self, "probability", checks.probability(self.probability, "A limit's probability"))
        if self.share is not None:
            object.__setattr__(self, "share", checks.probability(self.share, "A limit's share"))


class Below(Limit):
    """Below a limit, at every control setting at once.

    Args:
        limit: in the quantity's own units. It is on the average part, unless there is a `share`.
        probability: how sure it must be that the limit holds.
        share: the least share of single parts that must keep it, such as 0.95.
        at: a table of the control settings at which this goal applies, in place of those of the whole design.

    Examples:
        >>> goals = {"mass": dt.Minimize(), "sag": dt.Below(0.2, probability=0.95)}
    """

    sign = 1


class Above(Limit):
    """Above a limit, at every control setting at once.

    Args:
        limit: in the quantity's own units. It is on the average part, unless there is a `share`.
        probability: how sure it must be that the limit holds.
        share: the least share of single parts that must keep it, such as 0.95.
        at: a table of the control settings at which this goal applies, in place of those of the whole design.

    Examples:
        >>> goals = {"current": dt.Minimize(), "diameter": dt.Above(5, share=0.9)}
    """

    sign = -1


Goal = Extreme | Target | Limit
Goals = Mapping[str, Goal | Sequence[Goal]]


def listed_goals(goals: Any, outputs: Sequence[str], what: str = "goals") -> list[tuple[str, Goal]]:
    """Returns every (output, goal) pair, checked.

    An output may have a list: one aim, and limits on either side.
    """
    if not isinstance(goals, Mapping) or not goals:
        raise InputError(f'goals must be a dict of output to goal, such as {{"{outputs[0]}": Minimize()}}.')
    checks.require_known(goals, outputs, what, "an output, a derived quantity or a design variable")
    pairs: list[tuple[str, Goal]] = []
    for name, given in goals.items():
        several = list(given) if isinstance(given, list | tuple) else [given]
        if bare := [goal for goal in several if isinstance(goal, type) and issubclass(goal, Goal)]:
            call = f"{bare[0].__name__}({'' if issubclass(bare[0], Extreme) else 'value'})"
            raise InputError(f'The goal for "{name}" lacks its brackets. Write {call}.')
        if not several or not all(isinstance(goal, Goal) for goal in several):
            raise InputError(
                f'The goal for "{name}" is {given!r}. Give Minimize(), Maximize(), Target(value), '
                "Below(limit) or Above(limit)."
            )
        pairs += [(name, goal) for goal in several]
    return pairs


def describe(goal: Goal) -> str:
    """Returns the goal in words, once any `at` of its own has been read."""
    if goal.at is not None:
        rows = len(next(iter(goal.at.values())))
        one = ", ".join(
            f"{n} = {v[0] if isinstance(v[0], str) else format(v[0], '.7g')}" for n, v in goal.at.items()
        )
        return f"{describe(replace(goal, at=None))} ({one if rows == 1 else f'{rows} settings of its own'})"
    if isinstance(goal, Limit):
        parts = "" if goal.share is None else f" for {100 * goal.share:.10g}% of parts"
        return f"{'below' if goal.sign > 0 else 'above'} {goal.limit:.12g}{parts}"
    if isinstance(goal, Extreme):
        return f"as {'low' if goal.sign > 0 else 'high'} as possible"
    return f"at {goal.value:.12g}" if isinstance(goal.value, float) else "at its targets"


def refuse_contradiction(name: str, goals: list[Goal]) -> None:
    """Refuses goals of one output that apply at the same settings and cannot all be met."""
    aims = [goal for goal in goals if not isinstance(goal, Limit)]
    floor = max((goal.limit for goal in goals if isinstance(goal, Above)), default=-np.inf)
    ceiling = min((goal.limit for goal in goals if isinstance(goal, Below)), default=np.inf)
    values = np.ravel([goal.value for goal in aims[:1] if isinstance(goal, Target)])
    if len(aims) > 1 or floor >= ceiling or (values < floor).any() or (values > ceiling).any():
        wanted = " and ".join(describe(goal) for goal in goals)
        raise InputError(f'The goals for "{name}" contradict each other: {wanted}. Drop or change one.')
