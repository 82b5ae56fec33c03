"""Checks that the arguments of a `Problem` go together."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.curve import Curve
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.expensive import FEWEST_RUNS, Expensive
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.fitted_model import is_botorch_model
from dcto_torch.problem.forms import Linear
from dcto_torch.problem.options import Emulator
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable
from dcto_torch.simulation.external import External


def check_roles(roles: Mapping[str, Mapping[str, Any]], outputs: Sequence[str]) -> None:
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


def check_sources(runs: Any, simulator: Any, emulator: Any) -> None:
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
    if isinstance(simulator, Expensive):
        return
    if (runs is None) == (simulator is None):
        count = "neither" if runs is None else "both"
        raise InputError(f"Give runs (a table) or simulator (a cheap function). The problem has {count}.")
    if emulator is not None and runs is None:
        raise InputError(
            "emulator is set, but a simulator function is called directly. Give runs, or drop it."
        )


def require_ranges(roles: Mapping[str, Mapping[str, Any]]) -> None:
    for role, named in roles.items():
        for name in (name for name, stated in named.items() if getattr(stated, "prior", stated) is None):
            raise InputError(
                f'"{name}" has no range, which a fitted model as the emulator needs. Write '
                f'{role}={{"{name}": (low, high)}}.'
            )


def check_references(
    variables: Mapping[str, Variable], constraints: Sequence[Any], roles: Mapping[str, Mapping[str, Any]]
) -> None:
    design, calibration, sites = (
        list(roles["design"]),
        list(roles["calibration"]),
        [*roles["controls"], *roles["design"]],
    )
    for constraint in listed_constraints(
        constraints,
        {n: variables[n] for n in design + calibration},
        "a design variable or a calibration parameter",
    ):
        names = set(constraint.weights)
        if names & set(design) and names & set(calibration):
            raise InputError(
                "A constraint is between a design variable and a calibration parameter, whose value is not "
                "known. Make their sum an output, and give it Below or Above."
            )
    for variable in variables.values():
        if variable.varying is not None:
            what = f'Varying for "{variable.name}"'
            checks.require_known(variable.varying.over, sites, what, "a control or design variable")
            _refuse_categories(variables, variable.varying.over, what)


def as_listed(constraints: Any) -> tuple[Any, ...]:
    if constraints is None:
        return ()
    return tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)


def listed_constraints(constraints: Any, variables: Mapping[str, Variable], kind: str) -> tuple[Linear, ...]:
    """Checks that each constraint is between some of the `variables`. `kind` says what one of those is."""
    for constraint in (listed := as_listed(constraints)):
        if not isinstance(constraint, Linear):
            raise InputError(f"constraints holds {constraint!r}. Give Linear(weights, low=, high=).")
        checks.require_known(constraint.weights, list(variables), "A constraint", kind)
        _refuse_categories(variables, constraint.weights, "A constraint")
    return listed


def _refuse_categories(variables: Mapping[str, Variable], names: Any, what: str) -> None:
    for name in (name for name in names if variables[name].categories is not None):
        raise InputError(f'{what} names "{name}", which is a category and so has no number. Leave it out.')


def check_pairs(given: Mapping[str, Any]) -> None:
    """Refuses the pairs of arguments that can be told to clash before any table is read."""
    simulator = (
        given["simulator"].function if isinstance(given["simulator"], Expensive) else given["simulator"]
    )
    if isinstance(simulator, Curve) and given["series"] is None:
        raise InputError('simulator is a Curve, which needs series=: the name of its times, such as "time".')
    if given["series"] is not None and given["series"] in checks.names(given["field"] or [], "field"):
        raise InputError(f'"{given["series"]}" is in both series and field. Leave it out of field.')
    if given["transform"] and is_botorch_model(given["emulator"]):
        raise InputError(
            "transform cannot go with a fitted model as the emulator, which is Gaussian in physical units. "
            "Fit the model to the transformed output and make that the problem's output, or give runs."
        )


def check_field(
    field: Sequence[str], roles: Mapping[str, Mapping[str, Any]], categories: Collection[str]
) -> None:
    for name in field:
        if name in categories or checks.held_value(name, roles["controls"][name]) is not None:
            raise InputError(f'"{name}" is in field, so it is a coordinate. Give it a range, or none.')
    if len(field) > limits.MAX_COORDINATES:
        raise InputError(
            f"field has {len(field)} coordinates, and can have {limits.MAX_COORDINATES}. A time goes in "
            "series."
        )


def checked_fidelity(given: Mapping[str, Any], taken: Collection[str]) -> Fidelity | None:
    if (fidelity := given["fidelity"]) is None:
        return None
    if not isinstance(fidelity, Fidelity):
        raise InputError(f'fidelity is {fidelity!r}. Give Fidelity("mesh", {{"coarse": 1, "fine": 100}}).')
    if fidelity.column in taken:
        raise InputError(
            f'"{fidelity.column}" is the fidelity, and has another role too. Give it only that one.'
        )
    if given["runs"] is None and not isinstance(given["simulator"], Expensive):
        raise InputError(
            "fidelity is for runs, or for an Expensive simulator. Give one of those, or drop it."
        )
    return fidelity


def check_levels(spec: Specification) -> None:
    if (fidelity := spec.fidelity) is None:
        return
    if spec.is_stochastic or spec.emulator.stochastic:
        raise InputError(
            "fidelity cannot go with a random simulator, whose runs differ at one setting and level. If they "
            "differ only by Monte Carlo error, give Emulator(stochastic=False)."
        )
    best = fidelity.levels[-1]
    if spec.expensive is not None:
        if (
            spec.runs is None
            and spec.expensive.budget < fidelity.prices[-1] + FEWEST_RUNS * fidelity.prices[0]
        ):
            raise InputError(
                f'The budget is {spec.expensive.budget:,}, which does not pay for a run at "{best}" and '
                f'{FEWEST_RUNS} at "{fidelity.levels[0]}". With fidelity, a budget counts the costs.'
            )
        return
    assert spec.runs is not None
    for name in spec.outputs:
        runs = spec.runs.dropna(subset=name).drop_duplicates(list(spec.run_columns))[fidelity.column]
        if runs.max() < len(fidelity.levels) - 1:
            raise InputError(
                f'There are no runs of "{name}" at "{best}", the best level of "{fidelity.column}", which is '
                "the one that is predicted. Add some, or take that level out of the costs."
            )
        if runs.value_counts().max() < FEWEST_RUNS - 1:
            raise InputError(
                f'No level of "{fidelity.column}" has {FEWEST_RUNS - 1} runs of "{name}". Add some.'
            )


def takes_curves(simulator: Any) -> bool:
    """True if it is known to give a whole series from one value of each control."""
    return isinstance(simulator.function if isinstance(simulator, Expensive) else simulator, Curve | External)


def check_signals(given: Mapping[str, Any], names: Sequence[str], taken: Sequence[str]) -> None:
    if given["series"] is None or given["measurements"] is None:
        raise InputError(
            "signals are columns of the measurements that change along a series. Give measurements= "
            "and series=."
        )
    if given["simulator"] is not None and not isinstance(given["simulator"], Curve | Expensive):
        raise InputError(
            "signals drive a simulator along a whole record. Give simulator=Curve(function). If the output "
            "depends only on their present values, list them as controls."
        )
    for name in set(names) & set(taken):
        raise InputError(f'"{name}" is in signals, and has another role too. Give each name one role.')


def check_noise(spec: Specification) -> None:
    _refuse_categories(spec.variables, spec.site_errors, "noise_sd")
    if spec.is_stochastic and spec.axes and spec.levels:
        raise InputError(
            "group cannot go with a random simulator of series or fields, since each group would be a run of "
            "its own. "
            "State each as a problem, and give calibrate a dict of them. If the runs differ only by Monte "
            "Carlo error, give Emulator(stochastic=False)."
        )
    for output, noise in zip(spec.outputs, spec.noise, strict=True):
        if noise.covariance is not None and (noise.stated is not None or not spec.has_gaussian_noise):
            other = "noise=" if spec.censoring is None else "censored cells"
            other = (
                "errors in settings"
                if spec.site_errors
                else "a random simulator"
                if spec.is_stochastic
                else other
            )
            raise InputError(
                f"noise_covariance cannot go with {other}, whose errors are independent. Drop one."
            )
        if noise.is_relative and not spec.scale_of(output).is_linear:
            raise InputError(
                f'"{output}" has both a transform and relative noise. On a log scale a plain sd is already '
                "relative. Drop one."
            )


def check_groups(spec: Specification) -> None:
    if spec.group is None:
        if spec.per_group or any(form.options.group is not None for form in spec.biases):
            what = f'"{spec.per_group[0]}" is PerGroup' if spec.per_group else "Discrepancy has a group size"
            raise InputError(
                f'{what}, but the problem has no group. Name its column, as in group="specimen".'
            )
        return
    _check_nesting(spec)
    if not spec.groups_differ:
        return
    if spec.is_robust:
        raise InputError(
            'group cannot go with discrepancy="robust", which weighs its three models with the shared bias '
            "integrated out. Groups are independent only when that bias is given. Give discrepancy=True."
        )
    for name in (name for tie in spec.ties for name in tie.names if name in spec.per_group):
        raise InputError(
            f'A constraint cannot go with PerGroup: groups are normal about the median of "{name}", so some '
            "would break it. State the problem in constants that need no constraint."
        )
    for covariance in (noise.covariance for noise in spec.noise if noise.covariance is not None):
        assert spec.measurements is not None
        groups = spec.nesting.places(spec.measurements)[:, -1]
        if len(linked := np.argwhere((covariance != 0) & (groups[:, None] != groups))):
            raise InputError(
                f"noise_covariance links {list_rows(spec.measurements.index[linked[0]])} of the "
                f"measurements, but the errors of one {spec.group} must be independent of the next one's. "
                "Set such entries to 0, and make what several have in common an outer level of group."
            )


def _check_nesting(spec: Specification) -> None:
    for variable in spec.select(spec.per_group):
        if variable.per_group is not None and isinstance(spread := variable.per_group.spread, Mapping):
            checks.require_known(spread, spec.levels, f'The spread of "{variable.name}"', "a level of group")
            if all(spread.get(level) == 0 for level in spec.levels):
                raise InputError(f'The spread of "{variable.name}" is 0 at every level. Drop its PerGroup.')
    paths, labels = spec.nesting.paths, spec.nesting.labels
    for depth, (outer, inner) in enumerate(pairwise(spec.levels)):
        if 1 < len(labels[depth + 1]) < len(paths[depth + 1]) == len(paths[depth]):
            raise InputError(
                f"Each {outer} has one {inner}, and several have the same. group lists the outer level "
                f'first: put "{inner}" before "{outer}".'
            )


def check_expensive(spec: Specification) -> None:
    if spec.expensive is None:
        return
    if spec.fidelity is None:
        limits.require_within("runs", spec.expensive.budget, limits.MAX_RUNS)
    if spec.fidelity is None and spec.runs is None and spec.expensive.budget < FEWEST_RUNS:
        raise InputError(
            f"The budget is {spec.expensive.budget}, and an emulator needs at least {FEWEST_RUNS} runs. Aim "
            "for thirty for each input."
        )
    if not any(variable.low < variable.high for variable in spec.select(spec.run_inputs)):
        raise InputError(
            "Every input is held at one value, so there are no runs to choose. Give one a range."
        )
