"""Several runs of a program at once in one folder, where they may overwrite each other's files."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from dcto_torch.cli.answer import note
from dcto_torch.simulation.external import External
from dcto_torch.simulation.outcome import Outcome, outcome_of
from dcto_torch.simulation.programs.program import Program
from dcto_torch.simulation.running import attempt

Made = tuple[Mapping[str, Any], Outcome]

# Of the first runs made together, at most one has a shared file to itself. So two of them are made again.
_REPEATS = 2


class MixedUp(BaseException):
    """A run gave other outputs alone than it did beside others. It must pass by what records a failed run."""


class SharedFolder(External):
    """The `program`, with some runs repeated alone: once the first `workers` have ended, and at `verify`."""

    def __init__(self, program: Program, workers: int) -> None:
        self._program, self._workers, self.__name__ = program, workers, program.__name__
        self._turn, self._started = threading.Condition(), 0
        self._made: list[Made] = []
        self._is_checked = self._is_random = False
        self._fault: MixedUp | None = None
        self._stop = threading.Event()
        self._unbounded = program
        self._timeout: float | None = None

    def __call__(self, /, **values: float | str) -> Any:
        with self._turn:
            number = self._started = self._started + 1
            while number > self._workers and not self._is_checked and not self._stop.is_set():
                if len(self._made) >= self._workers:
                    self._check(self._made[:_REPEATS])
                else:
                    self._turn.wait(0.05)
            if self._fault is not None:
                raise self._fault
        outcome = Outcome(failure="failed")
        try:
            outcome = outcome_of(outputs := self._program(**values))
            return outputs
        finally:
            self._made.append((values, outcome))

    @property
    def fingerprint(self) -> None:
        return None

    def require_runnable(self, runs: Sequence[Mapping[str, float | str]], here: bool) -> None:
        self._program.require_runnable(runs, here)

    def bounded(self, timeout: float | None, stop: threading.Event) -> Self:
        self._program, self._timeout, self._stop = self._unbounded.bounded(timeout, stop), timeout, stop
        return self

    def verify(self) -> None:
        """A clash may be rare, so one of the later runs is repeated too."""
        self.bounded(self._timeout, threading.Event())
        if len(self._made) > 1 and self._fault is None:
            self._check([self._made[len(self._made) // 2]] if self._is_checked else self._made[:_REPEATS])
        if self._fault is not None:
            raise self._fault

    def _check(self, made: list[Made]) -> None:
        for values, outcome in [] if self._is_random else made:
            if are_alike(outcome, alone := attempt(self._program, dict(values), None)) or alone.interrupted:
                continue
            if are_alike(alone, attempt(self._program, dict(values), None)):
                self._fault = MixedUp(", ".join(f"{name}={value}" for name, value in values.items()))
            else:
                self._is_random = True
                note(
                    "The program's outputs are random, so it cannot be checked that its runs keep apart in "
                    "one folder."
                )
            break
        self._is_checked = True


def are_alike(first: Outcome, second: Outcome) -> bool:
    """But for the rounding by which a solver's threads may differ."""
    with suppress(KeyError, ValueError):
        return bool(first.failure) == bool(second.failure) and all(
            np.allclose(
                values,
                second.outputs[name],
                1e-6,
                1e-6 * np.nanmax(np.abs(values), initial=0),
                equal_nan=True,
            )
            for name, values in first.outputs.items()
        )
    return False
