"""Runs the simulator that a study names."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dcto_torch as dt
from dcto_torch.cli.answer import note
from dcto_torch.cli.clusters import executor_of
from dcto_torch.cli.function import Portable
from dcto_torch.cli.study.file import Study
from dcto_torch.cli.study.recipe import made
from dcto_torch.cli.study.simulator import Simulator
from dcto_torch.problem import checks
from dcto_torch.simulation.fmu import FMU
from dcto_torch.simulation.programs.program import Program, Setup, in_study

# In seconds, for a study that sets no timeout: a program that hangs must not hold it up for ever.
_PROGRAM_TIMEOUT = 3600.0


@contextmanager
def running(study: Study) -> Iterator[dict[str, Any]]:
    """Yields the arguments that `simulate`, `invert` and `Expensive` need to run the study's simulator.

    No program outlives the block.
    """
    simulator: Simulator = study.given["simulator"]
    function = callable_of(study)
    journal = simulator.journal or _default_journal(study, getattr(function, "fingerprint", None))
    if journal.exists():
        note(f"Reusing the runs in {journal}.")
    with tidying(study), executor_of(simulator, _runs_folder(study) / "slurm") as executor:
        yield {"function": function, "executor": executor, "timeout": time_limit(study), "journal": journal}


def shaped(study: Study, function: Any) -> Any:
    """Wraps the function as a `Curve`, if the study says that it is one."""
    simulator: Simulator = study.given["simulator"]
    return dt.Curve(function, simulator.vectorized) if simulator.curve else function


@contextmanager
def tidying(study: Study) -> Iterator[None]:
    """Removes the folder of runs afterwards, if it was made meanwhile and nothing was kept in it."""
    was_there = _runs_folder(study).exists()
    try:
        yield
    finally:
        if not was_there:
            with suppress(OSError):
                _runs_folder(study).rmdir()


def callable_of(study: Study) -> Any:
    simulator: Simulator = study.given["simulator"]
    outputs, series = study.given["outputs"], study.series
    if (name := simulator.function) is not None:
        return Portable(name) if simulator.dask or simulator.slurm else name.load()
    if simulator.fmu is not None:
        assert simulator.stop_time is not None
        kind = FMU if series is not None or "invert" in study.given else FinalValues
        return kind(simulator.fmu, outputs, simulator.stop_time, simulator.step)
    options = {"folder": _runs_folder(study), "fails_on": simulator.fails_on, **(simulator.apart or {})}
    shared = study.path.parent if simulator.apart is None else None
    are_scalars = series is None and not study.field and "invert" not in study.given
    # A program that prints a field prints its coordinates as further columns.
    setup = Setup(outputs + study.field, series, are_scalars, shared, simulator.workers)
    return in_study(Program(simulator.program, **options), setup)


class FinalValues(FMU):
    """An FMU that gives only its last values, for a study that has no series."""

    def __call__(self, /, **values: float | str) -> Any:
        return super().__call__(**values).iloc[-1].to_dict()

    @property
    def fingerprint(self) -> str:
        return f"{super().fingerprint} at the end"


def time_limit(study: Study) -> float | None:
    simulator: Simulator = study.given["simulator"]
    if simulator.timeout or not simulator.program:
        return simulator.timeout
    return None if "minutes" in (simulator.slurm or {}) else _PROGRAM_TIMEOUT


def _runs_folder(study: Study) -> Path:
    return study.path.absolute().with_name(f"{study.stem}-runs")


def _default_journal(study: Study, fingerprint: str | None) -> Path:
    """Names a journal by a digest of what decides the runs.

    So an edit to the study neither loses the old runs nor reuses them.
    """
    simulator: Simulator = study.given["simulator"]
    command = [Path(name).name for name in simulator.program[:1]] + list(simulator.program[1:])
    ranges = sorted(study.ranges(study.inputs).items(), key=lambda item: checks.names(item[0], "ranges"))
    what = (study.given["outputs"], str(simulator.function), command)
    decisive: tuple[Any, ...]
    if simulator.budget is None:
        method = study.given.get("invert", {}).get("method")
        decisive = (ranges, *what, simulator.count, method, study.seed, *run_constraints(study))
    else:
        # Such a journal holds plain runs, which serve any ranges, any seed and a larger budget.
        decisive = ("waves", study.inputs, [each for each in ranges if each[0] in study.choices], *what)
    digest = hashlib.sha256(repr((*decisive, *filter(None, [fingerprint]))).encode()).hexdigest()[:8]
    return study.path.with_name(f"{study.stem}-runs-{digest}.jsonl")


def run_constraints(study: Study) -> list[Any]:
    """Returns the constraints that the runs must keep.

    Those are the equalities, off which a simulator may make no sense, and whatever binds the constants. Runs
    still span the designs that another constraint rules out. A saved journal holds runs that were placed so.
    """
    own = [
        each
        for each in study.given.get("constraints", [])
        if each.arguments.get("low") == each.arguments.get("high")
        or set(each.arguments["weights"]) <= set(study.given["calibration"])
    ]
    return made(own)
