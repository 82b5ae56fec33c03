"""Where a value lies in what a program wrote."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError, suggestion
from dcto_torch.simulation.programs.columns import named_table, numbered_table
from dcto_torch.simulation.programs.failure import Unreadable
from dcto_torch.simulation.programs.numbers import SUFFIX, mended, number_of
from dcto_torch.simulation.programs.printed import bare_numbers, json_object, timed
from dcto_torch.tables.encoding import decoded

# A token ends at a space, a bracket or the like, and before a comma or a full stop that is punctuation.
_TOKEN = re.compile(r"""[ \t=:]*["']?(\S*?)(?=[,.]?(?:[\s;)\]}|"']|$)|,[^\d.+-])""")
# What shows that the token before it is not all of a value: a power of ten, or the end of a longer label.
_GOES_ON = re.compile(r" *[eEdD][+-]\d| *[x×*] *10[-^*⁻¹²³⁴-⁹]|[ \t]*=")
_THOUSANDS = re.compile(r"[+-]?\d{1,3} \d{3}(?!\d)")
_CUT_SHORT = re.compile(rf"\.?[eEdD][+-]?\d|[.,]\d|\.?#|(?:{SUFFIX})\b")


@dataclass(frozen=True)
class Read:
    """Where one output lies, for `Program(outputs=)`. With only a `file`, that holds numbers alone.

    Args:
        file: in the run's folder. By default, standard output.
        after: a text that occurs once. The value is the number that follows it, past any "=" or ":". With a
            `column`, the table starts there.
        pattern: a regular expression that matches once. The value is its first group.
        column: the name of a table's column; or its number, from 1, among rows that hold only numbers.
        key: of a JSON object. Dots lead into what is nested, as in "results.stress".
        index: the column or the key that holds the times, which makes the value a series. Or a list of the
            columns that hold a field's coordinates; or a dict of them, by the coordinates' names.
        row: with a `column`, one row of it, counted as in Python: -1 is the last.

    Examples:
        >>> import sys
        >>> command = [sys.executable, "-c", "print('sag =', {load} / 4, 'mm')"]
        >>> float(dt.Program(command, outputs={"sag": dt.Read(after="sag =")})(load=2.0)["sag"])
        0.5
    """

    file: str | os.PathLike[str] | None = None
    after: str | None = None
    pattern: str | None = None
    column: str | int | None = None
    key: str | None = None
    index: str | int | Sequence[str] | Mapping[str, str | int] | None = None
    row: int | None = None

    def __post_init__(self) -> None:
        if self.file is not None:
            file = inside(self.file, "Read's file", "A file elsewhere may be stale, or another run's.")
            object.__setattr__(self, "file", file)
        object.__setattr__(self, "pattern", getattr(self.pattern, "pattern", self.pattern))
        given = [name for name in ("after", "pattern", "column", "key") if getattr(self, name) is not None]
        if len(given) > 1 and given != ["after", "column"]:
            raise InputError(f"Read has both {given[0]} and {given[1]}. Give one way to find the value.")
        if isinstance(self.index, list | tuple):
            object.__setattr__(self, "index", {each: each for each in self.index})
        if isinstance(self.index, Mapping) and not (
            self.index and all(isinstance(n, str) for n in self.index)
        ):
            raise InputError(
                """Read's index must name each coordinate, as in ["x", "y"] or {"x": 2, "y": 3}."""
            )
        for name, value in [
            *((name, getattr(self, name)) for name in given),
            *(("index", e) for e in self._indexes),
        ]:
            may_count = name in ("column", "index")
            if not (isinstance(value, str) and value) and not (
                may_count and type(value) is int and value > 0
            ):
                raise InputError(
                    f"Read's {name} is {value!r}. Give text{', or a number from 1' * may_count}."
                )
        if any(type(each) is not type(self.column or self.key) for each in self._indexes):
            raise InputError("Read's index needs a column or a key, and both must be names or both numbers.")
        if self.row is not None and (type(self.row) is not int or not self.column or self.index):
            raise InputError("Read's row is a whole number, such as -1. It needs a column, and no index.")
        try:
            re.compile(self.pattern or "")
        except re.error as fault:
            raise InputError(f"Read's pattern is not a regular expression: {fault}.") from None

    @property
    def place(self) -> str:
        return "its standard output" if self.file is None else str(self.file)

    @property
    def _indexes(self) -> list[Any]:
        return (
            list(self.index.values())
            if isinstance(self.index, Mapping)
            else [self.index] * (self.index is not None)
        )

    def value_in(self, data: bytes, time: str | None = None) -> Any:
        """Reads a number, an array, a field, or a series whose index is named `time` if that is given."""
        text = decoded(data).replace("\r\n", "\n")
        if not text.strip():
            raise Unreadable(f"left {self.place} empty")
        if self.pattern is not None:
            found = self._once(re.compile(self.pattern, re.M), text, f"the pattern {self.pattern}")
            return self._matched(found)
        if self.after is not None:
            found = self._once(re.compile(re.escape(self.after)), text, f'"{self.after}"')
            if self.column is None:
                return self._after(found)
            text = text[found.end() :].partition("\n")[2]
        if self.column is None and self.key is None:
            if (values := bare_numbers(text.strip(), f"wrote in {self.place}")) is None:
                advice = "Say where the value lies, with after or column"
                raise Unreadable(f"wrote more than numbers in {self.place}. {advice}")
            return values
        if self.key is None:
            values, times = self._columns(text)
        else:
            whole = json_object(text, f"wrote in {self.place}")
            values, times = self._under(whole, self.key), [self._under(whole, each) for each in self._indexes]
        try:
            if isinstance(self.index, Mapping):
                nodes = pd.DataFrame(dict(zip(self.index, times, strict=True))).set_index(list(self.index))
                return pd.Series(values, nodes.index, float)
            name = time or (self.index if isinstance(self.index, str) else "time")
            return np.asarray(values, dtype=float) if self.index is None else timed(values, times[0], name)
        except (TypeError, ValueError):
            raise Unreadable(
                f'wrote a "{self.key or self.column}" in {self.place} that is not numbers, one for each time'
            ) from None

    def _once(self, pattern: re.Pattern[str], text: str, what: str) -> re.Match[str]:
        if not (found := list(pattern.finditer(text))):
            raise Unreadable(f"gave no value: {what} is not found in {self.place}")
        if len(found) > 1:
            first, second = (text.count("\n", 0, each.start()) + 1 for each in found[:2])
            times = "twice" if len(found) == 2 else f"{len(found)} times"
            raise Unreadable(
                f"gave no one value: {what} is found {times} in {self.place}, first on lines {first} and "
                f"{second}. Give a text that occurs once"
            )
        return found[0]

    def _matched(self, found: re.Match[str]) -> float:
        start, end = found.span(1 if found.re.groups else 0)
        is_cut = end == found.end() and _CUT_SHORT.match(found.string, end)
        is_cut = is_cut or (start == found.start() and re.search(r"[\s=]-$|\d\.$", found.string[:start][-2:]))
        token = "" if is_cut else mended(found.string[start:end])
        return self._number(token, found, "in the pattern's group")

    def _after(self, found: re.Match[str]) -> float:
        rest = mended(found.string[found.end() :][:1000])
        # A value may stand alone under a heading, or indented under "x =". Any other line is not its own.
        indent = r"[ \t]+" if re.search(r"[=:]", found[0][-3:] + rest.partition("\n")[0]) else r"[ \t]*"
        below = re.match(rf"[ \t=:]*\n(?:[ \t]*\n)*{indent}(\S+)[ \t]*(?=\n|$)", rest)
        token = below or _TOKEN.match(rest)
        assert token is not None
        goes_on = _GOES_ON.match(rest, token.end()) or _THOUSANDS.match(rest, token.start(1))
        is_cut = goes_on or (found[0][-1] + rest[:1]).isdigit()
        return self._number("" if is_cut else token[1], found, f'after "{self.after}"')

    def _number(self, token: str, found: re.Match[str], where: str) -> float:
        if (value := number_of(token)) is None:
            start = max(found.string.rfind("\n", 0, found.start()) + 1, found.start() - 40)
            line = found.string[start : found.end() + 60].partition("\n")[0].strip()
            raise Unreadable(f'wrote "{line}" in {self.place}, where what is {where} is not a number')
        return value

    def _columns(self, text: str) -> tuple[Any, Any]:
        text, first_block = mended(text), self.after is not None
        try:
            if isinstance(self.column, int):
                table = numbered_table(text, self.place, max(self.column, 1, *self._indexes), first_block)
            else:
                table = named_table(text, self.place, str(self.column), first_block)
            values = table.numbers([str(self.column)]).to_numpy()[:, 0]
            if self.row is not None and not -len(values) <= self.row < len(values):
                raise InputError(f"{self.place} has {len(values)} rows, and so no row {self.row}")
            times = [table.times(str(each)).to_numpy() for each in self._indexes]
            return values if self.row is None else values[self.row], times
        except InputError as fault:
            raise Unreadable(f"wrote a table that cannot be read: {str(fault).rstrip('.')}") from None

    def _under(self, whole: dict[str, Any], key: str) -> Any:
        found: Any = whole
        for part in [key] if key in whole else key.split("."):
            try:
                found = found[int(part) if isinstance(found, list) else part]
            except (LookupError, TypeError, ValueError):
                advice = f". {suggestion(part, found)}".rstrip(".") if isinstance(found, dict) else ""
                raise Unreadable(
                    f'gave no value: the key "{key}" is not found in {self.place}{advice}'
                ) from None
        return found


def inside(name: Any, what: str, why: str = "") -> str:
    """Checks the name of a file within a run's folder."""
    if not isinstance(name, str | os.PathLike) or not (path := PureWindowsPath(name)).parts:
        raise InputError(f"{what} is {name!r}. Give the name of a file.")
    if path.anchor or ".." in path.parts:
        raise InputError(f"""{what} is "{name}", which lies outside the run's folder. {why}""".rstrip())
    return str(PurePosixPath(*path.parts))
