"""A simulator whose runs we choose."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.curve import Curve

# One more than a table needs, so that one run may fail.
FEWEST_RUNS = 4


@dataclass(frozen=True)
class Expensive:
    """A simulator that can be run only so often. `calibrate` and `dcto` choose its runs, in waves.

    Args:
        function: as for `simulate`. It takes a float for each variable but the series and the field, and
            returns a number, a series, a field or a dict of them by output. Or a `Program`, an `FMU` or a
            `Curve`.
        budget: the most calls to make, with those that fail and those in the journal. Any `runs` that the
            problem has are not counted. With a `Fidelity`, it is the most that they may cost.
        executor: anything with the `submit` of `concurrent.futures`. It is given a wave at a time.
        journal: a file that takes each run as it ends. A later call goes on from it.
        timeout: the seconds after which a run counts as failed.

    Examples:
        >>> problem = dt.Problem(
        ...     calibration={"k": (0, 3)}, outputs="y", simulator=dt.Expensive(lambda k: k**2, budget=10),
        ...     measurements={"y": [4.0]}, noise_sd=0.1, discrepancy=False,
        ... )
        >>> len(dt.calibrate(problem, ess=50, seed=0).problem.runs)
        10
    """

    function: Callable[..., Any] | Curve
    budget: int
    executor: Any = None
    journal: str | os.PathLike[str] | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) and not isinstance(self.function, Curve):
            raise InputError(f"Expensive was given {type(self.function).__name__}, not a function.")
        if isinstance(self.function, Curve) and self.function.executor is not None:
            raise InputError(
                "Expensive makes the runs itself. Give the executor to it, and not to the Curve."
            )
        object.__setattr__(self, "budget", checks.whole(self.budget, "The budget", 1))
        checks.executor(self.executor)
        if self.timeout is not None:
            checks.positive(self.timeout, "timeout")
