"""`dcto run` carries out a study and writes its results."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import dcto_torch as dt
from dcto_torch.cli.answer import SIGNALS, Answer, findings
from dcto_torch.cli.problem import build_problem, read_tables, run_ranges, simulated_runs
from dcto_torch.cli.saved import ARCHIVE
from dcto_torch.cli.simulator import run_constraints, running, shaped
from dcto_torch.cli.study.file import Study, read_study
from dcto_torch.cli.study.recipe import made
from dcto_torch.errors import InputError
from dcto_torch.findings import ERROR
from dcto_torch.simulation.run_table import unused
from dcto_torch.storage import archive
from dcto_torch.tables import Sheet, Table, read_table, write_csv

REPORT = "report.html"
# The share of max_seconds that the calibration may take, as in `dcto` itself.
_CALIBRATION_SHARE = 0.6
_TABLES = ("summary", "draws", "recommended", "expected", "front", "simulator-runs")
# Those that another kind of result would not replace. Runs are never removed.
_TABLES_OF = {
    "calibration": ["draws"],
    "design": ["draws", "recommended", "expected"],
    "pareto": ["draws", "front"],
}


def execute(arguments: Namespace) -> Answer:
    study = read_study(arguments.study)
    folder: Path = arguments.out or study.path.with_name(f"{study.path.stem}-results")
    if "invert" in study.given:
        target = _target(study)
        _prepare(folder, study)
        kind, result = "inversion", _invert(study, target)
        runs = result.runs
    else:
        inputs = read_tables(study)
        _prepare(folder, study)
        kind, result, runs = _calibrated(study, inputs)
    tables, data = _contents(kind, result)
    tables |= {} if runs is None else {"simulator-runs": runs}

    if SIGNALS and (folder / ARCHIVE).exists():
        # What was cut short must not take the place of an earlier result.
        (folder := folder / "interrupted").mkdir(exist_ok=True)
    # The archive comes first: with it the rest can be made again.
    earlier = _earlier_tables(folder)
    result.save(folder / ARCHIVE)
    for path in earlier:
        path.unlink()
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    result.report(folder / REPORT)
    names = [REPORT, ARCHIVE, *(f"{name}.csv" for name in tables)]
    data |= {"findings": findings(result.verdict()), "files": [folder / name for name in names]}
    errors = dict.fromkeys(each.code for each in result.verdict() if each.severity == ERROR)
    refusal = f"do not use this answer: see {', '.join(errors)}." if arguments.strict and errors else ""
    return Answer(f"{result}\n\nWrote {', '.join(names)} in {folder}", data, refusal)


def _calibrated(study: Study, inputs: dict[str, Table]) -> tuple[str, Any, pd.DataFrame | None]:
    """Carries out a study that is not an inversion.

    Returns the kind of result, the result, and any runs made. After those of a budget come the ones that
    failed.
    """
    if study.budget is None:
        runs = simulated_runs(study, inputs)
        return *_fit(study, build_problem(study, inputs, runs), inputs.get("at")), runs
    from dcto_torch.studies.calibration.result import record_of

    with running(study) as arguments:
        expensive = dt.Expensive(shaped(study, arguments.pop("function")), study.budget, **arguments)
        kind, result = _fit(study, build_problem(study, inputs, None, expensive), inputs.get("at"))
    fit = getattr(result, "calibration", result)
    spent, runs = record_of(fit).fit.spending, fit.problem.runs.sort_index()
    assert spent is not None
    runs[unused("failure", runs.columns)] = ""
    return kind, result, pd.concat([runs, pd.DataFrame(spent.failures)], ignore_index=True)


def _earlier_tables(folder: Path) -> list[Path]:
    """Lists the tables that the last result in the `folder` wrote.

    The folder may be the user's own, so no other file counts.
    """
    try:
        names = _TABLES_OF.get(archive.kind_of(folder / ARCHIVE), ())
    except InputError:
        return []
    return [path for name in names if (path := folder / f"{name}.csv").is_file()]


def _prepare(folder: Path, study: Study) -> None:
    """Makes the folder, and checks before the work begins that the results can be kept in it."""
    written = {(folder / f"{name}.csv").resolve() for name in _TABLES}
    for source in [*study.given.values(), *study.given.get("invert", {}).values()]:
        if isinstance(source, Sheet) and Path(source.path).resolve() in written:
            raise InputError(f'The results would replace "{source.path}". Give another folder with --out.')
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        problem = f'Results cannot be written in "{folder}": {error.strerror}.'
        raise InputError(f"{problem} Give another --out.") from None


def _fit(study: Study, start: Any, at: Table | None) -> tuple[str, Any]:
    """Calibrates a problem, and then makes a design or a sweep if the study has goals."""
    given, settings = study.given, {"seed": study.seed, **study.picked("device", "ess")}
    began, seconds = time.monotonic(), given.get("max_seconds")
    # With a budget, the goals have a say in the runs, so the calibration is left to `dcto`.
    if study.budget is None or "goals" not in given or "sweep" in given:
        first = seconds and seconds * (_CALIBRATION_SHARE if "goals" in given else 1)
        start = dt.calibrate(start, **study.picked("method", "sampler"), max_seconds=first, **settings)
        if "goals" not in given or SIGNALS:
            return "calibration", start
    settings |= {**made(study.picked("goals", "gap")), "at": at}
    if "sweep" in given:
        return "pareto", dt.pareto(start, sweep=given["sweep"], **settings)
    method, left = (
        given.get("design_method", "dcto"),
        seconds and max(seconds - time.monotonic() + began, 1e-3),
    )
    return "design", dt.dcto(start, method=method, max_seconds=left, **study.picked("sampler"), **settings)


def _contents(kind: str, result: Any) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Returns a result's tables by name, and what --json says of it."""
    fit = result.calibration if kind == "pareto" else result
    tables = {"summary": fit.summary().rename_axis("parameter")}
    data: dict[str, Any] = {"kind": kind, "summary": tables["summary"].to_dict("index")}
    if kind == "inversion":
        return tables, data | {"best": result.best, "rmse": result.rmse}
    tables["draws"] = fit.draws
    if kind == "pareto":
        tables["front"], data["front"] = result.table, result.table.to_dict("records")
    if kind == "design":
        tables["recommended"] = pd.DataFrame([result.recommended])
        tables["expected"] = result.expected.rename_axis("output")
        data |= {"recommended": result.recommended, "expected": result.expected.to_dict("index")}
    return tables, data


def _target(study: Study) -> Any:
    table = read_table(study.given["invert"]["target"], "target")
    values = table.numbers(study.given["outputs"])
    if study.series is None and len(table.columns) > values.shape[1]:
        raise InputError(
            f"{table.label} has several columns. In {study.path.name}, name the one that holds the times, "
            f'as in series = "{table.columns[0]}".'
        )
    if study.series is not None:
        values.index = pd.Index(table.times(study.series))
    each = {name: x.to_numpy() if study.series is None else x for name, x in values.items()}
    return each if len(each) > 1 else each.popitem()[1]


def _invert(study: Study, target: Any) -> Any:
    options = study.given["invert"] | study.picked("device") | {"target": target, "seed": study.seed}
    options |= {"output": study.given["outputs"], "constraints": run_constraints(study)}
    with running(study) as arguments:
        return dt.invert(**arguments, variables=run_ranges(study), **options)
