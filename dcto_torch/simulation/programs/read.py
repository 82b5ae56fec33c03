"""Where a value lies in what a program wrote."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from dcto_torch.errors import InputError, suggestion
from dcto_torch.simulation.programs.failure import Unreadable
from dcto_torch.simulation.programs.printed import bare_numbers, json_object, timed, with_plain_exponents
from dcto_torch.tables.text import read_text

_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+\.\d*|\.\d+|\d+(?!,\d))(?:[ed][-+]?\d+|[-+]\d{3}(?![\d.]))?(?![\d.]*\d)|nan\b|inf(?:inity)?\b)",
    re.I,
)
_BETWEEN = re.compile(r"[\s=:]*")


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
        index: the column or the key that holds the times, which makes the value a series.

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
    index: str | int | None = None

    def __post_init__(self) -> None:
        if self.file is not None:
            object.__setattr__(
                self,
                "file",
                inside(self.file, "Read's file", "A file elsewhere may be stale, or another run's."),
            )
        object.__setattr__(self, "pattern", getattr(self.pattern, "pattern", self.pattern))
        given = [name for name in ("after", "pattern", "column", "key") if getattr(self, name) is not None]
        if len(given) > 1 and given != ["after", "column"]:
            raise InputError(f"Read has both {given[0]} and {given[1]}. Give one way to find the value.")
        for name in [*given, *["index"] * (self.index is not None)]:
            value = getattr(self, name)
            if not (isinstance(value, str) and value) and not (
                name in ("column", "index") and type(value) is int and value > 0
            ):
                raise InputError(
                    f"Read's {name} is {value!r}. Give "
                    f"text{', or a number from 1' * (name in ('column', 'index'))}."
                )
        if self.index is not None and type(self.index) is not type(self.column or self.key):
            raise InputError("Read's index needs a column or a key, and both must be names or both numbers.")
        try:
            re.compile(self.pattern or "")
        except re.error as fault:
            raise InputError(f"Read's pattern is not a regular expression: {fault}.") from None

    @property
    def place(self) -> str:
        return "its standard output" if self.file is None else str(self.file)

    def value_in(self, data: bytes, time: str | None = None) -> Any:
        """A number, an array or a series, whose index is named `time` if that is given."""
        text = data.decode(
            "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace"
        ).replace("\r\n", "\n")
        if not text.strip():
            raise Unreadable(f"left {self.place} empty")
        if self.pattern is not None:
            found = self._once(re.compile(self.pattern, re.M), text, f"the pattern {self.pattern}")
            return self._number(
                (found[1 if found.re.groups else 0] or "").strip(), "in the pattern's group", True
            )
        if self.after is not None:
            text = text[self._once(re.compile(re.escape(self.after)), text, f'"{self.after}"').end() :]
            if self.column is None:
                return self._number(_BETWEEN.sub("", text[:1000], 1), f'after "{self.after}"', False)
            text = text.partition("\n")[2]
        if self.column is None and self.key is None:
            if (values := bare_numbers(text.strip(), f"wrote in {self.place}")) is None:
                raise Unreadable(
                    f"wrote more than numbers in {self.place}. Say where the value lies, with after or column"
                )
            return values
        values, times = self._columns(text) if self.key is None else self._keys(text)
        try:
            name = time or (self.index if isinstance(self.index, str) else "time")
            return np.asarray(values, dtype=float) if self.index is None else timed(values, times, name)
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

    def _number(self, text: str, where: str, whole: bool) -> float:
        if (found := (_NUMBER.fullmatch if whole else _NUMBER.match)(text)) is None:
            shown = text.partition("\n")[0][:40]
            raise Unreadable(f'wrote "{shown}" {where} in {self.place}, which is not a number')
        return float(with_plain_exponents(found[0]))

    def _columns(self, text: str) -> tuple[Any, Any]:
        if isinstance(self.column, int):
            rows = _rows_of_numbers(text, self.after is not None)
            wanted = [self.column, self.index if isinstance(self.index, int) else self.column]
            if not rows or min(map(len, rows)) < max(wanted):
                raise Unreadable(f"wrote no rows of {max(wanted)} numbers or more in {self.place}")
            return [row[wanted[0] - 1] for row in rows], [row[wanted[1] - 1] for row in rows]
        if self.after is not None:
            text = re.split(r"\n\s*\n", text.strip("\n"))[0]
        try:
            table = read_text(text, self.place)
            times = None if self.index is None else table.times(str(self.index)).to_numpy()
            return table.numbers([str(self.column)]).to_numpy()[:, 0], times
        except InputError as fault:
            raise Unreadable(f"wrote a table that cannot be read: {str(fault).rstrip('.')}") from None

    def _keys(self, text: str) -> tuple[Any, Any]:
        whole = json_object(text, f"wrote in {self.place}")

        def at(key: str) -> Any:
            found: Any = whole
            for part in [key] if key in whole else key.split("."):
                try:
                    found = found[int(part) if isinstance(found, list) else part]
                except (LookupError, TypeError, ValueError):
                    advice = suggestion(part, found) if isinstance(found, dict) else ""
                    raise Unreadable(
                        f'gave no value: the key "{key}" is not found in {self.place}. {advice}'.rstrip(". ")
                    ) from None
            return found

        return at(str(self.key)), None if self.index is None else at(str(self.index))


def inside(name: Any, what: str, why: str = "") -> str:
    """The name of a file within a run's folder."""
    if not isinstance(name, str | os.PathLike) or not (path := PureWindowsPath(name)).parts:
        raise InputError(f"{what} is {name!r}. Give the name of a file.")
    if path.anchor or ".." in path.parts:
        raise InputError(f"""{what} is "{name}", which lies outside the run's folder. {why}""".rstrip())
    return str(PurePosixPath(*path.parts))


def _rows_of_numbers(text: str, first_block: bool) -> list[list[float]]:
    rows: list[list[float]] = []
    for line in filter(str.strip, text.splitlines()):
        with suppress(ValueError):
            rows.append(
                [float(cell) for cell in re.split(r"[\s;]+|,\s*", with_plain_exponents(line).strip(" \t,;"))]
            )
            continue
        if rows and first_block:
            break
    return rows
