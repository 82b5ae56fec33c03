"""Everything that the user states before a fit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.problem import checks, data
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.noise import noise_columns, resolve_noise
from dcto_torch.problem.options import Discrepancy, Emulator
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.tables import TableLike, read_table
from dcto_torch.problem.variables import (
    Choice,
    Integer,
    Linear,
    Variable,
    Varying,
    declared,
    make_variable,
    spread_over,
)

Range = tuple[float, float] | Distribution | Choice | Integer | Varying | None
Variables = Sequence[str] | Mapping[str, Range]

_PROBE_POINTS = 512


class Problem:
    """A simulator, the measurements of the real thing, and the role of each variable.

    Args:
        controls: x, known, and varying in service.
        calibration: t_c, unknown constants.
        design: t_d, ours to choose. Each of the three is a list of names, whose ranges are the span of the
            data, or a dict of name to `(low, high)` or to a torch or Pyro distribution.
        outputs: the names of the outputs.
        runs: a table of simulator runs, to be emulated.
        simulator: instead of `runs`, a cheap function of one keyword array per variable.
        measurements: a table of the controls, the design variables and the outputs.
        noise_sd: the measurement error: a number, a column's name, a dict of either by output, or None to
            learn it.
        noise_covariance: instead of `noise_sd`, a matrix over the rows of `measurements`, or a dict by
            output.
        discrepancy: True, False or a `Discrepancy`. By default it is on when there are measurements.
        emulator: an `Emulator`. By default its mean and kernel are chosen by cross-validation.
        constraints: `Linear` constraints between the design variables.
        series: the control that is time, when each run is a series with a row for each time.
    """

    def __init__(
        self,
        *,
        controls: Variables | None = None,
        calibration: Variables | None = None,
        design: Variables | None = None,
        outputs: str | Sequence[str],
        runs: TableLike | None = None,
        simulator: Callable[..., Any] | None = None,
        measurements: TableLike | None = None,
        noise_sd: float | str | Mapping[str, float | str | None] | None = None,
        noise_covariance: Any = None,
        discrepancy: bool | Discrepancy | None = None,
        emulator: Emulator | None = None,
        constraints: Linear | Sequence[Linear] | None = (),
        series: str | None = None,
    ) -> None:
        roles = {
            "controls": declared(controls, "controls"),
            "design": declared(design, "design"),
            "calibration": declared(calibration, "calibration"),
        }
        if series is not None:
            if not isinstance(series, str):
                raise InputError(f'series is {series!r}. Give the name of one column, such as "time".')
            roles["controls"].setdefault(checks.names(series, "series")[0], None)
        self.outputs = tuple(declared(outputs, "outputs"))
        _check_roles(roles, self.outputs)
        _check_sources(runs, simulator, discrepancy, emulator)
        run_table = None if runs is None else read_table(runs, "runs")
        measured_table = None if measurements is None else read_table(measurements, "measurements")
        self._arguments: dict[str, Any] = {
            **roles,
            "outputs": self.outputs,
            "runs": run_table,
            "simulator": simulator,
            "measurements": measured_table,
            "noise_sd": noise_sd,
            "noise_covariance": noise_covariance,
            "discrepancy": discrepancy,
            "emulator": emulator,
            "constraints": _listed(constraints),
            "series": series,
        }

        self.controls, self.design, self.calibration = (tuple(role) for role in roles.values())
        self.runs: pd.DataFrame | None = None
        self.measurements: pd.DataFrame | None = None
        self._series = series
        self._findings: list[Finding] = []
        if run_table is not None:
            self.runs, self._findings = data.clean_runs(run_table, self._inputs, self.outputs, series)
        if measured_table is not None:
            extra = [name for name in noise_columns(noise_sd, self.outputs) if name not in self._sites]
            self.measurements, dropped = data.clean_measurements(
                measured_table, self._sites, self.outputs, extra, series
            )
            self._findings += dropped
        self._noise = resolve_noise(
            noise_sd, noise_covariance, self.outputs, measured_table, self.measurements
        )
        self._variables = {
            name: make_variable(name, given, role, _span(name, self.runs, self.measurements))
            for role, variables in roles.items()
            for name, given in variables.items()
        }
        self._constraints: tuple[Linear, ...] = self._arguments["constraints"]
        self._check_references()
        self._emulator = emulator or Emulator()
        self._discrepancy = discrepancy if isinstance(discrepancy, Discrepancy) else Discrepancy()
        self._biased = self.measurements is not None if discrepancy is None else bool(discrepancy)

        self._input_scaling = Scaling.to_unit_cube([self._scaled_span(v) for v in self._variables.values()])
        self._simulator: ArrayFunction | None = None
        simulated = self._probe(simulator) if self.runs is None else self.runs[list(self.outputs)].to_numpy()
        measured = None if self.measurements is None else self.measurements[list(self.outputs)].to_numpy()
        self._output_scaling = Scaling.to_standard(simulated, measured)

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some arguments changed, such as `measurements=None`."""
        checks.require_known(changes, list(self._arguments), "replace", "an argument of Problem")
        return Problem(**{**self._arguments, **changes})

    def __repr__(self) -> str:
        roles = {"controls": self.controls, "calibration": self.calibration, "design": self.design}
        parts = [
            f"{role}={list(names)}" for role, names in {**roles, "outputs": self.outputs}.items() if names
        ]
        parts.append("a function" if self.runs is None else f"{len(self.runs):,} rows of runs")
        parts.append(f"{0 if self.measurements is None else len(self.measurements):,} measurements")
        return f"Problem({', '.join(parts)})"

    @property
    def _sites(self) -> tuple[str, ...]:
        """The inputs that a measurement has. A *site* is one setting of them."""
        return self.controls + self.design

    @property
    def _inputs(self) -> tuple[str, ...]:
        return self._sites + self.calibration

    def _select(self, names: Sequence[str]) -> list[Variable]:
        return [self._variables[name] for name in names]

    def _scaled_span(self, variable: Variable) -> tuple[float, float]:
        """The stretch that maps to [0, 1]: that of the runs, since the emulator's priors refer to it."""
        span = _span(variable.name, self.runs)
        return span if span is not None and span[0] < span[1] else (variable.low, variable.high)

    def _check_references(self) -> None:
        for constraint in self._constraints:
            if not isinstance(constraint, Linear):
                raise InputError(f"constraints holds {constraint!r}. Give Linear(weights, low=, high=).")
            checks.require_known(constraint.weights, self.design, "A constraint", "a design variable")
        for variable in self._variables.values():
            if variable.varying is not None:
                what = f'Varying for "{variable.name}"'
                checks.require_known(variable.varying.over, self._sites, what, "a control or design variable")

    def _sample(self, names: Sequence[str]) -> Tensor:
        """A fixed space-filling sample of the named inputs' priors, in physical units."""
        return spread_over(self._select(names), _PROBE_POINTS, torch.device("cpu"))

    def _probe(self, simulator: Any) -> np.ndarray:
        """Learn how to call the simulator, and return its outputs over the inputs' priors."""
        sample = self._input_scaling.scale(self._sample(self._inputs))
        over_time = self._series is not None
        self._simulator = ArrayFunction.probe(
            simulator, self._inputs, self.outputs, self._input_scaling, sample, "The simulator", over_time
        )
        with torch.no_grad():
            values = self._simulator(sample)
        failed = ~values.isfinite().all(-1)
        if failed.all():
            raise InputError("The simulator gives NaN or infinity all over its inputs' ranges. Check them.")
        if failed.any():
            where = self._input_scaling.unscale(sample[failed][0]).tolist()
            example = ", ".join(
                f"{name}={value:.4g}" for name, value in zip(self._inputs, where, strict=True)
            )
            message = (
                f"The simulator gives NaN or infinity at {int(failed.sum())} of {len(sample)} trial points, "
                f"such as {example}. Such settings are treated as impossible. If they are not, mend the "
                "simulator; if they are, narrow the ranges."
            )
            self._findings.append(Finding("simulator-failed", message))
        return values[~failed].numpy()


def _listed(constraints: Any) -> tuple[Any, ...]:
    if constraints is None:
        return ()
    return tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)


def _span(name: str, *frames: pd.DataFrame | None) -> tuple[float, float] | None:
    columns = [frame[name] for frame in frames if frame is not None and name in frame]
    if not columns:
        return None
    return float(min(column.min() for column in columns)), float(max(column.max() for column in columns))


def _check_roles(roles: Mapping[str, Mapping[str, Any]], outputs: Sequence[str]) -> None:
    if not outputs:
        raise InputError("outputs is empty. Name at least one output.")
    if not any(roles.values()):
        raise InputError("The problem has no inputs. Name them in controls, calibration or design.")
    limits.require_within("input variables", sum(map(len, roles.values())), limits.MAX_VARIABLES)
    limits.require_within("outputs", len(outputs), limits.MAX_OUTPUTS)
    seen: dict[str, str] = {}
    for role, names in [*roles.items(), ("outputs", outputs)]:
        for name in names:
            if name in seen:
                raise InputError(f'"{name}" is in both {seen[name]} and {role}. Give each name one role.')
            seen[name] = role


def _check_sources(runs: Any, simulator: Any, discrepancy: Any, emulator: Any) -> None:
    if (runs is None) == (simulator is None):
        count = "neither" if runs is None else "both"
        raise InputError(f"Give runs (a table) or simulator (a cheap function). The problem has {count}.")
    if not isinstance(discrepancy, bool | np.bool_ | Discrepancy | None):
        raise InputError(f"discrepancy is {discrepancy!r}. Give True, False or Discrepancy(...).")
    if not isinstance(emulator, Emulator | None):
        raise InputError(f"emulator is {emulator!r}. Give Emulator(...), or leave it out.")
    if emulator is not None and runs is None:
        raise InputError(
            "emulator is set, but a simulator function is called directly. Give runs, or drop it."
        )
