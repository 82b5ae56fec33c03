"""The history of a study: what was asked for, and whether each request is pending, done or failed."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from dcto_torch.simulation.journal import Request
from dcto_torch.simulation.running import Runner

Result = TypeVar("Result")


class Suggestion(NamedTuple):
    """A batch of `points x inputs`, the name of the step that chose it, and any gain expected of a point."""

    points: np.ndarray
    stage: str
    gain: float | None = None


class History(ABC, Generic[Result]):
    """Holds every request by its number, with the result of each that is done and the reason of each failure.

    A request's inputs are physical and in the order of `names`. A category is its place in its list. A
    request that the executor broke under stays pending, and `interruption` says what happened.

    There are two kinds: `Runs` of a simulator, and real `Experiments`. Each writes to its journal as it
    goes, and is whole again when it is opened on that file.
    """

    def __init__(self, names: Sequence[str], requests: dict[int, Request]) -> None:
        self.names, self.requests = list(names), requests
        self.results: dict[int, Result] = {}
        self.failures: dict[int, str] = {}
        self.interruption: str | None = None

    @property
    def finished(self) -> list[int]:
        return sorted([*self.results, *self.failures])

    @property
    def pending(self) -> list[int]:
        return [run for run in self.requests if run not in self.results and run not in self.failures]

    @property
    def spent(self) -> float:
        """What counts against a budget."""
        return sum(map(self.cost, self.finished))

    def cost(self, run: int) -> float:
        return 1

    def points(self, runs: Iterable[int]) -> np.ndarray:
        return np.array([self.requests[run].inputs for run in runs], float).reshape(-1, len(self.names))

    def table(self, runs: Iterable[int]) -> pd.DataFrame:
        index = pd.Index(list(runs), name="run", dtype=int)
        return pd.DataFrame(self.points(index), index, self.names)

    def numbered(self, points: np.ndarray, stage: str) -> list[Request]:
        """Returns new requests for the `points`, with the next free numbers."""
        return [Request(run, each, stage) for run, each in enumerate(points.tolist(), len(self.requests))]

    def locked(self) -> AbstractContextManager[None]:
        """Keeps other studies out of the journal, if this kind of history needs that between its writes."""
        return nullcontext()

    @abstractmethod
    def ask(self, suggestion: Suggestion) -> list[int]:
        """Records a batch as pending, and returns its numbers."""

    @abstractmethod
    def make(self, runner: Runner, runs: list[int]) -> Generator[int, None, None]:
        """Makes those pending runs, and yields the number of each once its outcome is recorded."""

    @abstractmethod
    def require_working(self, runner: Runner) -> None:
        """Raises an `InputError` if the latest failures mean that further calls would be wasted."""
