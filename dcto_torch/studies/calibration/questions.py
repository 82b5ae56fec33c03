"""Reads what `next_experiments` was asked: what to pin down, and where measuring is allowed."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dcto_torch.active.planning import answers
from dcto_torch.active.planning.answers import Answer
from dcto_torch.active.planning.outlook import Experiment
from dcto_torch.active.planning.plans import Planner
from dcto_torch.errors import InputError
from dcto_torch.models.fit import Fit
from dcto_torch.models.prediction import sites_in
from dcto_torch.problem import checks
from dcto_torch.tables import read_table
from dcto_torch.words import in_words


def about(planner: Planner, given: Any) -> Answer:
    constants = planner.fit.spec.calibration
    if given is None:
        return planner.usual_answer()
    is_name = isinstance(given, str) and (given in constants or "." not in given)
    if is_name or (isinstance(given, list | tuple | set) and all(isinstance(each, str) for each in given)):
        if not (names := checks.names(given, "about")):
            raise InputError(
                "about is empty. Name some constants, give a table of settings, or leave it out."
            )
        checks.require_known(names, constants, "about", "a calibration parameter")
        return answers.of_constants(planner.outlook, list(dict.fromkeys(names)))
    (experiment, table), *others = _by_experiment(planner, given, "about").items()
    if others:
        raise InputError("about has settings of several experiments. Give those of one.")
    return answers.of_predictions(
        experiment, sites_in(experiment.spec, read_table(table, "about"), "reality")
    )


def allowed(planner: Planner, given: Any) -> dict[Experiment, pd.DataFrame | None]:
    if given is None and not isinstance(planner.fit, Fit):
        return dict.fromkeys(planner.outlook.experiments.values())
    tables = _by_experiment(planner, given, "at")
    return {
        each: None if table is None else each.spec.reading.some(read_table(table, "at"), each.spec.sites)
        for each, table in tables.items()
    }


def _by_experiment(planner: Planner, given: Any, what: str) -> dict[Experiment, Any]:
    experiments = planner.outlook.experiments
    if isinstance(planner.fit, Fit):
        return {planner.own: given}
    if not isinstance(given, Mapping) or not given or not set(given) <= set(experiments):
        raise InputError(
            f"With several experiments, {what} is a dict of tables by experiment, as in "
            f'{{"{next(iter(experiments))}": table}}. They are {in_words(experiments)}.'
        )
    return {experiments[name]: table for name, table in given.items()}
