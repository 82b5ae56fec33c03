"""Builds a `Problem` from a study: first the tables, which need no torch, then the rest."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

import dcto_torch as dt
from dcto_torch.cli.answer import note
from dcto_torch.cli.experiments import without_marks
from dcto_torch.cli.simulator import callable_of, run_constraints, running, shaped
from dcto_torch.cli.study.file import ROLES, Study
from dcto_torch.cli.study.recipe import form_of, made
from dcto_torch.problem.units import stated_units
from dcto_torch.simulation.designs import space_filling
from dcto_torch.simulation.inputs import Inputs
from dcto_torch.tables import Table, read_table


def read_tables(study: Study, marked: bool = False) -> dict[str, Table]:
    """Reads the study's runs, measurements and `at`, and checks that each has the columns that it needs.

    An experiment that is marked as failed has its outputs emptied, unless it is to stay `marked`.
    """
    given = study.given
    sources = study.picked("runs", "measurements", "at")
    tables = {role: read_table(source, role) for role, source in sources.items()}
    stated_units(tables, study.inputs + given["outputs"], given["calibration"])
    if "runs" in tables:
        _require_columns(study, tables["runs"], study.inputs + given["outputs"] + list(study.levels))
    if measurements := tables.get("measurements"):
        # Some outputs may never have been measured.
        outputs = [] if any(map(measurements.has, given["outputs"])) else given["outputs"]
        noise = given.get("noise_sd")
        levels = [group] if isinstance(group := given.get("group", []), str) else group
        named = [*(noise.values() if isinstance(noise, dict) else [noise]), *levels]
        columns = [each for each in named if isinstance(each, str)]
        _require_columns(study, measurements, given["controls"] + given["design"] + outputs + columns)
        tables["measurements"] = measurements if marked else without_marks(study, measurements)
    return tables


def simulated_runs(study: Study, tables: dict[str, Table]) -> pd.DataFrame | None:
    """Makes or resumes the runs that the study asks of its simulator. Returns None if it asks for none."""
    simulator, outputs, series = study.given.get("simulator"), study.given["outputs"], study.series
    if simulator is None or simulator.count is None:
        return None
    require_readable(study, tables)
    with running(study) as arguments:
        runs = dt.simulate(
            **arguments,
            variables=run_ranges(study),
            n=simulator.count,
            seed=study.seed,
            constraints=run_constraints(study),
            output=outputs[0] if len(outputs) == 1 else None,
            retry_failed=simulator.retry_failed,
        )
    reasons = runs.iloc[:, -1]
    if len(failures := reasons[reasons != ""]):
        note(f"Some runs of the simulator failed. The first {failures.iloc[0]}")
    # A series that came without times of its own is numbered, under a default name.
    return runs if series is None or series in runs else runs.rename(columns={"time": series})


def first_runs(study: Study, count: int) -> pd.DataFrame:
    """Returns the settings of the first `count` runs that `simulate` would make."""
    inputs = Inputs.of(run_ranges(study), run_constraints(study))
    rows = inputs.at(space_filling(count, len(inputs.quantiles), seed=study.seed)).tolist()
    return pd.DataFrame(map(inputs.named, rows), columns=list(inputs.quantiles))


def require_readable(study: Study, tables: dict[str, Table]) -> None:
    """Checks the measurements first, so that a slip in them does not wait for hours of runs."""
    if measurements := tables.get("measurements"):
        sites = set(study.given["controls"] + study.given["design"]) - {study.series, *study.choices}
        measurements.numbers([name for name in sorted(sites) if measurements.has(name)])
        for name in filter(measurements.has, study.given["outputs"]):
            measurements.censored(name)


def build_problem(
    study: Study, tables: dict[str, Table], simulated: pd.DataFrame | None, expensive: Any = None
) -> Any:
    keys = ("outputs", "series", "noise_sd", "noise_covariance", "discrepancy", "emulator", "constraints")
    given = study.picked(
        *keys, "transform", "noise", "group", "derived", "scatter", "signals", "field", "fidelity"
    )
    arguments = made({role: study.ranges(study.given[role]) for role in ROLES} | given)
    # Numbered as in the CSV file that they are written to, for the findings that name rows.
    runs = tables.get("runs") if simulated is None else simulated.set_axis(range(2, len(simulated) + 2))
    simulator = shaped(study, callable_of(study)) if runs is None and expensive is None else expensive
    return dt.Problem(**arguments, runs=runs, simulator=simulator, measurements=tables.get("measurements"))


@contextmanager
def posed(study: Study, tables: dict[str, Table]) -> Iterator[tuple[Any, pd.DataFrame | None]]:
    """Yields the study's `Problem`, and any runs that were made first. No program outlives the block."""
    if study.budget is None:
        runs = simulated_runs(study, tables)
        yield build_problem(study, tables, runs), runs
        return
    with running(study) as arguments:
        expensive = dt.Expensive(shaped(study, arguments.pop("function")), study.budget, **arguments)
        yield build_problem(study, tables, None, expensive), None


def run_ranges(study: Study) -> dict[str, Any]:
    """Returns the ranges of the variables that the simulator is run with.

    In any one run, a parameter that varies has one value.
    """
    ranges = study.ranges(study.run_inputs)
    varying = {name: each for name, each in ranges.items() if form_of(each) in ("Varying", "PerGroup")}
    return made(ranges | {name: each.arguments["prior"] for name, each in varying.items()})


def _require_columns(study: Study, table: Table, names: Iterable[str]) -> None:
    table.numbers([name for name in names if not table.has(name) and not study.holds(name)])
