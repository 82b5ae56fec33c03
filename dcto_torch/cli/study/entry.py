"""Checks the values of a study file. Each knows where it stands, and so can say what is wrong with it."""

import math
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self, TypeAlias

from dcto_torch.errors import InputError, suggestion

Check: TypeAlias = Callable[["Entry"], Any]


@dataclass(frozen=True)
class Entry:
    """Holds a `value` under its dotted `key`. `top_keys` are those that belong above the first section."""

    value: Any
    key: str = ""
    top_keys: Collection[str] = ()

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"{self.key} {reason}")

    def expected(self, wanted: str) -> NoReturn:
        shown = f'"{self.value}"' if isinstance(self.value, str) else str(self.value)
        shown = shown.lower() if isinstance(self.value, bool) else shown
        self.refuse(f"is {shown if len(shown) < 60 else shown[:57] + '...'}, but must be {wanted}.")

    def children(self, known: Collection[str] | None = None, kind: str = "key") -> Iterator[tuple[str, Self]]:
        if not isinstance(self.value, dict):
            self.expected("a table, such as { name = value }")
        for name, value in self.value.items():
            if known is not None and name not in known:
                advice = suggestion(name, known)
                if self.key and "." not in self.key and name in self.top_keys:
                    advice = f"If it is for the whole study, move it above the first [section]. {advice}"
                raise InputError(f'unknown {kind} "{name}"{f" in {self.key}" if self.key else ""}. {advice}')
            yield name, replace(self, value=value, key=f"{self.key}.{name}" if self.key else name)

    def fields(self, checks: Mapping[str, Check], required: Collection[str] = ()) -> dict[str, Any]:
        """Returns the keys that are present, each with the result of its check."""
        found = {name: checks[name](entry) for name, entry in list(self.children(checks))}
        for name in required:
            if name not in found:
                raise InputError(f'{self.key or "the study"} needs the key "{name}".')
        return found

    def items(self) -> list["Entry"]:
        if not isinstance(self.value, list):
            self.expected("a list in square brackets")
        return [Entry(value, f"{self.key}[{place}]") for place, value in enumerate(self.value, 1)]

    def made(self, make: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """Calls `make`, and names this key in any refusal."""
        try:
            return make(*arguments, **named)
        except InputError as error:
            self.refuse(f"is wrong: {error}")


def text_or(for_text: Check, otherwise: Check) -> Check:
    return lambda entry: for_text(entry) if isinstance(entry.value, str) else otherwise(entry)


def text(entry: Entry) -> str:
    if not isinstance(entry.value, str) or not entry.value.strip() or "\x00" in entry.value:
        entry.expected("text in quotes")
    return entry.value


def flag(entry: Entry) -> bool:
    if not isinstance(entry.value, bool):
        entry.expected("true or false")
    return entry.value


def number_where(allowed: Callable[[float], bool], wanted: str) -> Callable[[Entry], float]:
    def check(entry: Entry) -> float:
        if isinstance(entry.value, str):
            entry.expected(f"{wanted}, without quotes")
        is_finite = type(entry.value) in (int, float) and abs(entry.value) <= sys.float_info.max
        if not is_finite or not allowed(entry.value):
            entry.expected(wanted)
        return float(entry.value)

    return check


number = number_where(math.isfinite, "a number")
positive = number_where(lambda value: value > 0, "a number above 0")
not_negative = number_where(lambda value: value >= 0, "a number, 0 or more")
probability = number_where(lambda value: 0 < value < 1, "a number between 0 and 1")


def whole(least: int, most: int) -> Callable[[Entry], int]:
    wanted = f"a whole number from {least} to {most:,}"
    within = number_where(lambda value: least <= value <= most and value == int(value), wanted)
    return lambda entry: int(within(entry))


def one_of(*choices: str) -> Callable[[Entry], str]:
    def check(entry: Entry) -> str:
        if text(entry) not in choices:
            entry.refuse(f'cannot be "{entry.value}". {suggestion(entry.value, choices)}')
        return entry.value

    return check


def names(entry: Entry) -> list[str]:
    listed = [text(each) for each in ([entry] if isinstance(entry.value, str) else entry.items())]
    if len(set(listed)) < len(listed):
        entry.refuse(f'names "{max(listed, key=listed.count)}" twice. Name it once.')
    return listed


def numbers(entry: Entry) -> list[float]:
    if entry.value == []:
        entry.expected("a list of one or more numbers")
    return [number(each) for each in entry.items()]


def number_or_numbers(entry: Entry) -> float | list[float]:
    return numbers(entry) if isinstance(entry.value, list) else number(entry)


def interval(entry: Entry) -> tuple[float, float]:
    ends = numbers(entry)
    if len(ends) != 2 or ends[0] >= ends[1]:
        entry.expected("[low, high], with low below high")
    return ends[0], ends[1]


def by_name(check: Check, known: Collection[str], kind: str) -> Check:
    """Returns the check of a table whose keys are the study's own names."""
    return lambda entry: {name: check(each) for name, each in entry.children(known, kind)}


def matrix(entry: Entry) -> list[list[float]]:
    rows = [numbers(row) for row in entry.items()]
    if not rows or any(len(row) != len(rows) for row in rows):
        entry.expected("a square matrix, as a list of rows")
    return rows
