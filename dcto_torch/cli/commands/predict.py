"""`dcto predict`: predictions from a saved result."""

import warnings
from argparse import Namespace
from pathlib import Path

import pandas as pd

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, csv_text, findings, note
from dcto_torch.cli.commands.run import ARCHIVE
from dcto_torch.cli.function import FunctionName
from dcto_torch.errors import InputError
from dcto_torch.tables import Sheet, read_table


def execute(arguments: Namespace) -> Answer:
    path: Path = arguments.result / ARCHIVE if arguments.result.is_dir() else arguments.result
    if not path.is_file():
        raise InputError(f'The result "{path}" does not exist. "dcto run" writes one.')
    points = read_table(Sheet(arguments.points, arguments.sheet, arguments.cells), "points")
    simulator = arguments.simulator and FunctionName.parse(arguments.simulator, Path()).load()
    result = dt.load(path, simulator=simulator)
    fit = getattr(result, "calibration", result)
    if not hasattr(fit, "predict"):
        raise InputError(f"{path.name} holds no calibrated model to predict with.")
    with warnings.catch_warnings():
        # The same findings are printed below, without Python's decoration.
        warnings.filterwarnings("ignore", r"\[extrapolation\]")
        predicted = fit.predict(points, of=arguments.of, level=arguments.level)
    doubts = predicted.attrs.get("findings", [])
    for finding in doubts:
        note(finding)
    names = filter(points.has, (*fit.problem.controls, *fit.problem.design))
    sites = {
        name: (points.texts if points.holds_names(name) else points.times)(name).to_numpy() for name in names
    }
    table = pd.concat([pd.DataFrame(sites), predicted.reset_index(drop=True)], axis=1)
    return Answer(csv_text(table), {"predictions": table.to_dict("records"), "findings": findings(doubts)})
