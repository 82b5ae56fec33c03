"""Running the simulator that a study names."""

import hashlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dcto_torch.cli.answer import note
from dcto_torch.cli.program import Program
from dcto_torch.cli.study.file import Study
from dcto_torch.cli.study.recipe import made
from dcto_torch.cli.study.sources import Simulator


@contextmanager
def running(study: Study) -> Iterator[dict[str, Any]]:
    """The arguments of `simulate` and `invert` that say what to run. No program outlives the block."""
    simulator: Simulator = study.given["simulator"]
    journal = simulator.journal or _default_journal(study)
    if journal.exists():
        note(f"Reusing the runs in {journal}. If the simulator has changed since, delete that file.")
    shared = {"journal": journal, "seed": study.seed}
    if simulator.function is not None:
        yield {"function": simulator.function.load(), "timeout": simulator.timeout, **shared}
        return
    outputs, series = study.given["outputs"], study.given.get("series")
    program = Program(simulator.program, study.path.parent, outputs, series, simulator.timeout)
    executor = ThreadPoolExecutor(simulator.workers) if simulator.workers > 1 else None
    try:
        yield {"function": program, "executor": executor, **shared}
    finally:
        program.stop()
        if executor is not None:
            executor.shutdown(cancel_futures=True)


def _default_journal(study: Study) -> Path:
    """A name of its own for each set of runs, so that an edit neither loses the old ones nor reuses them."""
    simulator: Simulator = study.given["simulator"]
    command = [Path(name).name for name in simulator.program[:1]] + list(simulator.program[1:])
    decisive = (
        sorted(
            study.ranges(study.inputs).items(),
            key=lambda item: item[0] if isinstance(item[0], str) else item[0][0],
        ),
        study.given["outputs"],
        str(simulator.function),
        command,
        simulator.count,
        study.given.get("invert", {}).get("method"),
        study.seed,
    )
    tied = run_constraints(study)
    digest = hashlib.sha256(repr((*decisive, *tied)).encode()).hexdigest()[:8]
    return study.path.with_name(f"{study.path.stem}-runs-{digest}.jsonl")


def run_constraints(study: Study) -> list[Any]:
    """Runs keep to an equality, off which a simulator may make no sense, and to what binds the constants.

    They still span designs that another constraint rules out, as a journal of an earlier release expects.
    """
    own = [
        each
        for each in study.given.get("constraints", [])
        if each.arguments.get("low") == each.arguments.get("high")
        or set(each.arguments["weights"]) <= set(study.given["calibration"])
    ]
    return made(own)
