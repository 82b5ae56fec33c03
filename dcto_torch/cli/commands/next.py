"""`dcto next`: the experiments to make next."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, csv_text, note
from dcto_torch.cli.problem import build_problem, read_tables, simulated_runs
from dcto_torch.cli.study.file import Study, read_study
from dcto_torch.cli.study.recipe import made
from dcto_torch.errors import InputError
from dcto_torch.tables import EmptyTable, read_table


def execute(arguments: Namespace) -> Answer:
    study = read_study(arguments.study)
    if "goals" not in study.given:
        raise InputError(f"{study.path.name} has no goals to choose experiments for. Add them under [goals].")
    study = _as_it_stands(study)
    tables = read_tables(study)
    problem = build_problem(study, tables, simulated_runs(study, tables))
    settings = made(study.picked("goals", "gap", "device", "ess"))
    campaign = dt.Campaign(problem, at=tables.get("at"), rule=arguments.rule, seed=study.seed, **settings)
    experiments = campaign.ask(arguments.n).reset_index(drop=True)
    return Answer(csv_text(experiments), {"experiments": experiments.to_dict("records")})


def _as_it_stands(study: Study) -> Study:
    """The study, without its measurements if their file has no rows yet."""
    if "measurements" not in study.given:
        return study
    try:
        read_table(study.given["measurements"], "measurements")
    except EmptyTable:
        name = Path(study.given["measurements"].path).name
        note(f"{name} has no rows yet, so these are the first experiments.")
        return replace(
            study, given={key: value for key, value in study.given.items() if key != "measurements"}
        )
    return study
