"""The levels at which a simulator can be run, such as a coarse mesh and a fine one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.problem import checks

# In sds of the best level: how far from its mean another level's values may lie, and still set the scales.
_COMMENSURATE = 3.0


@dataclass(frozen=True)
class Fidelity:
    """The levels of a simulator, for `Problem(fidelity=)`. Measurements and predictions are of the best.

    Args:
        column: the column of the runs that holds each one's level. An `Expensive` function gets the level
            under this keyword.
        costs: the cost of one run at each level, from the roughest level to the best. A level is a text or a
            number. The budget of an `Expensive` simulator counts these costs.

    Examples:
        >>> dt.Fidelity("mesh", {"coarse": 1, "fine": 100}).levels
        ('coarse', 'fine')
    """

    column: str
    costs: Mapping[Any, float]

    def __post_init__(self) -> None:
        if not isinstance(self.column, str) or not self.column.strip():
            raise InputError(f'The column of Fidelity is {self.column!r}. Give its name, such as "mesh".')
        if not isinstance(self.costs, Mapping) or len(self.costs) < 2:
            raise InputError(
                f"The costs of Fidelity are {self.costs!r}. Give two levels or more, from the roughest to "
                "the "
                'best, as in {"coarse": 1, "fine": 100}.'
            )
        costs = {}
        for level, cost in self.costs.items():
            level = level.item() if isinstance(level, np.generic) else level
            if not isinstance(level, str | int | float):
                raise InputError(f"A level of Fidelity is {level!r}. Give a text or a number.")
            costs[level] = checks.positive(cost, f'The cost of "{level}"')
        if list(costs.values())[-1] < next(iter(costs.values())):
            raise InputError(
                f'The last level of Fidelity, "{list(costs)[-1]}", costs less than the first. List them from '
                "the roughest to the best."
            )
        object.__setattr__(self, "costs", costs)

    @property
    def levels(self) -> tuple[Any, ...]:
        return tuple(self.costs)

    @property
    def prices(self) -> np.ndarray:
        """The costs, by a level's place."""
        return np.array(list(self.costs.values()))


def commensurate(runs: pd.DataFrame, outputs: Sequence[str], fidelity: Fidelity | None) -> np.ndarray:
    """Returns the `runs x outputs` that set the scales. A level of another size than the best has no say."""
    values = runs[list(outputs)]
    if fidelity is None:
        return values.to_numpy()
    by_level = values.groupby(runs[fidelity.column])
    best = values[runs[fidelity.column] == runs[fidelity.column].max()]
    reaches = np.hypot(by_level.transform("mean") - best.mean(), by_level.transform("std", ddof=0))
    # A few runs may lie close together by chance.
    allowed = _COMMENSURATE * (1 + 10 / max(len(best) - 2, 1e-9) ** 2) * best.std(ddof=0)
    return values.mask((reaches > allowed) & (allowed > 0)).to_numpy()
