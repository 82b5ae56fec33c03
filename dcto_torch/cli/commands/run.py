"""`dcto run`: carry out a study and write its results."""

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
from dcto_torch.cli.simulator import run_constraints, running, spending
from dcto_torch.cli.study.file import Study, read_study
from dcto_torch.cli.study.recipe import made
from dcto_torch.errors import InputError
from dcto_torch.findings import ERROR
from dcto_torch.simulation.run_table import unused
from dcto_torch.storage import archive
from dcto_torch.tables import Sheet, Table, read_table, write_csv

REPORT = "report.html"
# Of max_seconds, as in `dcto` itself.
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
        result, tables, data = _invert(study, target)
    else:
        inputs = read_tables(study)
        _prepare(folder, study)
        simulated = simulated_runs(study, inputs)
        with spending(study) as expensive:
            problem = build_problem(study, inputs, simulated, expensive)
            result, tables, data = _fit(study, problem, inputs.get("at"))
        if expensive is not None:
            simulated = _runs_made(getattr(result, "calibration", result))
        if simulated is not None:
            tables["simulator-runs"] = simulated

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


def _runs_made(fit: Any) -> pd.DataFrame:
    """Those of a budget, and after them those that failed, each with its reason."""
    from dcto_torch.studies.calibration.result import record_of

    spent, runs = record_of(fit).fit.spending, fit.problem.runs.sort_index()
    assert spent is not None
    runs[unused("failure", runs.columns)] = ""
    return pd.concat([runs, pd.DataFrame(spent.failures)], ignore_index=True)


def _earlier_tables(folder: Path) -> list[Path]:
    """Those that the last result here wrote. The folder may be the user's own, so no other file counts."""
    try:
        names = _TABLES_OF.get(archive.kind_of(folder / ARCHIVE), ())
    except InputError:
        return []
    return [path for name in names if (path := folder / f"{name}.csv").is_file()]


def _prepare(folder: Path, study: Study) -> None:
    """Learn before the work, not after it, whether its results can be kept."""
    written = {(folder / f"{name}.csv").resolve() for name in _TABLES}
    for source in [*study.given.values(), *study.given.get("invert", {}).values()]:
        if isinstance(source, Sheet) and Path(source.path).resolve() in written:
            raise InputError(f'The results would replace "{source.path}". Give another folder with --out.')
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f'Results cannot be written in "{folder}": {error.strerror}. Give another --out.'
        ) from None


def _fit(study: Study, problem: Any, at: Table | None) -> tuple[Any, dict[str, pd.DataFrame], dict[str, Any]]:
    settings = {"seed": study.seed, **study.picked("device", "ess")}
    began, budget = time.monotonic(), study.given.get("max_seconds")
    first = budget and budget * (_CALIBRATION_SHARE if "goals" in study.given else 1)
    # With a budget, the goals have a say in the runs, so the calibration is left to `dcto`.
    is_joint = study.budget is not None and "goals" in study.given and "sweep" not in study.given
    fit = result = problem
    tables: dict[str, pd.DataFrame] = {}
    data: dict[str, Any] = {"kind": "calibration"}
    if not is_joint:
        fit = result = dt.calibrate(
            problem, **study.picked("method", "sampler"), max_seconds=first, **settings
        )
        tables = {"summary": fit.summary().rename_axis("parameter"), "draws": fit.draws}
    if "goals" in study.given and (is_joint or not SIGNALS):
        wanted = {**made(study.picked("goals", "gap")), "at": at}
        if "sweep" in study.given:
            result = dt.pareto(fit, sweep=study.given["sweep"], **wanted, **settings)
            tables["front"] = result.table
            data = {"kind": "pareto", "front": result.table.to_dict("records")}
        else:
            method = study.given.get("design_method", "dcto")
            left = budget and max(budget - (time.monotonic() - began), 1e-3)
            result = dt.dcto(
                fit, method=method, max_seconds=left, **wanted, **study.picked("sampler"), **settings
            )
            tables = {
                "summary": result.summary().rename_axis("parameter"),
                "draws": result.draws,
                "recommended": pd.DataFrame([result.recommended]),
                "expected": result.expected.rename_axis("output"),
            }
            data = {
                "kind": "design",
                "recommended": result.recommended,
                "expected": result.expected.to_dict("index"),
            }
    return result, tables, data | {"summary": tables["summary"].to_dict("index")}


def _target(study: Study) -> Any:
    table = read_table(study.given["invert"]["target"], "target")
    values = table.numbers(study.given["outputs"])
    time = study.given.get("series")
    if time is None and len(table.columns) > values.shape[1]:
        raise InputError(
            f"{table.label} has several columns. In {study.path.name}, name the one that holds the times, "
            f'as in series = "{table.columns[0]}".'
        )
    index = None if time is None else pd.Index(table.times(time))
    each = {
        name: x.to_numpy() if index is None else pd.Series(x.to_numpy(), index, name=name)
        for name, x in values.items()
    }
    return each if len(each) > 1 else each.popitem()[1]


def _invert(study: Study, target: Any) -> tuple[Any, dict[str, pd.DataFrame], dict[str, Any]]:
    options = study.given["invert"] | study.picked("device") | {"target": target}
    with running(study) as arguments:
        result = dt.invert(
            **arguments,
            variables=run_ranges(study),
            output=study.given["outputs"],
            constraints=run_constraints(study),
            **options,
        )
    summary = result.summary().rename_axis("parameter")
    data = {
        "kind": "inversion",
        "best": result.best,
        "rmse": result.rmse,
        "summary": summary.to_dict("index"),
    }
    return result, {"summary": summary, "simulator-runs": result.runs}, data
