"""Submitting work to any executor, around the traps that each kind has."""

import math
import os
import pickle
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

Result = TypeVar("Result")

# SLURM's default limit on an array.
_LARGEST_ARRAY = 1_000
# In minutes: a job's limit when nothing sets one, and what it needs beyond a run's own time limit. submitit
# signals a job early, and takes any signal in its last ten minutes or fifth for the end of its time.
_USUAL_MINUTES, _SPARE_MINUTES, _SPARE_SHARE = 240, 15, 1.25
_IMPORTED_IN = os.getpid()


@dataclass(frozen=True)
class _Job:
    """Wraps a call so that no two jobs are equal. Dask takes equal calls for one, which merges replicates."""

    work: Callable[[], Any] | bytes
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> Any:
        if not isinstance(self.work, bytes):
            return self.work()
        # Unpickling is tensor work too, so it must wait for this.
        if os.getpid() != _IMPORTED_IN:
            forget_threads()
        return pickle.loads(self.work)()

    def checkpoint(self) -> Any:
        """Returns the job to queue again. submitit restarts a pre-empted job only if it has this method."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def submitted(
    executor: Any, works: Sequence[Callable[[], Any]], timeout: float | None = None
) -> Iterator[Any]:
    """Yields the job of each of the `works`, or else the exception with which the executor refused it."""
    size = _LARGEST_ARRAY if _is_submitit(executor) else 1
    for piece in (works[start : start + size] for start in range(0, len(works), size)):
        try:
            with _as_one_array(executor, timeout) if _is_submitit(executor) else nullcontext():
                jobs = [_submit(executor, work) for work in piece]
        except Exception as error:
            jobs = [error] * len(piece)
        yield from jobs


def results_of(executor: Any, works: Sequence[Callable[[], Result]]) -> list[Result]:
    jobs = list(submitted(executor, works))
    for refusal in (job for job in jobs if isinstance(job, Exception)):
        raise refusal
    return [job.result() for job in jobs]


def runs_here(executor: Any) -> bool:
    return executor is None or isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)


def is_schedulers(error: BaseException) -> bool:
    """Says whether submitit raised this inside a run, to end or requeue its job."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return bool(frames) and frames[-1].f_globals.get("__name__", "").startswith("submitit.")


def is_unfinished(error: BaseException) -> bool:
    """Says whether a cluster's job was cancelled, or lost its node or its time: no fault of its inputs."""
    return type(error).__module__.startswith("submitit.")


def from_new_thread(work: Callable[[], Result]) -> Result:
    """Calls `work`, which forks, from a new thread.

    OpenMP keeps a pool for each thread that has used it, and a child would wait on that.
    """
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def forget_threads() -> None:
    """Gives torch one thread in a forked process, where its pool of threads is gone."""
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)


def _submit(executor: Any, work: Callable[[], Any]) -> Any:
    if not isinstance(executor, ProcessPoolExecutor):
        return executor.submit(_Job(work))
    job = _Job(pickle.dumps(work))
    return from_new_thread(lambda: executor.submit(job))


def _is_submitit(executor: Any) -> bool:
    return any(kind.__module__.startswith("submitit.") for kind in type(executor).__mro__)


@contextmanager
def _as_one_array(executor: Any, timeout: float | None) -> Iterator[None]:
    """Submits the block's jobs as one array, with a time limit that suits them.

    submitit's own default is five minutes. A user's setting stands, and ours ends with the block.
    """
    before = dict(executor.parameters)
    if not {"time", "timeout_min"} & set(before):
        key = "time" if "Slurm" in type(executor).__name__ else "timeout_min"
        minutes = math.ceil(_SPARE_SHARE * timeout / 60) + _SPARE_MINUTES if timeout else _USUAL_MINUTES
        executor.update_parameters(**{key: minutes})
    try:
        with executor.batch():
            yield
    finally:
        executor.parameters.clear()
        executor.parameters.update(before)
