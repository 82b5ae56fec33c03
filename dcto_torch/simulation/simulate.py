"""Run a simulator on a space-filling design."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.errors import InputError, require_choice
from dcto_torch.problem import checks
from dcto_torch.problem.replicates import SEED
from dcto_torch.simulation.designs import KINDS, space_filling
from dcto_torch.simulation.inputs import Inputs
from dcto_torch.simulation.journal import Journal, JournalPath, Request
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.progress import progress_bar
from dcto_torch.simulation.run_table import run_table
from dcto_torch.simulation.running import Runner, seed_of, takes_seed


def simulate(
    function: Callable[..., Any],
    variables: Mapping[str, Any],
    n: int,
    executor: Any = None,
    journal: JournalPath = None,
    *,
    design: str = "maxpro",
    constraints: Any = None,
    output: str | None = None,
    timeout: float | None = None,
    retry_failed: bool = False,
    seed: int | None = 0,
    device: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Runs `function` on a space-filling design of `n` runs, and returns a table for `Problem(runs=...)`.

    It has a column for each variable, then the outputs, then "failure": empty text, or the reason why
    that run has NaN outputs. Series come in long format, with a row for each run and time, and
    fields with a row for each run and node.

    Args:
        function: Takes one keyword float for each variable. Returns a number, a series, or a dict of
            either by output; or a field, as a table of nodes or an xarray. Or a `Program` or an `FMU`. If it
            also takes `seed`, each run gets its own, and the table has a column of them.
        variables: For each name, `(low, high)`, a `Log`, a torch or SciPy distribution, a `Choice`, an
            `Integer` or one number. A category is passed by name. Several names can share a joint prior.
        n: The number of runs.
        executor: Anything with the `submit` of `concurrent.futures`. By default the runs are made here.
        journal: A file that takes each run as it ends. The same call resumes from it.
        design: "maxpro", "maximin" or "sobol". A Sobol journal can be resumed with a larger `n`.
        constraints: `Linear` constraints, inside which the runs are placed.
        output: The name of the column, if there is one output. By default its own name, or "y".
        timeout: The seconds after which a run counts as failed.
        retry_failed: Whether to make again the runs that the journal holds as failed.
        seed: Decides the design.
        device: Has no effect, as no tensors are involved. Every call takes it.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        A row for each run, or for each time of a series: the variables, the outputs, and any `failure`.

    Examples:
        >>> list(dt.simulate(lambda load, depth: load / depth**3, {"load": (1, 5), "depth": (1, 2)}, 4))
        ['load', 'depth', 'y', 'failure']
    """
    given = Inputs.of(variables, constraints)
    names = list(given.quantiles)
    n = checks.whole(n, "n", 1)
    limits.require_within("runs", n, limits.MAX_RUNS)
    require_choice("design", design, KINDS)
    runner = Runner(function, names, executor, timeout, given.categories, takes_seed(function, names))
    record = Journal(journal, _study(given, n, design), seed, runner)

    if len(record.requests) < n:
        points = given.at(space_filling(n, len(names), kind=design, seed=record.seed))
        record.ask([Request(run, points[run].tolist(), design) for run in range(len(record.requests), n)])
    finished = {run for run, outcome in record.outcomes.items() if not (retry_failed and outcome.failure)}
    # Those never tried come first, so that a few which always fail cannot stop a study again and again.
    order = sorted(range(n), key=record.outcomes.__contains__)
    waiting = [record.requests[run] for run in order if run not in finished]
    with progress_bar(progress, "Simulating", n) as bar, closing(runner.record(record, waiting)) as made:
        bar.update(n - len(waiting))
        for _ in made:
            bar.update()

    inputs = [given.named(record.requests[run].inputs) for run in range(n)]
    outcomes = [record.outcomes[run] for run in range(n)]
    _report_trouble(outcomes, journal is not None)
    seeds = {SEED: [seed_of(record.seed, run) for run in range(n)]} if runner.seeded else {}
    return run_table(pd.DataFrame(inputs, columns=names).assign(**seeds), outcomes, output)


def _study(given: Inputs, n: int, design: str) -> dict[str, Any]:
    # Quantiles describe a range and a distribution alike. Rounding hides differences between machines.
    fractions = np.array([0.001, 0.25, 0.5, 0.75, 0.999])
    variables = [[name, *_rounded(each(fractions), 10)] for name, each in given.quantiles.items()]
    further: dict[str, Any] = {"categories": given.categories} if given.categories else {}
    if given.tie is not None:
        further["ties"] = _rounded(given.at(np.resize(fractions[1:4], (1, len(variables))))[0], 4)
    size = None if design == "sobol" else n
    return further | {"call": "simulate", "variables": variables, "design": design, "n": size}


def _rounded(values: np.ndarray, digits: int) -> list[float]:
    return [float(f"{x:.{digits}g}") for x in values]


def _report_trouble(outcomes: list[Outcome], journalled: bool) -> None:
    if not any(outcome.has_values for outcome in outcomes):
        advice = " Once that is put right, call again with retry_failed=True." if journalled else ""
        first = outcomes[0]
        raise InputError(
            f"Every run of the simulator failed. The first {first.failure}.{advice}{first.shown}"
        )
    if broken := [outcome for outcome in outcomes if outcome.interrupted]:
        advice = (
            "Call again with a new executor to make them" if journalled else "A journal lets a call resume"
        )
        warnings.warn(
            f"{len(broken)} of {len(outcomes)} runs have no outputs. The first {broken[0].failure}. "
            f"{advice}. If a run crashes its process, a timeout keeps it from the others.",
            stacklevel=3,
        )
