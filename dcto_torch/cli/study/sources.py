"""Where a study's numbers come from: its tables and its simulator."""

import datetime
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcto_torch import limits
from dcto_torch.cli.function import FunctionName
from dcto_torch.cli.program import placeholders
from dcto_torch.cli.study.entry import Check, Entry, flag, number, numbers, one_of, positive, text, whole
from dcto_torch.errors import InputError, suggestion
from dcto_torch.tables import Sheet

_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Simulator:
    """The `[simulator]` section. It has a `function` or a `program`."""

    function: FunctionName | None = None
    program: tuple[str, ...] = ()
    count: int | None = None
    timeout: float | None = None
    workers: int = 1
    journal: Path | None = None
    retry_failed: bool = True
    curve: bool = False
    vectorized: bool = False


def path(entry: Entry, folder: Path) -> Path:
    return folder / os.path.expanduser(text(entry))


def table(entry: Entry, folder: Path) -> Sheet:
    """From "runs.csv", or from `{ path = "lab.xlsx", sheet = "Runs", cells = "A1:D99" }`."""
    if not isinstance(entry.value, dict):
        return Sheet(path(entry, folder))
    return Sheet(
        **entry.fields({"path": lambda each: path(each, folder), "sheet": text, "cells": text}, ["path"])
    )


def settings(entry: Entry, folder: Path, controls: list[str]) -> Sheet | dict[str, Any]:
    """A table of control settings: a file, or columns written out."""
    if not isinstance(entry.value, dict) or isinstance(entry.value.get("path"), str):
        return table(entry, folder)
    return {
        name: numbers(each) if isinstance(each.value, list) else number(each)
        for name, each in entry.children(controls, "control")
    }


def simulator(entry: Entry, folder: Path, inputs: list[str]) -> Simulator:
    checks: dict[str, Check] = {
        "function": lambda each: _function(each, folder),
        "program": lambda each: _program(each, folder, inputs),
        "count": whole(3, limits.MAX_RUNS),
        "timeout": positive,
        "workers": whole(1, _MOST_WORKERS),
        "journal": lambda each: path(each, folder),
        **dict.fromkeys(("retry_failed", "curve", "vectorized"), flag),
    }
    given = entry.fields(checks)
    if ("function" in given) == ("program" in given):
        entry.refuse('needs exactly one of "function" and "program".')
    if "function" in given and "workers" in given:
        entry.refuse('has "workers", which is only for a program.')
    if given.get("vectorized") and not given.get("curve"):
        entry.refuse('has "vectorized", which is only for curve = true.')
    return Simulator(**given)


def inversion(entry: Entry, folder: Path) -> dict[str, Any]:
    checks: dict[str, Check] = {
        "target": lambda each: table(each, folder),
        "budget": whole(2, limits.MAX_RUNS),
        "initial": whole(2, limits.MAX_RUNS),
        "method": one_of("auto", "msce", "history-matching"),
        "transform": one_of("log", "log1p", "sqrt", "logit"),
        "warmup_until": _time,
        "noise_sd": positive,
        "tolerance": positive,
    }
    given = entry.fields(checks, required=["target", "budget"])
    if given.get("initial", 0) > given["budget"]:
        entry.refuse('has more "initial" runs than its whole "budget".')
    return given


def _time(entry: Entry) -> float | str:
    if isinstance(entry.value, datetime.date):
        return entry.value.isoformat()
    if isinstance(entry.value, str):
        entry.expected("a number or a date such as 2013-01-01, without quotes")
    return number(entry)


def _function(entry: Entry, folder: Path) -> FunctionName:
    reference = text(entry)
    try:
        return FunctionName.parse(reference, folder)
    except InputError as error:
        entry.refuse(f"is wrong: {error}")


def _program(entry: Entry, folder: Path, inputs: list[str]) -> tuple[str, ...]:
    if not isinstance(entry.value, list) or not entry.value:
        entry.expected('a list of the program and its arguments, such as ["./beam", "--load", "{load}"]')
    name, *arguments = (text(each) for each in entry.items())
    used = [found for argument in arguments for found in placeholders(argument, inputs)]
    for found in used:
        if found not in inputs:
            entry.refuse(f'has "{{{found}}}", which is not one of its variables. {suggestion(found, inputs)}')
    for variable in inputs:
        if variable not in used:
            entry.refuse(f'never passes "{variable}". Add an argument that holds "{{{variable}}}".')
    # A bare name is looked for on the PATH, as a shell would.
    sought = str((folder / os.path.expanduser(name)).absolute()) if os.path.dirname(name) else name
    if (executable := shutil.which(sought)) is None:
        advice = "Give its path, from the study file's folder."
        if (folder / name).is_file():
            advice = f'Write "./{Path(name).name}" and make it executable, or list its interpreter first.'
        entry.refuse(f'starts with "{name}", which is not a program that can be run. {advice}')
    return (os.path.abspath(executable), *arguments)
