"""A Functional Mock-up Unit as a simulator, through FMPy."""

import hashlib
import json
import math
import os
import sys
import tempfile
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError, suggestion
from dcto_torch.imports import importing
from dcto_torch.problem import checks
from dcto_torch.simulation import fmu_process
from dcto_torch.simulation.external import External
from dcto_torch.simulation.programs.failure import ProgramFailure
from dcto_torch.simulation.programs.process import execute, last_lines

_BOOLEANS = {"false": 0, "true": 1}


class FMU(External):
    """A simulator that is a Functional Mock-up Unit. It needs the extra `fmu`.

    Called with a start value for some of its parameters, it returns a table of the outputs, indexed by
    "time". Each run has a process of its own. An element of an array is named as in "k[1]".

    Args:
        path: the .fmu file.
        outputs: the names of the variables to record.
        stop_time: when the simulation ends.
        step: the time between recorded values. By default, the unit's own. It never lengthens the solver's.

    Examples:
        >>> tank = dt.FMU("tank.fmu", ["level"], stop_time=60, step=1)  # doctest: +SKIP
        >>> runs = dt.simulate(tank, {"inflow": (1, 2)}, 20)  # doctest: +SKIP
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        outputs: str | Sequence[str],
        stop_time: float,
        step: float | None = None,
    ) -> None:
        self._path, self._outputs = Path(path).expanduser().absolute(), list(checks.names(outputs, "outputs"))
        self._stop_time = checks.positive(stop_time, "stop_time")
        self._step = None if step is None else checks.positive(step, "step")
        fmpy = _fmpy()
        if not self._path.is_file():
            raise InputError(f'The FMU "{path}" does not exist.')
        try:
            description = fmpy.read_model_description(self._path, validate=False)
        except Exception as fault:
            raise InputError(f"{self._path.name} cannot be read as an FMU: {fault}") from None
        self._start_time = float(getattr(description.defaultExperiment, "startTime", None) or 0)
        if self._stop_time <= self._start_time:
            raise InputError(f"{self._path.name} starts at {self._start_time:g}. Give a later stop_time.")
        elements = {name: (v, at) for v in description.modelVariables for at, name in enumerate(_elements(v))}
        known = [name for name, (v, _) in elements.items() if v.type not in ("String", "Binary", "Clock")]
        known += [each.name for each in description.modelVariables if each.shape]
        checks.require_known(self._outputs, known, "outputs", f"a number in {self._path.name}")
        wanted = set(self._outputs)
        self._recorded = {name: (v.name, at) for name, (v, at) in elements.items() if {name, v.name} & wanted}
        self._settable = {
            name: (each, at)
            for name, (each, at) in elements.items()
            if each.start is not None and each.variability != "constant"
            if each.causality != "structuralParameter"
        }
        self._inputs = [each.name for each in description.modelVariables if each.causality == "input"]
        self.__name__ = self._path.name

    def __call__(self, /, **values: float | str) -> pd.DataFrame:
        job: dict[str, Any] = {
            "path": str(self._path),
            "starts": self._starts(values),
            "outputs": self._recorded,
        }
        job["signals"] = None if self._record is None else self._record.to_dict("list")
        times = {"start": self._start_time, "stop": self._stop_time, "step": self._step}
        # A unit may crash, hang, print or change the current folder, and none of that must reach the study.
        with tempfile.TemporaryDirectory(prefix="dcto-fmu-", ignore_cleanup_errors=True) as name:
            log = (folder := Path(name)) / "log"
            (folder / "job.json").write_text(json.dumps({**job, **times, "imports": sys.path}, default=str))
            try:
                command = [sys.executable, "-Pu", fmu_process.__file__, name]
                execute(command, Path.cwd(), (log, folder / "errors"), self._timeout, self._stop)
            except ProgramFailure as failure:
                said = " ".join(last_lines(log, 3))
                raise ProgramFailure(f"{failure}{f' Its log ends: {said}' * bool(said)}") from None
            index, *columns = np.load(folder / "result.npy")
        return pd.DataFrame(dict(zip(self._recorded, columns, strict=True)), pd.Index(index, name="time"))

    def __repr__(self) -> str:
        return f"FMU({self.__name__})"

    @property
    def fingerprint(self) -> str:
        settings = repr((self._outputs, self._stop_time, self._step)).encode()
        return hashlib.sha256(self._path.read_bytes() + settings).hexdigest()[:16]

    def require_runnable(self, runs: Sequence[Mapping[str, float | str]], here: bool) -> None:
        for run in runs:
            self._starts(run)
        if self._record is not None:
            checks.require_known(
                self._record.columns[1:], self._inputs, "signals", f"an input of {self.__name__}"
            )
        if here and (fmpy := _fmpy()).platform not in (built := fmpy.supported_platforms(self._path)):
            raise InputError(
                f"{self.__name__} has no binary for {fmpy.platform}, only for {', '.join(built) or 'none'}. "
                'Export it for this platform, or build it from its sources with "fmpy compile".'
            )

    def _starts(self, values: Mapping[str, float | str]) -> dict[str, Any]:
        """Returns the start values. FMPy sets an array whole, so its other elements get their own."""
        starts: dict[str, Any] = {}
        for name, value in values.items():
            if name not in self._settable:
                advice = suggestion(name, self._settable)
                raise InputError(f'"{name}" is not a parameter of {self.__name__} that can be set. {advice}')
            (variable, at), typed = self._settable[name], _typed(name, value, self._settable[name][0])
            if variable.shape:
                own = np.resize(str(variable.start).split(), math.prod(variable.shape)).tolist()
                starts.setdefault(variable.name, [_BOOLEANS.get(x, x) for x in own])[at] = typed
            else:
                starts[name] = typed
        return starts


def _elements(variable: Any) -> list[str]:
    """Returns the names of a variable's elements, counted from 1 as the standard counts them."""
    places = product(*(map(str, range(1, size + 1)) for size in variable.shape or ()))
    return [f"{variable.name}[{','.join(at)}]" if at else variable.name for at in places]


def _typed(name: str, value: Any, variable: Any) -> Any:
    """Returns the value as the unit takes it.

    Outside its limits, the standard leaves a unit free to do anything.
    """
    if variable.type == "String":
        return str(value)
    items = {each.name: int(each.value) for each in getattr(variable.declaredType, "items", ())}
    if variable.type == "Boolean":
        items, value = _BOOLEANS, _BOOLEANS.get(str(value).lower(), value)
    value = items.get(value, value)
    if items and value not in items.values():
        raise InputError(f'"{name}" cannot be {value!r} in the FMU. Give it a Choice of {", ".join(items)}.')
    is_real = variable.type.startswith(("Real", "Float"))
    if isinstance(value, str) or not (is_real or float(value).is_integer()):
        raise InputError(f'"{name}" is of type {variable.type} in the FMU, and cannot be {value!r}.')
    low, high = (
        float(getattr(variable, end) or getattr(variable.declaredType, end, None) or default)
        for end, default in (("min", "-inf"), ("max", "inf"))
    )
    if not low <= value <= high:
        raise InputError(f'"{name}" is {value:g}, but the FMU allows {low:g} to {high:g}. Narrow its range.')
    return float(value) if is_real else int(value)


def _fmpy() -> ModuleType:
    try:
        with importing():
            import fmpy
    except ImportError:
        raise InputError('An FMU needs FMPy. Install it with: pip install "dcto_torch[fmu]"') from None
    return fmpy
