"""A program as a simulator."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from dcto_torch.errors import InputError, require_choice
from dcto_torch.simulation.external import External
from dcto_torch.simulation.outcome import outcome_of
from dcto_torch.simulation.programs.failure import ProgramFailure, Unreadable
from dcto_torch.simulation.programs.printed import parse_printed
from dcto_torch.simulation.programs.process import execute, last_lines
from dcto_torch.simulation.programs.read import Read, inside
from dcto_torch.simulation.programs.template import Setting, Template, require_placeholders
from dcto_torch.storage.fingerprint import command_parts
from dcto_torch.tables.encoding import decoded

PathLike = str | os.PathLike[str]

LOGS = ("dcto-stdout.log", "dcto-stderr.log")
SIGNALS = "signals.csv"
KEEP = ("failed", "all", "none")
# The end of what a failed program printed: enough to hold its last error, and to fit in a message.
_SHOWN_LINES = 8
# A larger file is data, and defines no parameter of a deck.
_MOST_SEARCHED_BYTES = 1_000_000


@dataclass(frozen=True)
class Setup:
    """What a study file adds: the outputs' `names`, their `series`, and if each is one number.

    With a `shared` folder every run starts there, and so only one of the `workers` may run at a time.
    """

    names: Sequence[str] | None = None
    series: str | None = None
    scalars: bool = False
    shared: Path | None = None
    workers: int = 1


class Program(External):
    """A simulator that is a program. Called with a float for each variable, it runs in a new folder.

    In an argument or a template, `{name}` and `{name:10.4f}` stand for a variable's value. Other braces are
    left alone, and no shell is used. Paths are from the folder that is current when the `Program` is made.

    Args:
        command: the program and its arguments, as a list.
        templates: for each file to write in the run's folder, the path of its template.
        copy: files and folders to copy there.
        outputs: a `Read` for each output. Without it, standard output must hold numbers alone, a JSON object
            or a table.
        keep: which runs keep their folders and logs: "failed", "all" or "none".
        folder: where those folders are made; by default, among the system's temporary files.
        fails_on: a text, or a list of them. A run that prints one on either stream has failed, whatever its
            exit status.

    Examples:
        >>> import sys
        >>> square = dt.Program([sys.executable, "-c", "print({x} ** 2)"])
        >>> dt.simulate(square, {"x": 3}, 1)["y"].item()
        9.0
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Mapping[str, PathLike] | None = None,
        copy: PathLike | Sequence[PathLike] = (),
        outputs: Mapping[str, Read] | None = None,
        keep: str = "failed",
        folder: PathLike | None = None,
        fails_on: str | Sequence[str] = (),
    ) -> None:
        if isinstance(command, str | os.PathLike) or not _are_all(command, str | os.PathLike):
            raise InputError(
                'command must be a list of the program and its arguments, as text: ["solver", "{x}"].'
            )
        if not isinstance(templates, Mapping | None):
            raise InputError('templates must be a dict of each file to its template: {"a.inp": "a.tpl"}.')
        if outputs is not None and not (isinstance(outputs, Mapping) and _are_all(outputs.values(), Read)):
            raise InputError('outputs must be a dict of name to Read, such as {"sag": Read(after="sag =")}.')
        self._fails_on: Any = fails_on if isinstance(fails_on, list | tuple) else [fails_on]
        if not all(isinstance(each, str) and each.strip() for each in self._fails_on):
            raise InputError(f'fails_on is {fails_on!r}. Give a text, such as "aborted", or a list of them.')
        require_choice("keep", keep, KEEP)
        self._keep, self._outputs = keep, None if outputs is None else dict(outputs)
        self._folder = None if folder is None else Path(folder).expanduser().absolute()
        self._sources = {
            inside(name, "The file of a template"): _existing(path, "template")
            for name, path in (templates or {}).items()
        }
        self._templates = {name: _template(path) for name, path in self._sources.items()}
        copies = [copy] if isinstance(copy, str | os.PathLike) else copy
        self._copies = [_existing(path, "file to copy") for path in copies]
        self._require_apart()
        first, *arguments = (os.fspath(each) for each in command)
        placed = [*(path.name for path in self._copies), *(Path(name).parts[0] for name in self._templates)]
        # A bare name is sought on the PATH, and a file that is put in a run's folder is started there.
        is_elsewhere = os.path.dirname(first) and Path(first).parts[0] not in placed
        self._executable = os.path.abspath(os.path.expanduser(first)) if is_elsewhere else first
        self._arguments = [Template(f"argument {place}", text) for place, text in enumerate(arguments, 1)]
        self._setup = Setup()
        self.__name__ = " ".join([Path(first).name, *arguments])

    def __call__(self, /, **values: float | str) -> Any:
        if self._stop is None:
            self.require_runnable([values], here=True)
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
        # The only folder that we ever delete is this one, which did not exist before.
        own, is_kept = Path(tempfile.mkdtemp(prefix="dcto-run-", dir=self._folder)), self._keep == "all"
        try:
            outputs = self._run_in(own, values)
            if fault := outcome_of(outputs).failure:
                raise ProgramFailure(fault, outputs)
            return outputs
        except ProgramFailure as failure:
            is_kept = self._keep != "none"
            raise self._explained(failure, own, is_kept) from None
        finally:
            if not is_kept:
                shutil.rmtree(own, ignore_errors=True)

    def __repr__(self) -> str:
        return f"Program({self.__name__})"

    @property
    def fingerprint(self) -> str | None:
        if self._setup.shared is not None:
            return None
        # Saved journals hold this digest, in which a `Read` with no row does not mention one.
        reads = repr((self.__name__, self._outputs and sorted(self._outputs.items())))
        digest = hashlib.sha256(reads.replace(", row=None)", ")").encode())
        for name, template in sorted(self._templates.items()):
            digest.update(repr((name, template.text)).encode())
        for name, path in self._copied_files():
            with path.open("rb") as file:
                digest.update(repr((name, hashlib.file_digest(file, "sha256").hexdigest())).encode())
        return digest.hexdigest()[:16]

    @property
    def further_parts(self) -> dict[str, str]:
        """The fingerprint does not tell an edit to code from one to a licence file. These do."""
        words = [shutil.which(self._executable) or self._executable, *(each.text for each in self._arguments)]
        parts = command_parts([*words, *map(str, self._small_copies())], self._setup.shared)
        # An argument with a space in it may be code, as for "sh -c".
        texts = [each for each in words[1:] if " " in each], [each.text for each in self._templates.values()]
        code = hashlib.sha256(repr(sorted(chain(*texts))).encode()).hexdigest()[:16]
        return parts | {
            "fails_on": repr(sorted(self._fails_on)),
            "the code of a template or an argument": code,
        }

    def require_runnable(self, runs: Sequence[Setting], here: bool) -> None:
        if self._setup.shared is not None and self._setup.workers > 1:
            raise InputError(
                "Several workers need a folder for each run, or they would overwrite each other's files. In "
                '[simulator], list the files that the program needs as copy = ["..."], or give copy = [] if '
                "it needs none. With workers = 1 it can stay in the study's folder."
            )
        if self._setup.shared is not None and self._record is not None:
            raise InputError(
                f"Each run gets its signals as {SIGNALS} in a folder of its own. In [simulator], list "
                "the files "
                'that the program needs as copy = ["..."], or give copy = [] if it needs none.'
            )
        every = [*self._arguments, *self._templates.values()]
        if self._setup.shared is None:
            copied = "\n".join(decoded(path.read_bytes()) for path in self._small_copies())
            require_placeholders(every, list(runs[0]), copied)
        for template in every:
            template.require_room(runs)
        is_placed = not os.path.isabs(self._executable) and os.path.dirname(self._executable)
        if here and not is_placed and shutil.which(self._executable) is None:
            advice = "Install it, or give its path."
            raise InputError(f'The program "{self._executable}" is not installed, or cannot be run. {advice}')

    def rounded(self, values: Setting) -> Setting:
        for template in (*self._arguments, *self._templates.values()):
            values = template.rounded(values)
        return values

    def _run_in(self, own: Path, values: Setting) -> Any:
        for path in self._copies:
            shutil.copytree(path, own / path.name) if path.is_dir() else shutil.copy2(path, own)
        for name, template in self._templates.items():
            (own / name).parent.mkdir(parents=True, exist_ok=True)
            (own / name).unlink(missing_ok=True)
            (own / name).write_bytes(template.filled(values).encode(errors="surrogateescape"))
            (own / name).chmod(0o755 if os.access(self._sources[name], os.X_OK) else 0o644)
        if self._record is not None:
            self._record.to_csv(own / SIGNALS, index=False)
        files = [own / read.file for read in (self._outputs or {}).values() if read.file]
        for path in (there := [path for path in files if path.exists()]):
            os.utime(path, (0, 0))
        command = [self._executable, *(each.filled(values) for each in self._arguments)]
        execute(command, self._setup.shared or own, (own / LOGS[0], own / LOGS[1]), self._timeout, self._stop)
        for log in LOGS if self._fails_on else ():
            lines = decoded((own / log).read_bytes()).splitlines()
            for line in (line for line in lines if any(text in line for text in self._fails_on)):
                raise ProgramFailure(f'printed "{line.strip()[:200]}"')
        for path in (path for path in there if path.exists() and not path.stat().st_mtime):
            raise Unreadable(f"left {path.name} stale: it is as it was copied in, and not this run's output")
        outputs = self._read(own)
        for name, value in outputs.items() if self._setup.scalars else ():
            if (count := np.size(value)) > 1:
                raise Unreadable(
                    f'gave {count} numbers for "{name}", and the study has no series. Give it one number'
                )
        return outputs

    def _read(self, own: Path) -> Any:
        if self._outputs is None:
            return parse_printed((own / LOGS[0]).read_bytes(), self._setup.names, self._setup.series)
        values = {}
        for name, read in self._outputs.items():
            if not (path := own / (read.file or LOGS[0])).is_file():
                there = sorted(each.name for each in own.iterdir() if each.name not in LOGS)[:12]
                held = ", ".join(there) or "nothing"
                raise Unreadable(
                    f"wrote no {read.file}: that file is missing from its folder, which holds {held}"
                )
            values[name] = read.value_in(path.read_bytes(), self._setup.series)
        return values

    def _explained(self, failure: ProgramFailure, own: Path, is_kept: bool) -> ProgramFailure:
        """Adds to a failure where its folder is kept.

        What it printed goes in a note, for whoever reports the first of them.
        """
        reason = f"{str(failure).rstrip('.')}. Its files are in {own}" if is_kept else str(failure)
        explained = type(failure)(reason, failure.outputs)
        for words, log in zip(("printed", "complained"), LOGS, strict=True):
            if lines := last_lines(own / log, _SHOWN_LINES):
                explained.add_note("\n    ".join([f"The last that it {words}:", *lines]))
        return explained

    def _copied_files(self) -> Iterator[tuple[str, Path]]:
        for root in self._copies:
            for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
                if path.is_file() and "__pycache__" not in path.parts:
                    yield path.relative_to(root.parent).as_posix(), path

    def _small_copies(self) -> list[Path]:
        return [path for _, path in self._copied_files() if path.stat().st_size < _MOST_SEARCHED_BYTES]

    def _require_apart(self) -> None:
        names = [path.name for path in self._copies]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f'copy has two things named "{name}", and one would replace the other.')
        runs = (self._folder or Path(tempfile.gettempdir())).resolve()
        for path in (path for path in self._copies if runs.is_relative_to(path.resolve())):
            raise InputError(
                f'copy names "{path}", which holds the runs\' own folders. Copy only what a run needs.'
            )


def in_study(program: Program, setup: Setup) -> Program:
    program._setup = setup
    return program


def written_by(program: Program, values: Setting) -> dict[str, list[str]]:
    """Returns the command, and by file the lines that hold a value."""
    words = [Path(program._executable).name, *(each.filled(values) for each in program._arguments)]
    files = {name: each.lines(values) for name, each in program._templates.items()}
    return {"command": [" ".join(words)]} | files


def _are_all(values: Any, kind: Any) -> bool:
    return bool(values) and all(isinstance(each, kind) for each in values)


def _existing(path: Any, what: str) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.path.exists(os.path.expanduser(path)):
        raise InputError(f'The {what} "{str(path)[:80]}" does not exist. Give its path.')
    return Path(os.path.abspath(os.path.expanduser(path)))


def _template(path: Path) -> Template:
    """Reads a template so that every byte but the placeholders' is kept, whatever its encoding."""
    try:
        return Template(path.name, path.read_bytes().decode(errors="surrogateescape"))
    except OSError as error:
        raise InputError(f'The template "{path}" cannot be read: {error.strerror}.') from None
