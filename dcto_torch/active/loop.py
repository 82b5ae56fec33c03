"""The ask-and-tell loop: ask a strategy for a batch, make it, tell the history, and go on or stop."""

from collections.abc import Callable
from contextlib import closing
from itertools import accumulate
from typing import Any, Protocol, TypeVar

from dcto_torch import clock
from dcto_torch.active.history import History, Suggestion
from dcto_torch.simulation.running import Runner

# Why a loop ended: more would not help; the budget is spent; nothing new is left to try.
SETTLED, BUDGET, EXHAUSTED = "settled", "budget", "exhausted"

Kind_contra = TypeVar("Kind_contra", bound=History[Any], contravariant=True)


class Strategy(Protocol[Kind_contra]):
    """Chooses what to run or measure next, for one purpose."""

    def suggest(self, history: Kind_contra, most: Any) -> Suggestion | str:
        """Returns some points that cost no more than the `most`, or else the reason to stop."""


def spend(
    history: Kind_contra,
    strategy: Strategy[Kind_contra],
    runner: Runner,
    budget: float,
    show: Callable[[Any], object],
    batch: int | None = None,
) -> str:
    """Makes the pending runs and then the strategy's, until the history has spent the `budget`.

    A batch is finished before the next is chosen, so the order in which its runs end does not matter.

    Args:
        history: takes every request and every outcome.
        strategy: chooses each batch.
        runner: makes the calls.
        budget: the most that the calls may cost, with those that the history already has.
        show: is given what has been spent, whenever a batch starts or a call ends.
        batch: the most calls to have under way at once.

    Returns:
        Why it ended: `BUDGET`, the strategy's reason, a cause of the clock's, or what broke the executor.
    """
    history.interruption = None
    with history.locked(), clock.stoppable() as stop:
        while (left := budget - history.spent) > 0 and history.interruption is None:
            size = min(left, batch or left)
            costs = accumulate(map(history.cost, history.pending))
            runs = [run for run, cost in zip(history.pending, costs, strict=True) if cost <= size]
            if history.pending and not runs:
                break
            if not runs:
                if isinstance(suggestion := strategy.suggest(history, size), str):
                    return suggestion
                runs = history.ask(suggestion)
            show(history.spent)
            with closing(history.make(runner, runs)) as made:
                for count, _ in enumerate(made, 1):
                    show(history.spent)
                    clock.check()
                    waiting = sum(map(history.cost, runs[count:]))
                    # An executor's other runs are already under way, and are worth waiting for.
                    if (runner.executor is None or not waiting) and history.spent + waiting < budget:
                        history.require_working(runner)
    return stop.cause or history.interruption or BUDGET
