"""Making runs, here or through an executor, so that no run can stop the others."""

import pickle
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.simulation.inputs import require_callable
from dcto_torch.simulation.outcome import Outcome, outcome_of
from dcto_torch.simulation.time_limit import within

_LONGEST_REASON = 500


@dataclass(frozen=True)
class Runner:
    """A simulator, the names of its inputs, where to run it and for how many seconds at most."""

    function: Callable[..., Any]
    names: list[str]
    executor: Any = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        require_callable(self.function, self.names)
        if self.timeout is not None:
            object.__setattr__(self, "timeout", checks.positive(self.timeout, "timeout"))
        checks.executor(self.executor)
        if isinstance(self.executor, futures.ProcessPoolExecutor):
            _require_picklable(self.function)

    @property
    def function_name(self) -> str:
        function = self.function.func if isinstance(self.function, partial) else self.function
        return getattr(function, "__name__", type(function).__name__)

    def run(self, inputs: Mapping[int, list[Any]]) -> Generator[tuple[int, Outcome], None, None]:
        """The number and outcome of each run, as it finishes. Closing this cancels those that are left."""
        calls = {
            number: (self.function, dict(zip(self.names, values, strict=True)), self.timeout)
            for number, values in inputs.items()
        }
        if self.executor is None:
            yield from ((number, attempt(*call)) for number, call in calls.items())
            return
        jobs: dict[int, Any] = {}
        try:
            for number, call in calls.items():
                try:
                    jobs[number] = self.executor.submit(attempt, *call)
                except Exception as error:
                    # A full queue, say. The runs already submitted are still worth waiting for.
                    yield number, _interrupted(error)
            for number in _as_finished(dict(jobs)):
                yield number, _collect(jobs.pop(number))
        finally:
            for job in jobs.values():
                with suppress(Exception):
                    job.cancel()


def attempt(function: Callable[..., Any], inputs: dict[str, float], timeout: float | None) -> Outcome:
    """Make one run. This is what a worker calls."""
    if timeout is not None:
        return within(timeout, partial(attempt, function, inputs, None))
    try:
        return outcome_of(function(**inputs))
    except (Exception, SystemExit) as error:
        return Outcome(failure=f"raised {_described(error)}")


def _as_finished(jobs: dict[int, Any]) -> Iterable[int]:
    if all(isinstance(job, futures.Future) for job in jobs.values()):
        # Unlike as_completed, a callback also hears of a job that is cancelled before it starts.
        finished: SimpleQueue[int] = SimpleQueue()
        for number, job in jobs.items():
            job.add_done_callback(lambda _, number=number: finished.put(number))
        yield from (finished.get() for _ in jobs)
        return
    # Dask's and submitit's jobs look like futures, but can only be asked.
    pause = 0.005
    while jobs:
        done = [number for number, job in jobs.items() if job.done()]
        for number in done:
            del jobs[number]
            yield number
        pause = 0.005 if done else min(1.5 * pause, 0.5)
        time.sleep(pause)


def _collect(job: Any) -> Outcome:
    try:
        return job.result()
    except (futures.BrokenExecutor, futures.CancelledError, OSError, ImportError) as error:
        return _interrupted(error)
    except Exception as error:
        # The scheduler gave up on this one job: it killed its workers, or passed the cluster's limits.
        return Outcome(failure=f"was lost by the executor: {_described(error)}")


def _interrupted(error: BaseException) -> Outcome:
    return Outcome(failure=f"was not made, as the executor broke: {_described(error)}", interrupted=True)


def _described(error: BaseException) -> str:
    text = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
    return text if len(text) <= _LONGEST_REASON else f"{text[:_LONGEST_REASON]}..."


def _require_picklable(function: Callable[..., Any]) -> None:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"A process pool cannot be sent this simulator ({error}). Define it at the top level of a "
            "module, and bind other arguments with functools.partial."
        ) from None
