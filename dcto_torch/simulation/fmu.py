"""A Functional Mock-up Unit as a simulator, through FMPy."""

import hashlib
import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from dcto_torch.errors import InputError, suggestion
from dcto_torch.imports import importing
from dcto_torch.problem import checks
from dcto_torch.simulation.external import External

# FMPy changes the current folder while it loads a unit, and a unit may keep state in its library.
_ONE_AT_A_TIME = threading.Lock()


class FMU(External):
    """A simulator that is a Functional Mock-up Unit. It needs the extra `fmu`.

    Called with a start value for some of its parameters, it returns a table of the outputs, indexed by
    "time". Threads take turns with it: use processes to make runs side by side.

    Args:
        path: the .fmu file.
        outputs: the names of the variables to record.
        stop_time: when the simulation ends.
        step: the time between recorded values. By default, the unit's own.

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
            variables = fmpy.read_model_description(self._path).modelVariables
        except Exception as fault:
            raise InputError(f"{self._path.name} cannot be read as an FMU: {fault}") from None
        checks.require_known(
            self._outputs, [each.name for each in variables], "outputs", f"a variable of {self._path.name}"
        )
        self._types = {
            each.name: each.type
            for each in variables
            if each.start is not None and each.variability != "constant"
        }
        self.__name__ = self._path.name

    def __call__(self, /, **values: float | str) -> pd.DataFrame:
        self._require_settable(values)
        starts = {name: _typed(value, self._types[name]) for name, value in values.items()}
        with _ONE_AT_A_TIME:
            recorded = _fmpy().simulate_fmu(
                str(self._path),
                validate=False,
                stop_time=self._stop_time,
                output_interval=self._step,
                record_events=False,
                start_values=starts,
                output=self._outputs,
            )
        return pd.DataFrame(recorded).drop_duplicates("time", keep="last").set_index("time").astype(float)

    def __repr__(self) -> str:
        return f"FMU({self.__name__})"

    @property
    def fingerprint(self) -> str:
        settings = repr((self._outputs, self._stop_time, self._step)).encode()
        return hashlib.sha256(self._path.read_bytes() + settings).hexdigest()[:16]

    def require_runnable(self, runs: Sequence[Mapping[str, float | str]], here: bool) -> None:
        self._require_settable(runs[0])
        for name, value in (each for run in runs for each in run.items()):
            _typed(value, self._types[name], name)
        if here and (fmpy := _fmpy()).platform not in (built := fmpy.supported_platforms(self._path)):
            raise InputError(
                f"{self.__name__} has no binary for {fmpy.platform}, only for {', '.join(built) or 'none'}. "
                'Export it for this platform, or build it from its sources with "fmpy compile".'
            )

    def _require_settable(self, values: Mapping[str, Any]) -> None:
        for name in (name for name in values if name not in self._types):
            raise InputError(
                f'"{name}" is not a parameter of {self.__name__} that can be set. '
                f"{suggestion(name, self._types)}"
            )


def _typed(value: float | str, kind: str, name: str = "A parameter") -> Any:
    if isinstance(value, str) or kind.startswith(("Real", "Float")):
        return value
    if not float(value).is_integer():
        raise InputError(
            f"{name} is of type {kind} in the FMU, and cannot be {value:g}. Give it Integer or Choice."
        )
    return bool(value) if kind == "Boolean" else int(value)


def _fmpy() -> ModuleType:
    try:
        with importing():
            import fmpy
    except ImportError:
        raise InputError('An FMU needs FMPy. Install it with: pip install "dcto_torch[fmu]"') from None
    return fmpy
