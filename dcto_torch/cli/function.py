"""Loads a simulator that is a Python function, named as "model.py:damping" or "package.module:damping"."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from dcto_torch.errors import InputError, suggestion


@dataclass(frozen=True)
class FunctionName:
    """Names the function `name` in `module`, which is a file if it ends in ".py".

    Both are sought from `folder`.
    """

    module: str
    name: str
    folder: Path

    @classmethod
    def parse(cls, reference: str, folder: Path) -> "FunctionName":
        """Parses a reference, and checks all that can be checked without running the user's code."""
        module, _, name = reference.strip().rpartition(":")
        is_module = all(part.isidentifier() for part in module.split("."))
        if not name.isidentifier() or not (module.endswith(".py") or is_module):
            raise InputError(f'"{reference}" does not name a function. Write it as "model.py:damping".')
        parsed = cls(module, name, folder)
        if parsed.file is not None and not parsed.file.is_file():
            raise InputError(f'the file "{parsed.file}" does not exist.')
        return parsed

    @property
    def file(self) -> Path | None:
        return self.folder / os.path.expanduser(self.module) if self.module.endswith(".py") else None

    def __str__(self) -> str:
        return f"{self.module}:{self.name}"

    def load(self) -> Callable[..., Any]:
        # As when a script is run, its neighbours can be imported. Last, so that they hide no library.
        neighbours = str((self.file.parent if self.file else self.folder).absolute())
        if neighbours not in sys.path:
            sys.path.append(neighbours)
        try:
            module = _run_file(self.file) if self.file else importlib.import_module(self.module)
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.module} failed as it loaded: {type(error).__name__}: {error}") from error
        functions = {name: value for name, value in vars(module).items() if callable(value)}
        if self.name not in functions:
            advice = suggestion(self.name, functions)
            raise InputError(f'{self.module} has no function "{self.name}". {advice}')
        return functions[self.name]


def _run_file(file: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location(f"dcto_simulator_{file.stem}", file)
    assert specification is not None and specification.loader is not None
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


class Portable:
    """Wraps a named function so that a worker on another machine loads it for itself, from the same place."""

    def __init__(self, name: FunctionName) -> None:
        self._name, self.__wrapped__ = replace(name, folder=name.folder.absolute()), name.load()
        self.__name__ = getattr(self.__wrapped__, "__name__", name.name)

    def __call__(self, /, **values: Any) -> Any:
        return self.__wrapped__(**values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (self._name,)
