"""Keeps the time budget of a call, handles Ctrl-C, and says what the progress line shows.

Any layer may ask, so the clock belongs to the calling context and is not passed down. Outside `running`, time
never runs out and nothing is shown. Work stops in one of two ways: a loop that always holds an answer polls
`expired`, and what can be dropped halfway runs inside `stoppable`, where `check` ends it.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

TIME, INTERRUPT = "time", "interrupt"


class _OutOfTime(BaseException):
    """Ends a `stoppable` block. It is no `Exception`, so that nothing on the way takes it for a failure."""


@dataclass
class Stop:
    """Says why the work of a block was cut short, if it was: `cause` is `TIME` or `INTERRUPT`."""

    cause: str | None = None


@dataclass
class _Clock:
    end: float = math.inf
    deadline: float = math.inf
    show: Callable[[str], None] | None = None
    recovers: bool = False
    interrupted: bool = False
    armed: bool = False
    doing: str = ""
    stage: str = ""
    stops: list[Stop] = field(default_factory=list)


_CLOCK: ContextVar[_Clock | None] = ContextVar("clock", default=None)


def _current() -> _Clock:
    return _CLOCK.get() or _Clock()


@contextmanager
def running(
    seconds: float | None, show: Callable[[str], None] | None = None, recovers: bool = False
) -> Iterator[None]:
    """Runs a block under a budget of `seconds`.

    With `recovers`, the first Ctrl-C inside `stoppable` counts as the end of the budget.
    """
    end = math.inf if seconds is None else time.monotonic() + seconds
    token = _CLOCK.set(_Clock(end, end, show, recovers))
    try:
        yield
    finally:
        _CLOCK.reset(token)


@contextmanager
def share(fraction: float) -> Iterator[Stop]:
    """Lets a block use that `fraction` of the time that is left."""
    clock, stop, now = _current(), Stop(), time.monotonic()
    before = clock.deadline
    clock.deadline = now + fraction * (before - now)
    clock.stops.append(stop)
    try:
        yield stop
    finally:
        clock.deadline = before
        clock.stops.pop()


@contextmanager
def stoppable(by_time: bool = True) -> Iterator[Stop]:
    """Lets a block end early, with no error, at a `check` past the deadline or at Ctrl-C."""
    clock, stop = _current(), Stop()
    before, clock.armed = clock.armed, by_time
    try:
        yield stop
    except _OutOfTime:
        stop.cause = INTERRUPT if clock.interrupted else TIME
    except KeyboardInterrupt:
        if clock.interrupted or not clock.recovers:
            raise
        clock.interrupted, stop.cause = True, INTERRUPT
    finally:
        clock.armed = before


def seconds_left() -> float:
    clock = _current()
    return 0.0 if clock.interrupted else clock.deadline - time.monotonic()


def interrupted() -> bool:
    return _current().interrupted


def expired() -> bool:
    """True if the time is up.

    The caller must then stop, since every open `share` records that its work was cut short.
    """
    if seconds_left() > 0:
        return False
    cut_short()
    return True


def cut_short() -> None:
    for stop in _current().stops:
        stop.cause = INTERRUPT if interrupted() else TIME


def check() -> None:
    """Leaves the nearest `stoppable` if time is up. It also keeps the progress line moving."""
    clock = _current()
    if clock.show is not None:
        clock.show(clock.stage)
    if clock.armed and seconds_left() <= 0:
        raise _OutOfTime


def doing() -> str:
    """Returns what `stage` last said, without the time left."""
    return _current().doing


def stage(text: str, seconds_needed: float | None = None) -> None:
    """Shows what is being done. The time left is what that should need, or else the budget's."""
    clock = _current()
    clock.doing = text
    if clock.show is not None:
        budget = max(clock.end - time.monotonic(), 0.0)
        if seconds_needed is not None and seconds_needed < budget:
            text += f", about {math.ceil(seconds_needed)} s left"
        elif math.isfinite(budget):
            text += f", at most {math.ceil(budget)} s left"
        clock.stage = text
        clock.show(text)
