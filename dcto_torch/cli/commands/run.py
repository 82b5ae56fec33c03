"""`dcto run` carries out a study and writes its results."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import dcto_torch as dt
from dcto_torch.cli.answer import SIGNALS, Answer, findings
from dcto_torch.cli.problem import posed, read_tables, run_ranges
from dcto_torch.cli.saved import ARCHIVE
from dcto_torch.cli.simulator import run_constraints, running
from dcto_torch.cli.study.file import Study, read_study
from dcto_torch.cli.study.recipe import made
from dcto_torch.cli.wording import for_the_shell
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
    "experiments": ["draws"],
    "design": ["draws", "recommended", "expected"],
    "pareto": ["draws", "front"],
    "reliability": ["draws"],
}


def execute(arguments: Namespace) -> Answer:
    study = read_study(arguments.study)
    folder: Path = arguments.out or study.path.with_name(f"{study.path.stem}-results")
    inputs = _inputs(study)
    for name, each in (study.experiments or {"": study}).items():
        _prepare(folder / name, each)
    outcomes = results_of(study, inputs)

    if SIGNALS and (folder / ARCHIVE).exists():
        # What was cut short must not take the place of an earlier result.
        folder = folder / "interrupted"
    files = [
        path for name, each in outcomes.items() for path in _written(study, folder / name, each, bool(name))
    ]
    shown = [each.result for name, each in outcomes.items() if not name or each.kind != "calibration"]
    verdict = [finding for result in shown for finding in result.verdict()]
    data = _contents(outcomes[""])[1] | {"findings": findings(list(dict.fromkeys(verdict))), "files": files}
    if study.experiments:
        data["experiments"] = {name: _contents(outcomes[name])[1] for name in study.experiments}
    errors = dict.fromkeys(each.code for each in verdict if each.severity == ERROR)
    refusal = f"do not use this answer: see {', '.join(errors)}." if arguments.strict and errors else ""
    from dcto_torch.studies.result import printed

    names = ", ".join(path.relative_to(folder).as_posix() for path in files)
    return Answer(
        "\n\n".join([*(printed(each, for_the_shell) for each in shown), f"Wrote {names} in {folder}"]),
        data,
        refusal,
    )


class _Outcome(NamedTuple):
    """The `kind` of result, the `result`, and any `runs` that were made for it."""

    kind: str
    result: Any
    runs: pd.DataFrame | None = None


def results_of(study: Study, inputs: dict[str, dict[str, Any]] | None = None) -> dict[str, _Outcome]:
    """Carries out a study. Its own result has no name, and comes before those of any experiments."""
    inputs = inputs or _inputs(study)
    return _of_experiments(study, inputs) if study.experiments else {"": _of_one(study, inputs[""])}


def _inputs(study: Study) -> dict[str, dict[str, Any]]:
    return {
        name: {"target": _target(each)} if "invert" in each.given else read_tables(each)
        for name, each in (study.experiments or {"": study}).items()
    }


def _of_one(study: Study, inputs: dict[str, Any]) -> _Outcome:
    if "invert" in study.given:
        result = _invert(study, inputs["target"])
        return _Outcome("inversion", result, result.runs)
    with posed(study, inputs) as (start, runs):
        left = _clock(study)
        # With a budget, goals and limits have a say in the runs, so the calibration is left to their verb.
        if study.budget is None or not study.picked("goals", "reliability") or "sweep" in study.given:
            start = _calibrated(study, start, "goals" in study.given)
        return _finished(study, start, inputs, runs, left())


def _of_experiments(study: Study, inputs: dict[str, dict[str, Table]]) -> dict[str, _Outcome]:
    """Returns the joint calibration under no name, and under each experiment's its part or its design."""
    studies = study.experiments
    with ExitStack() as stack:
        stated = {name: stack.enter_context(posed(each, inputs[name])) for name, each in studies.items()}
        left, problems = _clock(study), {name: problem for name, (problem, _) in stated.items()}
        fit = _calibrated(study, problems, any("goals" in each.given for each in studies.values()))
    parts = {
        name: _finished(each, fit[name], inputs[name], stated[name][1], left())
        for name, each in studies.items()
    }
    return {"": _Outcome("experiments", fit), **parts}


def _clock(study: Study) -> Callable[[], float | None]:
    """Starts the study's time budget, and returns what tells the seconds left."""
    began, seconds = time.monotonic(), study.given.get("max_seconds")
    return lambda: seconds and max(seconds - time.monotonic() + began, 1e-3)


def _calibrated(study: Study, problem: Any, has_goals: bool) -> Any:
    seconds = study.given.get("max_seconds")
    seconds = seconds and seconds * (_CALIBRATION_SHARE if has_goals else 1)
    return dt.calibrate(
        problem, **study.picked("method", "sampler", "device", "ess"), max_seconds=seconds, seed=study.seed
    )


def _finished(
    study: Study, start: Any, inputs: dict[str, Table], runs: pd.DataFrame | None, seconds: float | None
) -> _Outcome:
    """Makes a design, a sweep or a reliability from the `start`, if the study asks for one."""
    given, settings = study.given, {"seed": study.seed, **study.picked("device", "ess")}
    if "goals" in given:
        settings |= {**made(study.picked("goals", "gap")), "at": inputs.get("at")}
    if not study.picked("goals", "reliability") or (SIGNALS and isinstance(start, dt.Calibration)):
        kind, result = "calibration", start
    elif "reliability" in given:
        kind, result = "reliability", dt.reliability(start, **made(given["reliability"]), **settings)
    elif "sweep" in given:
        kind, result = "pareto", dt.pareto(start, sweep=given["sweep"], **settings)
    else:
        settings |= {"method": given.get("design_method", "dcto"), **study.picked("sampler")}
        kind, result = "design", dt.dcto(start, max_seconds=seconds, **settings)
    return _Outcome(
        kind,
        result,
        runs if study.budget is None else _runs_of_budget(getattr(result, "calibration", result)),
    )


def _runs_of_budget(fit: Any) -> pd.DataFrame:
    """Returns the runs that succeeded, and after them those that failed."""
    from dcto_torch.studies.calibration.result import record_of

    spent, runs = record_of(fit).fit.spending, fit.problem.runs.sort_index()
    runs[unused("failure", runs.columns)] = ""
    return pd.concat([runs, pd.DataFrame(spent.failures)], ignore_index=True)


def _written(study: Study, folder: Path, outcome: _Outcome, is_part: bool) -> list[Path]:
    """Writes a result's files, and lists them. The joint report covers the calibration of each part."""
    folder.mkdir(parents=True, exist_ok=True)
    tables, earlier = _contents(outcome)[0], _earlier_tables(folder)
    # The archive comes first: with it the rest can be made again.
    outcome.result.save(folder / ARCHIVE)
    for path in earlier:
        path.unlink()
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    if has_report := not is_part or outcome.kind != "calibration":
        from dcto_torch.cli.report import write_study_report

        write_study_report(study, outcome.result, folder / REPORT)
    return [folder / name for name in (*[REPORT] * has_report, ARCHIVE, *(f"{name}.csv" for name in tables))]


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


def _contents(outcome: _Outcome) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Returns a result's tables by name, and what --json says of it."""
    kind, result, runs = outcome
    fit = result.calibration if kind == "pareto" else result
    tables = {"summary": fit.summary().rename_axis("parameter")}
    data: dict[str, Any] = {"kind": kind, "summary": tables["summary"].to_dict("index")}
    if kind == "inversion":
        data |= {"best": result.best, "rmse": result.rmse}
    else:
        tables["draws"] = fit.draws
    if kind != "inversion":
        data |= _constants(getattr(result, "calibration", result))
    if kind == "pareto":
        tables["front"], data["front"] = result.table, result.table.to_dict("records")
    if kind == "reliability":
        data |= {"probability": result.probability, "failure_point": result.failure_point}
    if kind == "design":
        tables["recommended"] = pd.DataFrame([result.recommended])
        tables["expected"] = result.expected.rename_axis("output")
        data |= {"recommended": result.recommended, "expected": result.expected.to_dict("index")}
    return tables | ({} if runs is None else {"simulator-runs": runs}), data


def _constants(fit: Any) -> dict[str, Any]:
    """Returns the best fit, if anything was measured, and a MAP fit's log likelihood."""
    from dcto_torch.studies.calibration.result import posterior_of

    record = posterior_of(fit)
    data: dict[str, Any] = {} if record.fit.estimate is None else {"log_likelihood": record.log_likelihood}
    if record.fit.compiled.measured and record.fit.spec.calibration:
        data["best_fit"] = record.best_fit.loc[:, "mean":"q95"].to_dict("index")
    return data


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
