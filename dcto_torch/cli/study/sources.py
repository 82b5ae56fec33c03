"""Reads where a study's tables are."""

import datetime
import os
from pathlib import Path
from typing import Any

from dcto_torch import limits
from dcto_torch.cli.study.entry import Check, Entry, number, number_or_numbers, one_of, positive, text, whole
from dcto_torch.tables import Sheet

TRANSFORM = one_of("log", "log1p", "sqrt", "logit")


def path(entry: Entry, folder: Path) -> Path:
    return folder / os.path.expanduser(text(entry))


def table(entry: Entry, folder: Path) -> Sheet:
    """Reads "runs.csv", or `{ path = "lab.xlsx", sheet = "Runs", cells = "A1:D99" }`."""
    if not isinstance(entry.value, dict):
        return Sheet(path(entry, folder))
    checks: dict[str, Check] = {"path": lambda each: path(each, folder), "sheet": text, "cells": text}
    return Sheet(**entry.fields(checks, required=["path"]))


def settings(entry: Entry, folder: Path, controls: list[str]) -> Sheet | dict[str, Any]:
    """Reads a table of control settings: a file, or columns written out."""
    if not isinstance(entry.value, dict) or isinstance(entry.value.get("path"), str):
        return table(entry, folder)
    return {name: number_or_numbers(each) for name, each in entry.children(controls, "control")}


def inversion(entry: Entry, folder: Path) -> dict[str, Any]:
    checks: dict[str, Check] = {
        "target": lambda each: table(each, folder),
        "budget": whole(2, limits.MAX_RUNS),
        "initial": whole(2, limits.MAX_RUNS),
        "method": one_of("auto", "msce", "history-matching"),
        "transform": TRANSFORM,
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
