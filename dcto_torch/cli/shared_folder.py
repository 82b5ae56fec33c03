"""Several runs of a program at once in one folder, where they may overwrite each other's files."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from dcto_torch.cli.answer import note
from dcto_torch.cli.folder_watch import FolderWatch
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
    """The `program`, with some runs repeated alone: at the first sign of a clash, and at `verify`.

    A run may cost hours, so none is repeated if the `watch` clears the folder and no two gave one answer.
    """

    def __init__(self, program: Program, watch: FolderWatch) -> None:
        self._program, self._watch, self.__name__ = program, watch, program.__name__
        self._turn, self._running = threading.Condition(), 0
        self._made: list[Made] = []
        self._twins: list[Made] = []
        self._by_answer: dict[bytes, Made] = {}
        self._is_checked = self._is_random = False
        self._fault: MixedUp | None = None
        self._stop = threading.Event()
        self._unbounded = program
        self._timeout: float | None = None

    def __call__(self, /, **values: float | str) -> Any:
        with self._turn:
            if not self._made and not self._running:
                self._watch.look()
            while (self._twins or self._watch.saw_reuse) and self._made and not self._is_checked:
                if self._stop.is_set():
                    break
                if self._running:
                    self._turn.wait(0.05)
                else:
                    self._check(self._twins or self._made[:_REPEATS])
            if self._fault is not None:
                raise self._fault
            self._running += 1
        outcome = Outcome(failure="failed")
        try:
            outcome = outcome_of(outputs := self._program(**values))
            return outputs
        finally:
            self._note((values, outcome))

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
        if len(self._made) > 1 and self._fault is None and (self._twins or not self._watch.is_clear):
            middle = [self._made[len(self._made) // 2]]
            self._check(self._twins or (middle if self._is_checked else self._made[:_REPEATS]))
        if self._fault is not None:
            raise self._fault

    def _note(self, made: Made) -> None:
        """A run that read another's file most often gives that one's answer, wherever the file lies."""
        with self._turn:
            self._running -= 1
            self._made.append(made)
            self._watch.look()
            if answer := b"".join(np.asarray(each).tobytes() for each in made[1].outputs.values()):
                other = self._by_answer.setdefault(answer, made)
                self._twins = self._twins or [other, made] * (other[0] != made[0])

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
        self._is_checked, self._twins = True, []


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
