"""The journal: a file of JSON lines to which a study only ever adds.

Format 1. The first line is {"journal": "dcto_torch", "format": 1, "study": {...}, "function": name}, with the
fingerprint of a program's "files" if it has any. Each
later line is {"asked": [{"run": number, "inputs": [...], "stage": text}, ...]}, written before those runs
start, or {"run": number, "outputs": ..., "times": ..., "failure": text}, written when one ends. A later
line about a run replaces an earlier one.
"""

import json
import os
import secrets
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.simulation.outcome import Outcome

FORMAT = 1
_OPENING = b'{"journal": "dcto_torch"'

JournalPath = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Request:
    """A run that was asked for: its number, its inputs in physical units, and the step that chose it."""

    run: int
    inputs: list[float]
    stage: str


class JournalFile(ABC):
    """Records kept in memory and, with a `path`, on disk.

    `study` is what must be the same for an existing file to be resumed. With a `seed` of None, the file's
    is taken, as it is with `any_seed`, or a new one drawn. The `fingerprint` of a program's files must be the
    same too, once any run has given outputs.
    """

    def __init__(
        self,
        path: JournalPath,
        study: Mapping[str, Any],
        seed: int | None,
        function: str | None = None,
        fingerprint: str | None = None,
        any_seed: bool = False,
    ) -> None:
        self._fingerprint = fingerprint
        self.seed = secrets.randbits(32) if seed is None else checks.whole(seed, "seed", 0)
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f'journal is {path!r}. Give the path of a file, such as "runs.jsonl".')
        self.path = None if path is None else Path(path).expanduser().absolute()
        self.clear()
        self._size = 0
        if self.path is None:
            return
        try:
            self._open(self.path, json.loads(json.dumps(study)), any_seed or seed is None, function)
        except OSError as error:
            raise InputError(f'The journal "{path}" cannot be used: {error.strerror}.') from None

    @property
    @abstractmethod
    def has_outputs(self) -> bool:
        """Whether it holds anything that must not be lost."""

    @abstractmethod
    def clear(self) -> None:
        """Start with no records."""

    @abstractmethod
    def replay(self, record: dict[str, Any], dimensions: int) -> None:
        """Take in a line of the file."""

    def _open(self, path: Path, study: dict[str, Any], any_seed: bool, function: str | None) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        data = path.read_bytes() if path.exists() else b""
        if not _OPENING.startswith(data[: len(_OPENING)]):
            raise InputError(f"{path.name} exists and is not a journal. Give the journal another name.")
        *lines, last = data.split(b"\n")
        if _is_json(last):
            lines.append(last)
        if lines:
            self._read(path.name, lines, study, any_seed, function)
            if self._has_changed(path.name, json.loads(lines[0]).get("files")):
                lines = []
                self.clear()
        # Only now that the file is known to be this study's is a half-written last line removed.
        self._size = sum(len(line) + 1 for line in lines)
        with path.open("ab") as file:
            if self._size > len(data):
                file.write(b"\n")
            elif self._size < len(data):
                file.truncate(self._size)
        if not lines:
            described = study | {"seed": self.seed}
            files = {"files": self._fingerprint} if self._fingerprint else {}
            self.append(
                {"journal": "dcto_torch", "format": FORMAT, "study": described, "function": function} | files
            )

    def _has_changed(self, name: str, recorded: str | None) -> bool:
        """A journal of failures alone, made before a deck was mended, starts again."""
        if None in (recorded, self._fingerprint) or recorded == self._fingerprint:
            return False
        if self.has_outputs:
            raise InputError(
                f"{name} holds runs of the simulator as it was: a template, a copied file, the command or a "
                "Read has changed since. Undo the change, or give the journal another name."
            )
        return True

    def _read(
        self, name: str, lines: list[bytes], study: dict[str, Any], any_seed: bool, function: str | None
    ) -> None:
        for number, line in enumerate(lines, 1):
            try:
                if number == 1:
                    header = json.loads(line)
                    _require_format(name, header["format"])
                    self.seed = header["study"]["seed"] if any_seed else self.seed
                    _require_same(name, header["study"], study | {"seed": self.seed})
                    _warn_if_renamed(name, header["function"], function)
                elif line.strip():
                    self.replay(json.loads(line), len(study["variables"]))
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
                raise InputError(
                    f"{name}, line {number}: the journal is damaged. Restore it, or delete that line if it "
                    "is the result of a run, which will then be made again."
                ) from None

    def append(self, record: dict[str, Any]) -> None:
        if self.path is None:
            return
        line = json.dumps(record).encode() + b"\n"
        with _naming(self.path), self.path.open("ab", buffering=0) as file:
            if file.tell() != self._size:
                raise InputError(
                    f"{self.path.name} was changed by something else while this study was using it. "
                    "Let one study at a time use a journal, and start this one again."
                )
            try:
                written = 0
                while written < len(line):
                    written += file.write(line[written:])
                os.fsync(file.fileno())
            except OSError:
                # Once there is room again, the next line must not follow half of this one.
                with suppress(OSError):
                    file.truncate(self._size)
                raise
        self._size += len(line)


class Journal(JournalFile):
    """The runs asked for and their outcomes."""

    def clear(self) -> None:
        self.requests: dict[int, Request] = {}
        self.outcomes: dict[int, Outcome] = {}

    @property
    def pending(self) -> list[Request]:
        return [request for run, request in self.requests.items() if run not in self.outcomes]

    @property
    def has_outputs(self) -> bool:
        return any(outcome.outputs for outcome in self.outcomes.values())

    def ask(self, requests: list[Request]) -> None:
        if requests:
            self.append({"asked": [asdict(request) for request in requests]})
            self.requests |= {request.run: request for request in requests}

    def tell(self, run: int, outcome: Outcome) -> None:
        if self.path is not None and not outcome.interrupted:
            self.append({"run": run, **outcome.to_record()})
        self.outcomes[run] = outcome

    def replay(self, record: dict[str, Any], dimensions: int) -> None:
        if "asked" not in record:
            self.outcomes[self.requests[record["run"]].run] = Outcome.from_record(record)
            return
        for entry in record["asked"]:
            request = Request(int(entry["run"]), [float(x) for x in entry["inputs"]], str(entry["stage"]))
            if len(request.inputs) != dimensions or not 0 <= request.run <= len(self.requests):
                raise ValueError
            self.requests[request.run] = request


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The error of a write names no file."""
    try:
        yield
    except OSError as fault:
        fault.filename = fault.filename or str(path)
        raise


def _is_json(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def _require_format(name: str, version: int) -> None:
    if version > FORMAT:
        raise InputError(f"{name} has journal format {version}, from a later release. Upgrade dcto_torch.")


def _require_same(name: str, recorded: dict[str, Any], study: dict[str, Any]) -> None:
    for key, value in (study | {key: study.get(key) for key in recorded}).items():
        if recorded.get(key) != value:
            raise InputError(
                f'{name} is the journal of another problem: "{key}" was {recorded.get(key)} and is now '
                f"{value}. Repeat the original call, or give the journal another name."
            )


def _warn_if_renamed(name: str, recorded: str | None, function: str | None) -> None:
    # Wrapping or renaming a simulator is no reason to lose its runs, so this is not a refusal.
    if recorded and function and recorded != function:
        warnings.warn(
            f'{name} holds runs of "{recorded}", and is being resumed with "{function}". '
            "If that is another simulator, give the journal another name.",
            stacklevel=2,
        )
