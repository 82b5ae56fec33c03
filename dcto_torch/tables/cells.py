"""Decides what one cell holds: nothing, a number, a date or text."""

import datetime
import re
from decimal import Decimal
from enum import Enum
from numbers import Real

import numpy as np
import pandas as pd

MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nat", "null", "none"}
    | {"-", "--", "–", "—", "."}
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code + 0xFEE0): chr(code) for code in range(ord("+"), ord("9") + 1)}  # full-width digits
    | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_CENSORED = re.compile(r"([<>]=?|[≤≥]) *(.+)")
# EnergyPlus writes no year, two spaces, and midnight as 24:00:00.
DAY_AND_TIME = re.compile(r"(\d\d)/(\d\d)  (\d\d:\d\d:\d\d)")
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?|\d{4}-\d\d|\d{1,2}:\d\d(:\d\d.*)?"
    r"|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d{1,2}, \d{4}|" + DAY_AND_TIME.pattern
)


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    # "1." is a number, but "1," is a number and a separator.
    fraction = r"\.\d*" if mark == "." else r",\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{fraction})?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


class Kind(Enum):
    MISSING = 0
    VALUE = 1
    TEXT = 2


class BadCell(Exception):
    """Says that the cell at `position` in its column cannot be read.

    `reason` continues a sentence about it.
    """

    def __init__(self, position: int, cell: object, reason: str) -> None:
        super().__init__(position, cell, reason)
        self.position, self.cell, self.reason = position, cell, reason


class Uncomputed(str):
    """Marks a workbook formula whose value was never stored."""


def tidy(text: str) -> str:
    """Removes outer spaces and invisible characters, and makes typographic minus signs and spaces plain."""
    return (text if text.isascii() else text.translate(_TYPOGRAPHY)).strip()


def readings(text: str) -> dict[str, float]:
    """Returns the value of tidy `text` under each decimal mark with which it is a number."""
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return tidy(cell).lower() in MISSING
    return cell is None or cell is np.ma.masked or pd.isna(cell) is True


def is_number(cell: object) -> bool:
    # NumPy counts a duration as an integer, in a unit that the user may never have seen.
    return isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64)


def is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date | np.datetime64)


def censoring(cell: object) -> tuple[int, object]:
    """Returns -1 for a cell such as "<1", 1 for ">40" and otherwise 0; and the cell without that sign."""
    found = _CENSORED.fullmatch(tidy(cell)) if isinstance(cell, str) else None
    if found is None or not readings(found[2]):
        return 0, cell
    return -1 if found[1][0] in "<≤" else 1, found[2]


def kind(cell: object) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if not isinstance(cell, str) or isinstance(cell, Uncomputed):
        return Kind.VALUE
    text = tidy(cell)
    return Kind.VALUE if readings(text) or censoring(text)[0] or _DATE.fullmatch(text) else Kind.TEXT


def why_not_a_number(cell: object) -> str:
    if isinstance(cell, Uncomputed):
        return "a formula with no stored value. Open the workbook in a spreadsheet program and save it."
    if is_date(cell):
        return "a date, not a number. If a spreadsheet turned a number into a date, type it in again."
    text = str(cell).strip()
    if text.lower().lstrip("+-") in {"inf", "infinity", "∞"}:
        return "not a finite number. Empty the cell to leave it out."
    if censoring(cell)[0]:
        return "a censored value, which only an output of the measurements may be. Give a number."
    if text.endswith("%"):
        return "a percentage. Write it as a plain number, on the scale that the other tables use."
    return "not a number. Correct it, or empty the cell to leave it out."
