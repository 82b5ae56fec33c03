"""The journal: a file of JSON lines to which a study only ever adds.

Format 1, whose records docs/simulators.md lists. A later line about a run replaces an earlier one.
"""

import hashlib
import json
import os
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Protocol

from filelock import FileLock, Timeout

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.storage.fingerprint import is_code, may_be_state, never_state

FORMAT = 1
_OPENING = b'{"journal": "dcto_torch"'
_KEEP_RUNS = {"keep_runs": True}
# Failures in a row that may be an outage. Where half of all runs fail, looking costs one run in 126.
_STREAK = 6

JournalPath = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Request:
    """A run that was asked for: its number, its inputs in physical units, and the step that chose it."""

    run: int
    inputs: list[float]
    stage: str


class Identifiable(Protocol):
    """What a journal needs to tell one simulator from another."""

    def identity(self) -> dict[str, Any]: ...

    def once(self, inputs: list[float]) -> Outcome: ...


class JournalFile:
    """Passes each record of the file at `path` to `replay`, and then appends to it. None stands for no file.

    `study` is what must be the same for an existing file to be resumed. With a `seed` of None, the file's
    is taken, as it is with `any_seed`, or a new one drawn. The first `known` records are not replayed.
    """

    _made_by: Mapping[str, Any] = {"function": None}

    def __init__(
        self,
        path: JournalPath,
        study: Mapping[str, Any],
        seed: int | None,
        replay: Callable[[dict[str, Any]], None],
        any_seed: bool = False,
        known: int = 0,
    ) -> None:
        self.seed = secrets.randbits(32) if seed is None else checks.whole(seed, "seed", 0)
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f'journal is {path!r}. Give the path of a file, such as "runs.jsonl".')
        self.path, self._size = None if path is None else Path(path).expanduser().absolute(), 0
        self._replay, self._known, self._records = replay, known, 0
        if self.path is None:
            return
        self._lock = FileLock(self.path.with_name(f".{self.path.name}.lock"), timeout=0)
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.locked():
                self._open(self.path, json.loads(json.dumps(study)), any_seed or seed is None)
        except OSError as error:
            raise InputError(f'The journal "{path}" cannot be used: {error.strerror}.') from None

    def bookmark(self, folder: Path) -> dict[str, Any] | None:
        """Says how far the file has come, and where it is from `folder`, so that both can move together."""
        if self.path is None or not self.path.is_file():
            return None
        is_near = self.path.drive == folder.drive
        path = Path(os.path.relpath(self.path.resolve(), folder)) if is_near else self.path
        digest = _digest(self.path, self._size)
        return {"path": path.as_posix(), "bytes": self._size, "digest": digest, "records": self._records}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other studies out of the file. It may be nested, and a killed process holds no lock."""
        if self.path is None:
            yield
            return
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"{self.path.name} is in use by another study. Wait for it to end.") from None
        try:
            yield
        finally:
            if self._lock.lock_counter == 1:
                with suppress(OSError):
                    os.unlink(self._lock.lock_file)
            self._lock.release()

    def _open(self, path: Path, study: dict[str, Any], any_seed: bool) -> None:
        data = path.read_bytes() if path.exists() else b""
        if not _OPENING.startswith(data[: len(_OPENING)]):
            raise InputError(f"{path.name} exists and is not a journal. Give the journal another name.")
        *lines, last = data.split(b"\n")
        with suppress(ValueError, RecursionError):
            lines += [last] * isinstance(json.loads(last), dict)
        if lines and not self._resumes(path.name, self._read(path.name, lines, study, any_seed)):
            lines = []
        # Only now that the file is known to be this study's is a half-written last line removed.
        self._size = sum(len(line) + 1 for line in lines)
        with path.open("ab") as file:
            file.write(b"\n") if self._size > len(data) else file.truncate(self._size)
        if not lines:
            study = study | {"seed": self.seed}
            self.append({"journal": "dcto_torch", "format": FORMAT, "study": study, **self._made_by})
            self._records = 0

    def _read(self, name: str, lines: list[bytes], study: dict[str, Any], any_seed: bool) -> dict[str, Any]:
        """Replays the records, and returns the last that says which simulator made the runs."""
        recorded: dict[str, Any] = {}
        for number, line in ((number, line) for number, line in enumerate(lines, 1) if line.strip()):
            try:
                record = json.loads(line)
                if number == 1:
                    if record["format"] > FORMAT:
                        raise InputError(f"{name} is a journal from a later release. Upgrade dcto_torch.")
                    self.seed = record["study"]["seed"] if any_seed else self.seed
                    _require_same(name, record["study"], study | {"seed": self.seed})
                if "function" in record or record == _KEEP_RUNS:
                    recorded = record | ({"parts": dict(record["parts"])} if "parts" in record else {})
                else:
                    self._records += 1
                    if self._records > self._known:
                        self._replay(record)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
                raise InputError(
                    f"{name}, line {number}: the journal is damaged. Restore it, or delete that line if it "
                    "is the result of a run, which will then be made again."
                ) from None
        return recorded

    def _resumes(self, name: str, recorded: dict[str, Any]) -> bool:
        """Says whether to go on from the records, given the last line that says what made them."""
        return True

    def append(self, record: dict[str, Any]) -> None:
        if self.path is None:
            return
        line = json.dumps(record).encode() + b"\n"
        with self.locked(), self.path.open("ab", buffering=0) as file:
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
            except OSError as fault:
                fault.filename = fault.filename or str(self.path)
                # Once there is room again, the next line must not follow half of this one.
                with suppress(OSError):
                    file.truncate(self._size)
                raise
        self._size, self._records = self._size + len(line), self._records + 1


def require_bookmarked(path: Path, bookmark: Mapping[str, Any]) -> None:
    """Refuses a file that does not start as the journal did. An archive could name any file."""
    if not path.is_file() or _digest(path, bookmark["bytes"]) != bookmark["digest"]:
        raise InputError("It is missing, or is another study's.")


class Journal(JournalFile):
    """Records the runs asked for and their outcomes. Once any has outputs, the `simulator` may not change.

    `streak` lists the runs that have failed since the simulator last worked. `checks` counts the finished
    runs that were made again to see if it still does.
    """

    def __init__(
        self,
        path: JournalPath,
        study: Mapping[str, Any],
        seed: int | None,
        simulator: Identifiable | None,
        any_seed: bool = False,
    ) -> None:
        self._simulator, self._adopted, self._is_partial = simulator, dict[str, str](), False
        # The parts of the simulator that its own runs change.
        self._state: set[str] = set()
        if simulator is not None and path is not None:
            self._made_by = simulator.identity()
        self._dimensions = len(study["variables"])
        self._clear()
        super().__init__(path, study, seed, self._take_record, any_seed)
        if self._adopted:
            self.append({**self._made_by, "parts": self._adopted})

    def _clear(self) -> None:
        self.requests: dict[int, Request] = {}
        self.outcomes: dict[int, Outcome] = {}
        self.streak, self.checks, self._watched = list[int](), 0, set[bool]()

    @property
    def ends_in_streak(self) -> bool:
        return len(self.streak) >= _STREAK

    @property
    def has_outputs(self) -> bool:
        return any(outcome.outputs for outcome in self.outcomes.values())

    def ask(self, requests: list[Request]) -> None:
        """Records the requests. A run that is asked for again is pending again."""
        if requests:
            self.append({"asked": [asdict(request) for request in requests]})
            self._take_requests(requests)

    def tell(self, run: int, outcome: Outcome) -> None:
        if self.path is not None and not outcome.interrupted:
            self.append({"run": run, **outcome.to_record(), **self._changed_by(outcome)})
            if self._is_partial:
                self.append(dict(self._made_by))
                self._is_partial = False
        self._take_outcome(run, outcome)

    def reopen_outage(self) -> None:
        """Asks again for the failures that end a journal, if nothing shows that the simulator was working."""
        if len(self.streak) >= min(_STREAK, len(self.outcomes)):
            self.ask([self.requests[run] for run in self.streak])

    def checked(self) -> None:
        self.append({"checked": True})
        self.streak, self.checks = [], self.checks + 1

    def _take_record(self, record: dict[str, Any]) -> None:
        if "checked" in record:
            self.streak, self.checks = [], self.checks + 1
        elif "asked" not in record:
            self._take_outcome(self.requests[record["run"]].run, Outcome.from_record(record))
            self._state.update(record.get("state", ()))
        for entry in record.get("asked", ()):
            request = Request(int(entry["run"]), [float(x) for x in entry["inputs"]], str(entry["stage"]))
            if len(request.inputs) != self._dimensions or not 0 <= request.run <= len(self.requests):
                raise ValueError
            self._take_requests([request])

    def _take_requests(self, requests: list[Request]) -> None:
        for request in requests:
            self.requests[request.run] = request
            if self.outcomes.pop(request.run, None) is not None:
                self.streak = [run for run in self.streak if run != request.run]

    def _take_outcome(self, run: int, outcome: Outcome) -> None:
        if outcome.has_values:
            self.streak = []
        # A run that fails once more when it is retried is no sign of an outage.
        elif not outcome.interrupted and run not in self.outcomes:
            self.streak = [*self.streak, run]
        self.outcomes[run] = outcome

    def _resumes(self, name: str, recorded: dict[str, Any]) -> bool:
        """Refuses a changed simulator, but starts again on a journal that holds nothing but failures."""
        if (simulator := self._simulator) is None:
            return True
        was, now = recorded.get("parts", {}), self._made_by["parts"]
        changed = [part for part in was if now.get(part, was[part]) != was[part] and part not in self._state]
        if recorded.get("files") and self._made_by["files"] not in (None, recorded["files"]):
            changed.insert(0, "a template, a copied file, the command or a Read")
        if changed and not self.has_outputs:
            self._clear()
            return False
        if changed:
            # An outage may be mended by another value or data file, such as a licence.
            is_mending = bool(was) and self.ends_in_streak and not any(map(is_code, changed))
            good = next((run for run, outcome in self.outcomes.items() if not outcome.failure), None)
            if good is None or not is_mending:
                raise _refusal(name, changed[0], None)
            if not self.outcomes[good].agrees_with(repeat := simulator.once(self.requests[good].inputs)):
                raise _refusal(name, changed[0], repeat)
        if not was and recorded.get("function") not in (None, now_named := self._made_by["function"]):
            # A journal that has no digests can be told from another only by this name.
            warnings.warn(
                f'{name} holds runs of "{recorded["function"]}", and is being resumed with '
                f'"{now_named}". If that is another simulator, give the journal another name.',
                stacklevel=2,
            )
        # A journal with no digests shows nothing of the simulator's state, so the rest wait for a run.
        self._adopted = now if changed or recorded == _KEEP_RUNS else {} if was else never_state(now)
        self._is_partial = bool(now.keys() - (self._adopted or was).keys())
        return True

    def _changed_by(self, outcome: Outcome) -> dict[str, list[str]]:
        """Returns the simulator's own state: what a call's first good run and first failure change."""
        if self._simulator is None or outcome.has_values in self._watched:
            return {}
        was, now = self._made_by["parts"], self._simulator.identity()["parts"]
        is_late = True in self._watched
        changed = {part for part, _ in was.items() ^ now.items() if may_be_state(part, is_late)}
        self._watched.add(outcome.has_values)
        new, self._state = sorted(changed - self._state), self._state | changed
        return {"state": new} if new else {}


def _digest(path: Path, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.sha256(file.read(size)).hexdigest()


def _refusal(name: str, part: str, repeat: Outcome | None) -> InputError:
    tried = f", and a run that had worked now {repeat.failure or 'gives other outputs'}" if repeat else ""
    return InputError(
        f"{name} holds runs of the simulator as it was: {part} has changed since{tried.rstrip('.')}. To make "
        "the runs again, move that file away or name another. If the change cannot alter any output, "
        f"keep them by adding this line at the file's end: {json.dumps(_KEEP_RUNS)}"
    )


def _require_same(name: str, recorded: dict[str, Any], study: dict[str, Any]) -> None:
    for key, value in (study | {key: study.get(key) for key in recorded}).items():
        if recorded.get(key) != value:
            raise InputError(
                f'{name} is the journal of another problem: "{key}" was {recorded.get(key)} and is now '
                f"{value}. Repeat the original call, or give the journal another name."
            )
