"""Spares a plain `Curve` the solves that it has made, and spreads the rest over an executor."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dcto_torch.simulation.executors import submitted

Row = tuple[Any, ...]
Solver = Callable[[Sequence[Row]], list[np.ndarray]]

# In numbers: 16 MB in all, and what Python's own objects add to each solve.
_MOST_KEPT, _OVERHEAD = 2_000_000, 80
# Enough to keep the cores of one machine busy, and few enough that each repays its sending.
_MOST_JOBS = 32


class Solves:
    """The latest solves of one fit. A copy starts empty."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, np.ndarray] = {}
        self._numbers = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Solves, ()

    def recalled(self, context: Hashable, rows: Sequence[Row], solve: Solver) -> list[np.ndarray]:
        """Returns each row's solve, and makes those that are not known in that `context`."""
        found = {row: self._kept.get((context, row)) for row in rows}
        missing = [row for row, values in found.items() if values is None]
        known = {row: values for row, values in found.items() if values is not None}
        for row, values in zip(missing, solve(missing), strict=True):
            known[row] = self._kept[context, row] = values
            self._numbers += values.size + _OVERHEAD
        if self._numbers > _MOST_KEPT:
            self._kept = dict(list(self._kept.items())[len(self._kept) // 2 + 1 :])
            self._numbers = sum(values.size + _OVERHEAD for values in self._kept.values())
        return [known[row] for row in rows]


def spread(solve: Solver, executor: Any, rows: Sequence[Row]) -> list[np.ndarray]:
    """Solves the `rows` in jobs of a few each, and here if the `executor` is absent or takes no more."""
    if executor is None or len(rows) < 2:
        return solve(rows)
    size = math.ceil(len(rows) / _MOST_JOBS)
    works = [partial(solve, rows[start : start + size]) for start in range(0, len(rows), size)]
    # A result is often asked for predictions after the block that held its executor has ended.
    jobs = zip(works, list(submitted(executor, works)), strict=True)
    return [
        each for work, job in jobs for each in (work() if isinstance(job, RuntimeError) else _result(job))
    ]


def _result(job: Any) -> list[np.ndarray]:
    if isinstance(job, Exception):
        raise job
    return job.result()
