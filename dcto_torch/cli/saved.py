"""Loads the saved result that a command works from."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import dcto_torch as dt
from dcto_torch.cli.function import FunctionName
from dcto_torch.errors import InputError
from dcto_torch.storage import archive
from dcto_torch.tables import Sheet, Table, read_table

ARCHIVE = "result.dcto"


def calibration_and_table(arguments: Namespace, table: Path, role: str) -> tuple[Any, Table]:
    """Loads a saved result's calibration, and the table that it is to be used on.

    The table is read first, since a slip in it should not wait for torch to load.
    """
    path: Path = arguments.result / ARCHIVE if arguments.result.is_dir() else arguments.result
    if not path.is_file():
        raise InputError(f'The result "{path}" does not exist. "dcto run" writes one.')
    if archive.kind_of(path) == "experiments":
        raise InputError(f"{path.name} holds several experiments. Give the folder of one of them, beside it.")
    read = read_table(Sheet(table, arguments.sheet, arguments.cells), role)
    simulator = arguments.simulator and FunctionName.parse(arguments.simulator, Path()).load()
    result = dt.load(path, simulator=simulator)
    fit = getattr(result, "calibration", result)
    if not hasattr(fit, "score"):
        raise InputError(f"{path.name} holds no calibrated model to predict with.")
    return fit, read
