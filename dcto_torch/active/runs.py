"""The history of a simulator's runs."""

from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing
from itertools import groupby

from dcto_torch.active.history import History, Result, Suggestion
from dcto_torch.errors import InputError
from dcto_torch.simulation.journal import Journal, Request
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.running import Runner


class Unusable(Exception):
    """A run gave nothing that the study can use. The message continues "The run ..."."""


class WrongForm(Unusable):
    """A run returned something other than the study expects, which is seldom the fault of its inputs."""


class Runs(History[Result]):
    """Reads the plain outcomes that a journal holds, so one journal serves other budgets and other data.

    Args:
        names: the simulator's inputs.
        journal: holds the requests and the outcomes.
        read: turns a run into its result, or raises `Unusable`.
        patience: how many runs of the wrong form stop the study, while none has succeeded.
        proven: the inputs of a run that is known to work, though this history does not have it.
        prices: the cost of each level of fidelity, if a run's last input is its level.
    """

    def __init__(
        self,
        names: Sequence[str],
        journal: Journal,
        read: Callable[[Request, Outcome], Result],
        patience: int,
        proven: list[float] | None = None,
        prices: Sequence[float] = (),
    ) -> None:
        super().__init__(names, journal.requests)
        self.journal, self._read, self._patience, self._proven = journal, read, patience, proven
        self._wrong_forms, self._prices = 0, prices
        for run in journal.outcomes:
            self._take(run)

    @property
    def spent(self) -> float:
        return super().spent + self.journal.checks * min(self._prices, default=1)

    def cost(self, run: int) -> float:
        return self._prices[round(self.requests[run].inputs[-1])] if self._prices else 1

    @property
    def batches(self) -> list[list[int]]:
        """The numbers of the runs, split wherever the stage changes."""
        return [list(runs) for _, runs in groupby(self.requests, lambda run: self.requests[run].stage)]

    def locked(self) -> AbstractContextManager[None]:
        return self.journal.locked()

    def ask(self, suggestion: Suggestion) -> list[int]:
        self.journal.ask(requests := self.numbered(suggestion.points, suggestion.stage))
        return [request.run for request in requests]

    def tell(self, run: int, outcome: Outcome) -> None:
        self.journal.tell(run, outcome)
        self._take(run)

    def make(self, runner: Runner, runs: list[int]) -> Generator[int, None, None]:
        with closing(runner.record(self.journal, [self.requests[run] for run in runs])) as outcomes:
            for run, _ in outcomes:
                fault = self._take(run)
                if isinstance(fault, WrongForm) and self._wrong_forms >= self._patience and not self.results:
                    raise InputError(f"No run so far can be used. The simulator {_sentence(str(fault))}")
                yield run

    def require_working(self, runner: Runner) -> None:
        """Repeats a good run after a streak of failures, to tell an outage from a region that fails."""
        good = next((self.requests[run].inputs for run in sorted(self.results, key=self.cost)), self._proven)
        if good is None or not self.journal.ends_in_streak:
            return
        if not (outcome := runner.once(good)).has_values:
            raise InputError(
                f"The simulator has stopped working: {len(self.journal.streak)} runs in a row failed, and "
                f"then one that had worked {_sentence(outcome.failure)} Once that is put right, call again "
                "with the same journal. Those runs are then made again, at no cost to the budget."
            )
        self.journal.checked()

    def first_failure(self) -> str:
        """Returns the sentences that end an error about too few good runs: the cause, and the remedy."""
        if not self.failures:
            return "" if self.interruption is None else f" A run {_sentence(self.interruption)}"
        cause = _sentence(self.failures[min(self.failures)])
        return f" The first {cause} Once that is put right, call again."

    def _take(self, run: int) -> Unusable | None:
        if (outcome := self.journal.outcomes[run]).interrupted:
            self.interruption = self.interruption or outcome.failure
            return None
        self.failures.pop(run, None)
        try:
            self.results[run] = self._read(self.requests[run], outcome)
        except Unusable as fault:
            self.failures[run] = str(fault)
            self._wrong_forms += isinstance(fault, WrongForm)
            return fault
        return None


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."
