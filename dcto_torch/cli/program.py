"""A simulator that is a program: values go in as arguments, and outputs come back on standard output."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from dcto_torch.tables.text import read_text

DEFAULT_TIMEOUT = 3600.0
MOST_OUTPUT_BYTES = 100_000_000


class ProgramFailure(RuntimeError):
    """One run of the program gave no usable outputs."""


def placeholders(argument: str, inputs: Sequence[str]) -> list[str]:
    """The names in braces in `argument`: those of `inputs`, and any other that looks meant as one."""
    return _placeholder(inputs).findall(argument)


def _placeholder(inputs: Sequence[str]) -> re.Pattern[str]:
    return re.compile(rf"\{{({'|'.join(map(re.escape, inputs))}|[^\W\d]\w*)\}}")


class Program:
    """Calls `command` in `folder`, with each "{name}" replaced by that variable's value. No shell is used."""

    def __init__(
        self,
        command: Sequence[str],
        folder: Path,
        outputs: Sequence[str],
        series: str | None = None,
        timeout: float | None = None,
    ) -> None:
        self.command, self.folder, self.outputs, self.series = command, folder, list(outputs), series
        self.timeout = timeout or DEFAULT_TIMEOUT
        self.__name__ = " ".join([Path(command[0]).name, *command[1:]])
        self._stopped = threading.Event()

    def __call__(self, /, **values: float | str) -> dict[str, Any]:
        pattern = _placeholder(list(values))
        # Every digit is kept, and a whole number has no point, for a program that wants an integer.
        spelled = {
            name: value if isinstance(value, str) else repr(float(value)).removesuffix(".0")
            for name, value in values.items()
        }
        arguments = [pattern.sub(lambda found: spelled[found[1]], each) for each in self.command[1:]]
        # Files and not pipes, so that a flood of output costs no memory.
        with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile() as complaints:
            status = self._run([self.command[0], *arguments], printed, complaints)
            if status != 0:
                how = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
                raise ProgramFailure(f"{how}{_last_words(complaints)}")
            printed.seek(0)
            return self._parse(printed.read())

    def stop(self) -> None:
        """End the runs that other threads are waiting for."""
        self._stopped.set()

    def _run(self, command: list[str], printed: IO[bytes], complaints: IO[bytes]) -> int:
        deadline = time.monotonic() + self.timeout
        process = subprocess.Popen(
            command,
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=complaints,
            start_new_session=True,
        )
        try:
            while not self._stopped.is_set():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(min(0.2, self.timeout))
                if max(os.fstat(file.fileno()).st_size for file in (printed, complaints)) > MOST_OUTPUT_BYTES:
                    raise ProgramFailure(f"printed more than {MOST_OUTPUT_BYTES:,} bytes")
                if process.returncode is not None:
                    return process.returncode
                if time.monotonic() > deadline:
                    raise ProgramFailure(f"passed its time limit of {self.timeout:g} s")
            raise ProgramFailure("was stopped")
        finally:
            if process.returncode is None:
                _kill(process)

    def _parse(self, printed: bytes) -> dict[str, Any]:
        text = printed.decode(errors="replace").strip()
        if not text:
            raise ProgramFailure("printed nothing")
        last_line = text.splitlines()[-1].strip()
        if last_line.endswith("}"):
            return self._named(_json_object(text, last_line))
        if (values := _bare_numbers(text)) is None:
            table = read_text(printed, "what it printed")
            columns: dict[str, Any] = dict(table.numbers(self.outputs).items())
            if self.series is not None:
                columns[self.series] = table.times(self.series)
            return self._named({name: column.to_numpy() for name, column in columns.items()})
        if len(self.outputs) == 1:
            return {self.outputs[0]: values}
        if len(values) != len(self.outputs):
            raise ProgramFailure(f"printed {len(values)} numbers for {len(self.outputs)} outputs")
        return self._named(dict(zip(self.outputs, values, strict=True)))

    def _named(self, given: dict[str, Any]) -> dict[str, Any]:
        for name in [*self.outputs, *filter(None, [self.series])]:
            if name not in given:
                raise ProgramFailure(f'printed no "{name}"')
        if self.series is None:
            return {name: given[name] for name in self.outputs}
        times = pd.Index(given[self.series], name=self.series)
        if pd.api.types.is_string_dtype(times):
            times = pd.to_datetime(times, format="ISO8601")
        return {name: pd.Series(given[name], index=times, dtype=float) for name in self.outputs}


def _kill(process: subprocess.Popen[bytes]) -> None:
    """End the program together with any that it started."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def _last_words(complaints: IO[bytes]) -> str:
    complaints.seek(max(0, os.fstat(complaints.fileno()).st_size - 300))
    lines = complaints.read().decode(errors="replace").strip().splitlines()
    return f": {lines[-1]}" if lines else ""


def _json_object(text: str, last_line: str) -> dict[str, Any]:
    for candidate in (text, last_line):
        with suppress(ValueError):
            return dict(json.loads(candidate))
    raise ProgramFailure(f'printed "{last_line[:80]}", which is not a JSON object')


def _bare_numbers(text: str) -> np.ndarray | None:
    # Commas do not separate here: "0,5" from a program under a German locale is not two outputs.
    try:
        values = np.array(re.sub(r"(?<=\d)[dD](?=[+-]?\d)", "e", text).split(), dtype=float)
    except ValueError:
        if len(text.splitlines()) > 1:
            return None
        raise ProgramFailure(f'printed "{text[:80]}", not numbers with spaces between them') from None
    if "\n" in text and len(values) != len(text.splitlines()):
        raise ProgramFailure("printed rows of several numbers, with no row of names above them")
    return values
