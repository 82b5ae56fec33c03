"""`dcto next` prints the experiments, the simulator's runs, or the best of both to make next."""

import math
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, csv_text, findings, note
from dcto_torch.cli.commands.run import results_of
from dcto_torch.cli.experiments import experiments_in
from dcto_torch.cli.problem import build_problem, first_runs, posed, read_tables
from dcto_torch.cli.study.file import Study, read_study, require_ranges
from dcto_torch.cli.study.recipe import made
from dcto_torch.cli.wording import reworded
from dcto_torch.errors import InputError
from dcto_torch.findings import ERROR
from dcto_torch.tables import EmptyTable, Table, read_table


def execute(arguments: Namespace) -> Answer:
    study = read_study(arguments.study)
    if arguments.costs is not None or arguments.budget is not None:
        return _steps(study, arguments)
    if study.experiments:
        raise InputError(
            f"{study.path.name} has several experiments. Give --costs and --budget to choose among them, or "
            "a study file of the one to extend."
        )
    if arguments.runs:
        return _runs(_as_it_stands(study), arguments.n)
    if "invert" in study.given:
        raise InputError(f'{study.path.name} is an inversion, whose runs "dcto run" chooses and makes.')
    study = _as_it_stands(study)
    tables, pending, failed = read_tables(study, marked=True), None, None
    if "measurements" in tables:
        measured, pending, failed = experiments_in(study, tables.pop("measurements"))
        tables |= {"measurements": measured} if measured else {}
    settings = made(study.picked("goals", "gap", "device", "ess")) | {"at": tables.get("at")}
    with posed(study, tables) as (problem, _):
        campaign = dt.Campaign(problem, rule=arguments.rule, seed=study.seed, progress=False, **settings)
    return _asked(campaign, pending, failed, arguments.n)


def _asked(campaign: "dt.Campaign", pending: Table | None, failed: Table | None, count: int) -> Answer:
    from dcto_torch.diagnostics.measurements import other_units
    from dcto_torch.problem.problem import specification_of
    from dcto_torch.studies.campaign.campaign import await_results, expected_in_words

    for finding in other_units(specification_of(campaign.problem)):
        note(str(finding))
    if failed:
        campaign.tell(failed)
    if pending:
        await_results(campaign, pending)
    counts = {"pending": len(campaign.pending), "failed": len(campaign.failures)}
    if any(counts.values()):
        note("Allowing for {pending} pending and {failed} failed experiments.".format(**counts))
    experiments = campaign.ask(count)
    note(expected_in_words(campaign))
    data = {
        "experiments": experiments.to_dict("records"),
        "expected_gain": experiments.attrs["expected_gain"],
    }
    return Answer(csv_text(experiments), data | counts)


def _steps(study: Study, arguments: Namespace) -> Answer:
    if arguments.costs is None or arguments.budget is None or arguments.runs or arguments.n != 1:
        raise InputError("--costs and --budget go together, and take the place of -n and --runs.")
    for name, cost in {**arguments.costs, "--budget": arguments.budget}.items():
        if not 0 < cost < math.inf:
            raise InputError(f'"{name}" is {cost:g}. It must be above zero.')
    if "invert" in study.given or "sweep" in study.given:
        raise InputError(
            "--costs is for a calibration, a design or a reliability, and not a sweep or an inversion."
        )
    results = {
        name: each
        for name, each in results_of(_as_it_stands(study)).items()
        if each.kind != "calibration" or not name
    }
    # Among several experiments, the goals or limits of the last that has any come before the constants.
    *_, last = results.values()
    with warnings.catch_warnings():
        # The same finding is printed below, without Python's decoration.
        warnings.filterwarnings("ignore", r"\[nothing-to-gain\]")
        steps = last.result.next_steps(arguments.costs, arguments.budget)
    found = [*(each for each in last.result.verdict() if each.severity == ERROR), *steps.attrs["findings"]]
    for finding in reworded(found):
        note(str(finding))
    return Answer(csv_text(steps), {"steps": steps.to_dict("records"), "findings": findings(found)})


def _runs(study: Study, count: int) -> Answer:
    # These load torch, which a slip in the study file should not wait for.
    from dcto_torch.active.likely_designs import runs_for

    if "runs" not in study.given or study.budget is not None:
        raise InputError(
            f"--runs is for runs that you make by hand, and add to the file that {study.path.name} names as "
            'runs = "...". With a "budget" under [simulator], "dcto run" chooses and makes them.'
        )
    try:
        tables = read_tables(study)
    except EmptyTable:
        note("There are no runs yet, so these span the ranges.")
        require_ranges(study, study.run_inputs)
        runs = first_runs(study, count)
    else:
        wanted = made(study.picked("goals", "gap", "device")) | {"at": tables.get("at")}
        runs = runs_for(build_problem(study, tables, None), count, study.seed, **wanted)
    return Answer(csv_text(runs), {"runs": runs.to_dict("records")})


def _as_it_stands(study: Study) -> Study:
    """Returns the study, without its measurements if their file has no rows yet."""
    try:
        if "measurements" in study.given:
            read_table(study.given["measurements"], "measurements")
    except EmptyTable:
        name = Path(study.given["measurements"].path).name
        note(f"{name} has no rows yet, so these are the first experiments.")
        return replace(study, given=study.picked(*(key for key in study.given if key != "measurements")))
    return study
