"""`dcto predict` predicts from a saved result."""

import warnings
from argparse import Namespace

import pandas as pd

from dcto_torch.cli.answer import Answer, csv_text, findings, note
from dcto_torch.cli.saved import calibration_and_table


def execute(arguments: Namespace) -> Answer:
    fit, points = calibration_and_table(arguments, arguments.points, "points")
    with warnings.catch_warnings():
        # The same findings are printed below, without Python's decoration.
        warnings.filterwarnings("ignore", r"\[extrapolation\]")
        predicted = fit.predict(points, of=arguments.of, level=arguments.level)
    warned = predicted.attrs.get("findings", [])
    for finding in warned:
        note(finding)
    names = filter(points.has, (*fit.problem.controls, *fit.problem.design))
    sites = {
        n: (points.texts(n) if points.holds_names(n) else points.times(n, endless=True)).to_numpy()
        for n in names
    }
    levels = [group] if isinstance(group := fit.problem.group, str) else group or []
    sites = {level: points.texts(level).to_numpy() for level in filter(points.has, levels)} | sites
    table = pd.concat([pd.DataFrame(sites), predicted.reset_index(drop=True)], axis=1)
    return Answer(csv_text(table), {"predictions": table.to_dict("records"), "findings": findings(warned)})
