"""Making runs, here or through an executor, so that no run can stop the others."""

import inspect
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent import futures
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.replicates import SEED
from dcto_torch.simulation.executors import is_schedulers, is_unfinished, runs_here, submitted
from dcto_torch.simulation.external import External
from dcto_torch.simulation.inputs import require_callable
from dcto_torch.simulation.journal import Journal, Request
from dcto_torch.simulation.outcome import Outcome, outcome_of
from dcto_torch.simulation.programs.failure import ProgramFailure, Unreadable
from dcto_torch.simulation.time_limit import within
from dcto_torch.storage.fingerprint import function_parts

# In characters. A reason goes into a cell of a table, and some solvers put a whole log in an exception.
_LONGEST_REASON = 500
# How many first runs of a program may fail before it is given up. A solver may diverge in a fair part of the
# ranges, but outputs that are not where they should be are most often a slip.
_UNREADABLE_RUNS, _FAILED_RUNS = 3, 8
# Odd, so that seeds do not repeat, and large, since simple generators start alike from neighbouring ones.
_STRIDE = 1_327_217_885


@dataclass(frozen=True)
class Runner:
    """Calls a simulator by the names of its inputs, here or on an executor, with any time limit.

    A run's inputs are numbers, as a journal holds them. A category is its place in its list of `categories`.
    If it is `seeded`, the simulator gets a seed for each run, which comes of the journal's `seed`.
    """

    function: Callable[..., Any]
    names: list[str]
    executor: Any = None
    timeout: float | None = None
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    seeded: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        require_callable(self.function, self.names + [SEED] * self.seeded)
        if self.timeout is not None:
            object.__setattr__(self, "timeout", checks.positive(self.timeout, "timeout"))
        checks.executor(self.executor)
        if isinstance(self.executor, futures.ProcessPoolExecutor):
            _require_picklable(self.function)

    def identity(self) -> dict[str, Any]:
        """Returns the simulator's name and digests, as a journal records them."""
        function = self.function.func if isinstance(self.function, partial) else self.function
        name = getattr(function, "__name__", type(function).__name__)
        files = self.function.fingerprint if isinstance(self.function, External) else None
        return {"function": name, "files": files, "parts": function_parts(self.function)}

    def named(self, inputs: list[Any]) -> dict[str, Any]:
        """Returns a run's inputs as the simulator takes them: by name, and with each category as text."""
        pairs = zip(self.names, inputs, strict=True)
        return {name: self.categories[name][round(x)] if name in self.categories else x for name, x in pairs}

    def require_runnable(self, inputs: Iterable[list[Any]]) -> None:
        if (runs := list(map(self.named, inputs))) and isinstance(self.function, External):
            self.function.require_runnable(runs, runs_here(self.executor))

    def rounded(self, inputs: list[float]) -> list[float]:
        """Returns a run's `inputs` as they will be once a program's templates have rounded them."""
        if not isinstance(self.function, External):
            return inputs
        written = self.function.rounded(self.named(inputs)).values()
        return [x if isinstance(each, str) else each for x, each in zip(inputs, written, strict=True)]

    def record(self, journal: Journal, requests: list[Request]) -> Generator[tuple[int, Outcome], None, None]:
        """Makes the runs, and tells the journal what each was really given, and then what it gave."""
        # Later runs may crowd together, and a format that tells the first ones apart is fine enough.
        self.require_runnable(each.inputs for each in (requests[:1] if journal.has_outputs else requests))
        rounded = [replace(one, inputs=self.rounded(one.inputs)) for one in requests]
        journal.ask([each for each in rounded if each != journal.requests.get(each.run)])
        inputs = {each.run: each.inputs for each in rounded}
        with (
            journal.locked(),
            closing(replace(self, seed=journal.seed).run(inputs, journal.has_outputs)) as outcomes,
        ):
            for run, outcome in outcomes:
                journal.tell(run, outcome)
                yield run, outcome

    def once(self, inputs: list[Any]) -> Outcome:
        """Makes one run, of which no journal is told."""
        return dict(self._outcomes({0: inputs}))[0]

    def run(
        self, inputs: Mapping[int, list[Any]], proven: bool = False
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yields the number and outcome of each run, as it finishes. Closing this cancels the others.

        Unless a program is `proven` by an earlier run, this gives up when all of its first runs fail.
        """
        is_unproven, failed = isinstance(self.function, External) and not proven, []
        with closing(self._outcomes(inputs)) as outcomes:
            for number, outcome in outcomes:
                yield number, outcome
                is_unproven = is_unproven and bool(outcome.failure) and not outcome.outputs
                if is_unproven and not outcome.interrupted:
                    failed.append(outcome)
                    _require_hope(failed, len(inputs))

    def _outcomes(self, inputs: Mapping[int, list[Any]]) -> Generator[tuple[int, Outcome], None, None]:
        stop, jobs = threading.Event(), {}
        function, timeout = self.function, self.timeout
        if isinstance(function, External):
            function, timeout = function.bounded(timeout, stop), None
        calls = [
            partial(attempt, function, self.named(each) | self._seeds(run), timeout)
            for run, each in inputs.items()
        ]
        try:
            if self.executor is None:
                yield from ((number, call()) for number, call in zip(inputs, calls, strict=True))
                return
            for number, job in zip(inputs, submitted(self.executor, calls, self.timeout), strict=True):
                if isinstance(job, Exception):
                    # A full queue, say. The runs already submitted are still worth waiting for.
                    yield number, _interrupted(job)
                else:
                    jobs[number] = job
            for number in _as_finished(dict(jobs)):
                yield number, _collect(jobs.pop(number))
        finally:
            for job in jobs.values():
                with suppress(Exception):
                    job.cancel()
            stop.set()

    def _seeds(self, run: int) -> dict[str, int]:
        return {SEED: seed_of(self.seed, run)} if self.seeded else {}


def takes_seed(function: Callable[..., Any], names: Sequence[str]) -> bool:
    """True if the function has an argument `seed`, which is neither a variable nor bound already."""
    with suppress(TypeError, ValueError):
        is_free = SEED not in names and SEED not in getattr(function, "keywords", ())
        return is_free and SEED in inspect.signature(function).parameters
    return False


def seed_of(study: int, run: int) -> int:
    """Returns a run's seed, which fits any generator. No two runs of one study share one."""
    return (int(np.random.SeedSequence(study).generate_state(1)[0]) + _STRIDE * run) % 2**31


def attempt(function: Callable[..., Any], inputs: dict[str, Any], timeout: float | None) -> Outcome:
    """Makes one run. This is what a worker calls."""
    if timeout is not None:
        return within(timeout, partial(attempt, function, inputs, None))
    try:
        return outcome_of(function(**inputs))
    except ProgramFailure as failure:
        given = Outcome() if failure.outputs is None else outcome_of(failure.outputs)
        shown = "".join(f"\n{each}" for each in getattr(failure, "__notes__", ()))
        reason = f"raised ProgramFailure: {' '.join(str(failure).split())}"
        return replace(given, failure=reason, unreadable=isinstance(failure, Unreadable), shown=shown)
    except (Exception, SystemExit) as error:
        if is_schedulers(error):
            raise
        return Outcome(failure=f"raised {_described(error)}", interrupted=isinstance(error, InterruptedError))


def _require_hope(failed: list[Outcome], planned: int) -> None:
    most = _UNREADABLE_RUNS if all(each.unreadable for each in failed) else _FAILED_RUNS
    if most <= len(failed) < planned:
        reason = failed[0].failure.removeprefix("raised ProgramFailure: ").rstrip(".")
        raise InputError(
            f"The first {len(failed)} runs all failed, so the other {planned - len(failed):,} were not made. "
            f"The first {reason}.{failed[0].shown}"
        )


def _as_finished(jobs: dict[int, Any]) -> Iterable[int]:
    if all(isinstance(job, futures.Future) for job in jobs.values()):
        # Unlike as_completed, a callback also hears of a job that is cancelled before it starts.
        finished: SimpleQueue[int] = SimpleQueue()
        for number, job in jobs.items():
            job.add_done_callback(lambda _, number=number: finished.put(number))
        while jobs:
            # A signal that the system hands to a worker thread is acted on only when the main thread wakes.
            with suppress(Empty):
                del jobs[number := finished.get(timeout=0.2)]
                yield number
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
    except Exception as error:
        is_broken = isinstance(error, futures.BrokenExecutor | futures.CancelledError | OSError | ImportError)
        if is_broken or is_unfinished(error):
            return _interrupted(error)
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
