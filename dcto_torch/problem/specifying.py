"""From the arguments of `Problem` to a `Specification`: read the tables, check it all, and fix the scales."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.problem import checks, data
from dcto_torch.problem.fitted_model import FittedModel, is_botorch_model
from dcto_torch.problem.function import ArrayFunction
from dcto_torch.problem.noise import noise_columns, resolve_noise
from dcto_torch.problem.options import Discrepancy, Emulator
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import PROBE_POINTS, Specification
from dcto_torch.problem.spread import spread_of
from dcto_torch.problem.variables import Linear, Variable, declared, make_variable, spread_over
from dcto_torch.tables import read_table

Options = TypeVar("Options", Emulator, Discrepancy)

ROLES = ("controls", "design", "calibration")


def specify(given: Mapping[str, Any]) -> Specification:
    """`given` has every argument of `Problem`."""
    roles, series = _roles(given), given["series"]
    outputs = tuple(declared(given["outputs"], "outputs"))
    _check_roles(roles, outputs)
    discrepancy, emulator, constraints = (
        given["discrepancy"],
        given["emulator"],
        _listed(given["constraints"]),
    )
    _check_sources(given["runs"], given["simulator"], discrepancy, emulator)
    tables = {
        role: None if given[role] is None else read_table(given[role], role)
        for role in ("runs", "measurements")
    }
    controls, design, calibration = (tuple(role) for role in roles.values())
    sites = controls + design

    runs, measurements = None, None
    findings: list[Finding] = []
    if tables["runs"] is not None:
        runs, findings = data.clean_runs(tables["runs"], sites + calibration, outputs, series)
    if tables["measurements"] is not None:
        extra = [name for name in noise_columns(given["noise_sd"], outputs) if name not in sites]
        measurements, dropped = data.clean_measurements(tables["measurements"], sites, outputs, extra, series)
        findings += dropped
    noise = resolve_noise(
        given["noise_sd"], given["noise_covariance"], outputs, tables["measurements"], measurements
    )
    if runs is None and given["simulator"] is None:
        _require_ranges(roles)
    variables = {
        name: make_variable(name, stated, role, _span(name, runs, measurements))
        for role, named in roles.items()
        for name, stated in named.items()
    }
    _check_references(variables, constraints, sites, design)
    if isinstance(discrepancy, Discrepancy) and not isinstance(discrepancy.kernel, str) and not sites:
        raise InputError(
            "The discrepancy has a GPyTorch kernel, but there are no controls or design variables for it to "
            "be a function of. Leave the kernel out."
        )

    scaling = Scaling.to_unit_cube([_scaled_span(variable, runs) for variable in variables.values()])
    simulator, model = None, None
    if runs is None:
        physical = spread_over(list(variables.values()), PROBE_POINTS, torch.device("cpu"))
        sample, names = scaling.scale(physical), tuple(variables)
        if given["simulator"] is None:
            model = FittedModel.checked(emulator, names, outputs, physical)
            simulator = ArrayFunction(model.mean, names, outputs, scaling, "torch")
        else:
            simulator = ArrayFunction.probe(
                given["simulator"], names, outputs, scaling, sample, "The simulator", series is not None
            )
        simulated, failures = _survey(simulator, sample)
        findings += failures
    else:
        simulated = runs[list(outputs)].to_numpy()
    measured = [
        np.empty(0) if measurements is None else measurements[name].dropna().to_numpy() for name in outputs
    ]
    return Specification(
        arguments={**given, **roles, **tables, "outputs": outputs, "constraints": constraints},
        controls=controls,
        design=design,
        calibration=calibration,
        outputs=outputs,
        series=series,
        variables=variables,
        constraints=constraints,
        runs=runs,
        measurements=measurements,
        noise=noise,
        emulator=_own_copy(emulator) if isinstance(emulator, Emulator) else Emulator(),
        discrepancy=_own_copy(discrepancy) if isinstance(discrepancy, Discrepancy) else Discrepancy(),
        biased=measurements is not None if discrepancy is None else bool(discrepancy),
        simulator=simulator,
        model=model,
        input_scaling=scaling,
        output_scaling=Scaling.to_standard(simulated, measured, robust=given["simulator"] is not None),
        spreads=tuple(map(spread_of, simulated.T, measured)),
        findings=tuple(findings),
    )


def respecify(spec: Specification, **changes: Any) -> Specification:
    """The problem stated again with some arguments changed."""
    checks.require_known(changes, list(spec.arguments), "replace", "an argument of Problem")
    return specify({**spec.arguments, **changes})


def _roles(given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    roles, series = {role: declared(given[role], role) for role in ROLES}, given["series"]
    if series is not None:
        if not isinstance(series, str):
            raise InputError(f'series is {series!r}. Give the name of one column, such as "time".')
        roles["controls"].setdefault(checks.names(series, "series")[0], None)
    return roles


def _require_ranges(roles: Mapping[str, Mapping[str, Any]]) -> None:
    for role, named in roles.items():
        for name in (name for name, stated in named.items() if stated is None):
            raise InputError(
                f'"{name}" has no range, which a fitted model as the emulator needs. Write '
                f'{role}={{"{name}": (low, high)}}.'
            )


def _scaled_span(variable: Variable, runs: pd.DataFrame | None) -> tuple[float, float]:
    """The stretch that maps to [0, 1]: that of the runs, since the emulator's priors refer to it."""
    span = _span(variable.name, runs)
    return span if span is not None and span[0] < span[1] else (variable.low, variable.high)


def _survey(simulator: ArrayFunction, sample: Tensor) -> tuple[np.ndarray, list[Finding]]:
    """The simulator's finite outputs at a `sample` of the inputs' priors, and a finding if some are not."""
    with torch.no_grad():
        values = simulator(sample)
    failed = ~values.isfinite().all(-1)
    if failed.all():
        raise InputError("The simulator gives NaN or infinity all over its inputs' ranges. Check them.")
    if not failed.any():
        return values.numpy(), []
    where = simulator.scaling.unscale(sample[failed][0]).tolist()
    example = ", ".join(f"{name}={value:.4g}" for name, value in zip(simulator.inputs, where, strict=True))
    message = (
        f"The simulator gives NaN or infinity at {int(failed.sum())} of {len(sample)} trial points, "
        f"such as {example}. Such settings are treated as impossible. If they are not, mend the "
        "simulator; if they are, narrow the ranges."
    )
    return values[~failed].numpy(), [Finding("simulator-failed", message)]


def _check_references(
    variables: Mapping[str, Variable], constraints: Sequence[Any], sites: Sequence[str], design: Sequence[str]
) -> None:
    for constraint in constraints:
        if not isinstance(constraint, Linear):
            raise InputError(f"constraints holds {constraint!r}. Give Linear(weights, low=, high=).")
        checks.require_known(constraint.weights, design, "A constraint", "a design variable")
    for variable in variables.values():
        if variable.varying is not None:
            what = f'Varying for "{variable.name}"'
            checks.require_known(variable.varying.over, sites, what, "a control or design variable")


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
    if not isinstance(discrepancy, bool | np.bool_ | Discrepancy | None):
        if isinstance(discrepancy, Kernel):
            raise InputError("discrepancy is a kernel. Write discrepancy=Discrepancy(kernel=...).")
        raise InputError(f"discrepancy is {discrepancy!r}. Give True, False or Discrepancy(...).")
    if is_botorch_model(simulator):
        raise InputError("simulator is a BoTorch model. Pass it as emulator= instead.")
    if is_botorch_model(emulator):
        if runs is not None or simulator is not None:
            other = "simulator" if runs is None else "runs"
            raise InputError(
                f"emulator is a fitted model, which takes the place of {other}. Give one of the two."
            )
        return
    if not isinstance(emulator, Emulator | None):
        found = f"a {type(emulator).__name__}" if isinstance(emulator, torch.nn.Module) else repr(emulator)
        raise InputError(
            f"emulator is {found}. Give Emulator(...) or a fitted BoTorch model, or leave it out. A GPyTorch "
            "kernel or mean goes in Emulator(kernel=, mean=)."
        )
    if (runs is None) == (simulator is None):
        count = "neither" if runs is None else "both"
        raise InputError(f"Give runs (a table) or simulator (a cheap function). The problem has {count}.")
    if emulator is not None and runs is None:
        raise InputError(
            "emulator is set, but a simulator function is called directly. Give runs, or drop it."
        )


def _own_copy(options: Options) -> Options:
    """A GPyTorch module can be changed in place, which must not reach a problem that is already stated."""
    modules = {
        name: copy.deepcopy(part) for name, part in vars(options).items() if isinstance(part, Kernel | Mean)
    }
    return replace(options, **modules) if modules else options
