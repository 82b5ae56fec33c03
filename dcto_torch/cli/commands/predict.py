"""`dcto predict`: predictions from a saved result."""

from argparse import Namespace
from pathlib import Path

import dcto_torch as dt
from dcto_torch.cli.answer import Answer, csv_text
from dcto_torch.cli.commands.run import ARCHIVE
from dcto_torch.cli.function import FunctionName
from dcto_torch.errors import InputError
from dcto_torch.problem.tables import Sheet, read_table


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
    predictions = fit.predict(points, of=arguments.of, level=arguments.level).reset_index(drop=True)
    return Answer(csv_text(predictions), {"predictions": predictions.to_dict("records")})
