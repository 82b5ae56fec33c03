"""Defines the commands and their options."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from dcto_torch.version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f'dcto: {message}. See "{self.prog} --help".\n')


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="dcto",
        description="Calibrate a simulator, learn its bias and choose a design.",
        epilog='Start with "dcto demo", or with "dcto init runs.csv measurements.csv".',
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"dcto {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        each = commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)
        each.add_argument("--json", action="store_true", help="print the result as JSON, for programs")
        return each

    demo = command("demo", "tune a vibration isolator from 12 published measurements")
    demo.add_argument("--out", type=Path, default="dcto-demo.png", help="the figure (default: %(default)s)")

    init = command("init", "write a commented study file, guessing the role of each column")
    init.add_argument("runs", type=Path, help="a CSV or xlsx file of simulator runs")
    init.add_argument("measurements", type=Path, nargs="?", help="a file of measurements, if there are any")
    init.add_argument("--out", type=Path, default="study.toml", help="the study file (default: %(default)s)")
    init.add_argument("--force", action="store_true", help="replace the study file if it exists")
    for role in ("runs", "measurements"):
        _add_sheet(init, f"{role}-", role)

    check = command("check", "make a few trial runs of a study's simulator, before its budget is spent")
    check.add_argument("study", type=Path, help="the study file")

    run = command("run", "carry out a study, and write its report, archive and tables")
    run.add_argument("study", type=Path, help="the study file")
    run.add_argument("--out", type=Path, metavar="DIR", help="the folder (default: STUDY-results, beside it)")
    run.add_argument(
        "--strict", action="store_true", help="exit with 3 if a finding says not to use the answer"
    )

    next_command = command("next", "print the experiments to make next, given the measurements so far")
    next_command.add_argument("study", type=Path, help="the study file")
    next_command.add_argument("-n", type=_count, default=1, help="how many experiments (default: 1)")
    next_command.add_argument(
        "--runs",
        action="store_true",
        help="choose runs of the simulator instead, to add to the study's table",
    )
    next_command.add_argument(
        "--costs",
        type=_costs,
        metavar="run=1,measurement=40",
        help="weigh runs against measurements, at these costs",
    )
    next_command.add_argument("--budget", type=float, help="the most that those may cost in all")
    next_command.add_argument(
        "--rule",
        choices=["knowledge", "posterior", "optimum"],
        default="knowledge",
        help="measure where the recommendation gains most (the default), or draw each design from the DCTO "
        "posterior, or from that of the true optimum",
    )

    predict = command("predict", "predict from a saved result, as CSV")
    _add_result(predict)
    predict.add_argument("points", type=Path, help="a file with the controls and design variables")
    kinds = ["reality", "simulator", "discrepancy", "measurement"]
    predict.add_argument("--of", choices=kinds, default="reality", help="what to predict (default: reality)")
    predict.add_argument("--level", type=_level, default=0.9, help="of the intervals (default: 0.9)")
    _add_sheet(predict, "", "points")

    validate = command("validate", "score a saved result on further measurements, as CSV")
    _add_result(validate)
    validate.add_argument("table", type=Path, help="a file of measurements that the study did not use")
    _add_sheet(validate, "", "measurements")
    return top


def _add_result(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", type=Path, help='an archive, or the folder that "dcto run" wrote')
    command.add_argument("--simulator", metavar="FILE.py:NAME", help="the function that the study called")


def _add_sheet(command: argparse.ArgumentParser, prefix: str, role: str) -> None:
    command.add_argument(f"--{prefix}sheet", metavar="NAME", help=f"in a workbook, the sheet of the {role}")
    command.add_argument(f"--{prefix}cells", metavar="A1:D99", help=f"in a workbook, the cells of the {role}")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f'"{text}" is not a whole number, 1 or more')
    return int(text)


def _costs(text: str) -> dict[str, float]:
    with suppress(ValueError):
        return {name.strip(): float(cost) for name, cost in (each.split("=") for each in text.split(","))}
    raise argparse.ArgumentTypeError(f'"{text}" is not a list such as run=1,measurement=40')


def _level(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f'"{text}" is not between 0 and 1, such as 0.9')
