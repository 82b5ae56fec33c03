"""Hashes the code, the values and the files that a function or a command depends on, part by part.

A part's name says where it was found, so that a message can say what has changed.
"""

import dis
import hashlib
import inspect
import os
import re
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_INSTALLED = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]) + os.sep, "<frozen")
_SCRIPTS = (".py", ".sh", ".jl", ".r", ".m", ".js", ".pl", ".rb", ".tcl", ".bat", ".ps1")
# An argument that names where a program writes is no input of it.
_WRITTEN = re.compile(r"(?:^| )(?:-o|--?(?:out|log)[\w-]*)[ =]\S+$|\.(?:log|out)$")
# A larger script is data, and names no other.
_MOST_SEARCHED_BYTES = 1_000_000
# In references followed. It ends the walk through an object that leads to all of a library.
_DEEPEST = 16
# A larger dict is data or a cache, and is one part.
_MOST_ENTRIES = 100
# Starts the digest of a value that lies in no list, dict or object.
_CONSTANT = "="


def is_code(part: str) -> bool:
    """True for a function's code or a script. Any other part is a value or a data file."""
    return part.startswith(("the code of ", "the script "))


def may_be_state(part: str, is_late: bool) -> bool:
    """True if a part that changed during a study may be a count of the simulator's calls, or its log.

    A file that changes `is_late`, after a run has worked, may as well have been edited by the user.
    """
    return not is_code(part) and not (is_late and part.startswith("the file "))


def command_parts(words: Sequence[str], folder: Path | None) -> dict[str, str]:
    """Hashes a program, the files that are its arguments, and the scripts that it or they name.

    A relative path is from `folder`. With none, it lies in a run's own folder, and is left out.
    """
    parts: dict[str, str] = {}
    for before, word in zip(["", *words], words, strict=False):
        whole = [] if _WRITTEN.search(f"{before} {word}") else [word, word.partition("=")[2]]
        for name in [*whole, *(each for each in _words(word) if each.lower().endswith(_SCRIPTS))]:
            if folder is not None or os.path.isabs(name):
                _add_file(parts, Path(folder or "", name))
    return parts


def function_parts(function: Any) -> dict[str, str]:
    """Hashes a function's bytecode, and the user's functions, values and files that it refers to."""
    walk = _Walk()
    walk.add("simulator", function, 0)
    mutable = tuple(walk.mutable)
    marks = {name: "" if name.startswith(mutable) else _CONSTANT for name in walk.digests}
    return {name: marks[name] + each.hexdigest()[:16] for name, each in walk.digests.items()} | walk.files


def never_state(parts: Mapping[str, str]) -> dict[str, str]:
    """Returns the code and the constants among the `parts`, which no run can change."""
    return {part: digest for part, digest in parts.items() if is_code(part) or digest.startswith(_CONSTANT)}


def _words(text: str) -> list[str]:
    return re.findall(r"[\w./\\:~-]+", text)


def _add_file(parts: dict[str, str], path: Path) -> None:
    """Hashes a file and, if it is a script, the scripts beside it that it imports or calls."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        file.seek(0)
        start = file.read(_MOST_SEARCHED_BYTES)
    is_script = path.suffix.lower() in _SCRIPTS or start.startswith(b"#!")
    name = f"the {'script' if is_script else 'file'} {path.name}"
    while name in parts:
        if parts[name] == digest:
            return
        name += "'"
    parts[name] = digest
    for word in sorted(set(_words(start.decode("latin-1")))) if is_script else ():
        named = word if word.lower().endswith(_SCRIPTS) else word.replace(".", "/") + path.suffix
        if named.lower().endswith(_SCRIPTS):
            _add_file(parts, path.parent / named)


def _is_users(file: str | None) -> bool:
    return file is not None and not file.startswith(_INSTALLED) and "-packages" + os.sep not in file


def _is_users_class(kind: type) -> bool:
    # A class made in a notebook, or in a file that was run and not imported, has no module with a file.
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return _is_users(file) if file else kind.__module__ not in sys.stdlib_module_names


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        yield from _nested(each) if isinstance(each, CodeType) else ()


def _operands(code: CodeType, *operations: str) -> set[str]:
    """Returns the names that those operations of the bytecode act on."""
    steps = (step for each in _nested(code) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname in operations}


class _Walk:
    """Follows the references from a value, and hashes what it finds under the path that leads there."""

    def __init__(self) -> None:
        self.digests: dict[str, Any] = defaultdict(hashlib.sha256)
        self.files: dict[str, str] = {}
        self.mutable: set[str] = set()
        # The values are kept, so that no other takes the id of one.
        self._seen: dict[int, Any] = {}

    def add(self, name: str, value: Any, depth: int) -> None:
        if isinstance(value, str | os.PathLike):
            text = os.fsdecode(value)
            # A study may be moved to another folder.
            self._note(name, os.path.basename(text) if os.path.isabs(text) else text)
            _add_file(self.files, Path(text))
        elif isinstance(value, Number | bytes | range | np.generic | None):
            self._note(name, value)
        elif depth < _DEEPEST and id(value) not in self._seen:
            self._seen |= {id(value): value}
            if not isinstance(value, FunctionType | partial | tuple | frozenset):
                self.mutable.add(name)
            for suffix, each in self._members(name, value, depth):
                self.add(name + suffix, each, depth + 1)

    def _note(self, name: str, plain: Any) -> None:
        self.digests[name].update(repr(plain).encode(errors="replace"))

    def _members(self, name: str, value: Any, depth: int) -> list[tuple[str, Any]]:
        """Notes what is the value's own, and returns what it holds, each with an ending for its name."""
        kind = type(value)
        if isinstance(value, FunctionType):
            return self._of_function(name, value, depth)
        self._note(name, kind.__name__)
        if isinstance(value, Mapping):
            pairs = sorted(value.items(), key=lambda pair: str(pair[0]))
            # Entries are parts of their own, so that a counter among settings does not hide them.
            is_named = len(pairs) <= _MOST_ENTRIES and all(isinstance(key, str) for key, _ in pairs)
            return [each for key, x in pairs for each in (("", key), (f"[{key!r}]" if is_named else "", x))]
        if isinstance(value, list | tuple | set | frozenset):
            return [
                ("", each) for each in (value if isinstance(value, Sequence) else sorted(value, key=repr))
            ]
        if isinstance(value, partial):
            self._note(name, sorted(value.keywords))
            return [
                (".func", value.func),
                (".args", value.args),
                *((f".{n}", x) for n, x in value.keywords.items()),
            ]
        if isinstance(value, MethodType):
            return [("", value.__func__), (".self", value.__self__)]
        if isinstance(value, type):
            own = (vars(each) for each in value.__mro__ if _is_users_class(each))
            named = [
                (n, x)
                for each in own
                for n, x in each.items()
                if n[:2] != "__" or isinstance(x, FunctionType)
            ]
            return [("", value.__name__), *((f".{n}", getattr(x, "fget", x)) for n, x in named)]
        if hasattr(kind, "further_parts"):
            self.files |= {
                part + f" of {name}" * bool(depth): each for part, each in value.further_parts.items()
            }
            return [("", value.fingerprint)]
        if hasattr(kind, "__array__"):
            with suppress(TypeError, ValueError, RuntimeError):
                array = np.asarray(value.detach().cpu() if hasattr(kind, "detach") else value)
                labels = [each.tolist() for each in getattr(value, "axes", ())]
                return [
                    ("", array.tolist() if array.dtype.hasobject else array.tobytes()),
                    ("", repr(labels)),
                ]
        if not _is_users_class(kind) and (inner := getattr(value, "__wrapped__", None)) is not None:
            return [("", inner)]
        if not (_is_users_class(kind) or callable(value) or is_dataclass(value) or kind is SimpleNamespace):
            return []
        held = [*getattr(value, "__dict__", ()), *getattr(kind, "__slots__", ())]
        # What a call assigns is the object's state.
        if call := getattr(inspect.getattr_static(kind, "__call__", None), "__code__", None):
            held = [each for each in held if each not in _operands(call, "STORE_ATTR")]
        own_name = getattr(value, "__name__", None)
        return [(".class", kind), ("", own_name), *((f".{n}", getattr(value, n, None)) for n in held)]

    def _of_function(self, name: str, function: FunctionType, depth: int) -> list[tuple[str, Any]]:
        code, members = function.__code__, list[tuple[str, Any]]()
        is_users = _is_users(code.co_filename)
        if not is_users and depth and not function.__closure__:
            return [("", f"{function.__module__}.{function.__qualname__}")]
        for each in _nested(code):
            constants = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in each.co_consts]
            constants = [x for x in constants if not isinstance(x, CodeType)]
            arguments = each.co_varnames[: each.co_argcount + each.co_kwonlyargcount]
            self._note(f"the code of {name}", (each.co_code, each.co_names, arguments, constants))
            for text in (x for x in constants if isinstance(x, str) and is_users):
                _add_file(self.files, Path(text))
        referred = {"defaults": (function.__defaults__, function.__kwdefaults__)}
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                referred[variable] = cell.cell_contents
        words = sorted({word for each in _nested(code) for word in each.co_names}) if is_users else []
        referred |= {word: function.__globals__[word] for word in words if word in function.__globals__}
        for module in sorted(_operands(code, "IMPORT_NAME")) if is_users else ():
            _add_file(self.files, Path(code.co_filename).parent / f"{module.replace('.', '/')}.py")
        for assigned in _operands(code, "STORE_GLOBAL") | _operands(code, "STORE_DEREF") & set(
            code.co_freevars
        ):
            referred.pop(assigned, None)
        for word, value in (pending := list(referred.items())):
            if isinstance(value, ModuleType):
                inner = words if _is_users(getattr(value, "__file__", None)) and word.count(".") < 3 else ()
                pending += [(f"{word}.{n}", vars(value)[n]) for n in inner if n in vars(value)]
            else:
                members.append((f".{word}", value))
        return members
