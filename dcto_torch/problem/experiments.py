"""Several experiments: one prior for each constant, whichever of the problems name it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import torch

from dcto_torch.digits import span
from dcto_torch.errors import InputError
from dcto_torch.problem import priors
from dcto_torch.problem.forms import Joint, Log, PerGroup, Truncated, Varying
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify
from dcto_torch.problem.variables import Variable, make_variable
from dcto_torch.problem.warps import LINEAR, LOG

# Two priors are the same if these quantiles agree to the precision of float32, in which torch holds a number.
_SHARES, _PRECISION = (0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999), 1e-5


class RunSpan(NamedTuple):
    """A range whose lower end is that of some runs, so that the user did not choose its decades."""

    low: float
    high: float


def with_shared_priors(specs: Mapping[str, Specification]) -> dict[str, Specification]:
    """States each problem again, with the one prior that each of its constants has in them all."""
    changes: dict[str, dict[str, Any]] = {name: {} for name in specs}
    for constant in dict.fromkeys(name for spec in specs.values() for name in spec.calibration):
        users = {name: spec for name, spec in specs.items() if constant in spec.calibration}
        for name, stated in _shared(constant, users).items() if len(users) > 1 else ():
            if stated is not specs[name].arguments["calibration"][constant]:
                changes[name][constant] = stated
    return {
        name: respecify(spec, calibration=spec.arguments["calibration"] | changes[name])
        if changes[name]
        else spec
        for name, spec in specs.items()
    }


def with_lenders(specs: Mapping[str, Specification]) -> dict[str, Specification]:
    """Lets a problem with no measurements borrow the bias that the others show."""
    has_lenders = any(spec.lending for spec in specs.values())
    return {
        name: replace(spec, has_lenders=has_lenders and spec.measurements is None)
        for name, spec in specs.items()
    }


def constants_of(specs: Mapping[str, Specification]) -> Specification:
    """Returns the constants of problems that share their priors, as a problem that has nothing else."""
    stated, variables = {}, dict[str, Variable]()
    for spec in specs.values():
        for variable in spec.select(spec.calibration):
            if variable.name not in variables or variable.joint is not None:
                stated[variable.name] = spec.arguments["calibration"][variable.name]
                variables[variable.name] = replace(variable, per_group=None)
    ties = [
        each
        for spec in specs.values()
        for each in spec.constraints
        if set(each.weights) <= set(spec.calibration)
    ]
    first = next(iter(specs.values()))
    return replace(
        first,
        arguments=dict.fromkeys(first.arguments) | {"controls": {}, "design": {}, "calibration": stated},
        calibration=tuple(variables),
        variables=variables,
        constraints=tuple(each for place, each in enumerate(ties) if each not in ties[:place]),
        input_scaling=Scaling.to_unit_cube(
            [(v.low, v.high) for v in variables.values()],
            [LOG if v.is_log else LINEAR for v in variables.values()],
        ),
        **dict.fromkeys(("controls", "design", "outputs", "noise", "biases", "findings"), ()),  # type: ignore[arg-type]
        **dict.fromkeys(("series", "runs", "measurements", "simulator", "expensive", "model")),  # type: ignore[arg-type]
    )


def _shared(constant: str, users: Mapping[str, Specification]) -> dict[str, Any]:
    """Returns how each problem must state the constant."""
    given = {name: spec.arguments["calibration"][constant] for name, spec in users.items()}
    variables = {name: spec.variables[constant] for name, spec in users.items()}
    bare = {
        name: each.prior if isinstance(each, PerGroup | Varying) else each for name, each in given.items()
    }
    stating = sorted(
        (name for name in users if bare[name] is not None), key=lambda name: not variables[name].joint
    )
    for a, b in combinations(users, 2):
        _require_same_kind(constant, (a, b), variables[a], variables[b])
        if a in stating and b in stating and not _have_same_prior(variables[a], variables[b]):
            raise InputError(
                f'"{constant}" has one prior in "{a}" and another in "{b}", but it is one constant. State '
                "the same in both. A problem with runs may only list the name, and then takes the other's."
            )
    if stating and isinstance(bare[stating[0]], Joint):
        # One member of a joint prior cannot be stated, or cut off, without the others.
        return given
    prior = _within_runs(constant, bare[stating[0]] if stating else None, variables, stating)
    spread = next(
        (v.per_group.spread for v in variables.values() if v.per_group and v.per_group.spread is not None),
        None,
    )

    def restated(name: str) -> Any:
        own = bare[name] if name in stating and prior is bare[stating[0]] else prior
        if isinstance(given[name], PerGroup):
            return PerGroup(own, spread)
        return replace(given[name], prior=own) if isinstance(given[name], Varying) else own

    return {name: restated(name) for name in users}


def _within_runs(constant: str, prior: Any, variables: Mapping[str, Variable], stating: list[str]) -> Any:
    """Returns the `prior`, cut to the runs of the problems that only list the name."""
    ranges = {name: v.bounds for name, v in variables.items() if name not in stating[1:]}
    lowest, highest = (
        max(ranges, key=lambda name: ranges[name][0]),
        min(ranges, key=lambda name: ranges[name][1]),
    )
    low, high = ranges[lowest][0], ranges[highest][1]
    if low > high or (low == high and (low, high) not in ranges.values()):
        raise _no_overlap(constant, highest, lowest, variables, stating)
    if not stating:
        return RunSpan(low, high)
    variable = variables[stating[0]]
    if (low, high) == variable.bounds or variable.periodic is not None:
        return prior
    if variable.distribution is None or low == high:
        plain = RunSpan(low, high) if low > variable.low else (low, high)
        return Log(low, high) if variable.is_log else plain
    try:
        priors.from_distribution(variable.distribution, (low, high))
    except InputError:
        other = next(name for name in (lowest, highest) if name not in stating)
        raise _no_overlap(constant, stating[0], other, variables, stating) from None
    return Truncated(prior, low, high)


def _no_overlap(
    constant: str, a: str, b: str, variables: Mapping[str, Variable], stating: list[str]
) -> InputError:
    sources = {name: "by the prior" if name in stating else "in the runs" for name in (a, b)}
    first, second = (f'{span(variables[n].low, variables[n].high)} {sources[n]} of "{n}"' for n in (a, b))
    return InputError(
        f'The ranges of "{constant}" do not overlap: it is {first}, and {second}. Check its units, make runs '
        "that cover it, or rename one if they are different constants."
    )


def _require_same_kind(constant: str, names: tuple[str, str], a: Variable, b: Variable) -> None:
    spreads = [v.per_group.spread for v in (a, b) if v.per_group and v.per_group.spread is not None]
    forms = {v.varying and (v.varying.over, v.varying.lengthscale) for v in (a, b)}
    if len(forms) > 1:
        fault = "is Varying, but not in the same way"
    elif len(spreads) == 2 and not _have_same_spread(constant, *spreads):
        fault = "is PerGroup, but not with the same spread"
    else:
        return
    raise InputError(
        f'"{constant}" {fault} in "{names[0]}" and in "{names[1]}". It is one constant: state it alike.'
    )


def _have_same_spread(constant: str, a: Any, b: Any) -> bool:
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return all(_have_same_spread(constant, a[level], b[level]) for level in a.keys() & b.keys())
    if isinstance(a, Mapping | None) or isinstance(b, Mapping | None):
        return a is b
    return _have_same_prior(*(make_variable(constant, each, "calibration", None) for each in (a, b)))


def _have_same_prior(a: Variable, b: Variable) -> bool:
    if a.joint is not None and b.joint is not None:
        if a.joint.names != b.joint.names:
            return False
        first, second = (priors.fixed_sample(v.prior, len(_SHARES)) for v in (a.joint, b.joint))
    else:
        first, second = (
            v.prior.quantiles(torch.tensor(_SHARES, dtype=torch.float64, device="cpu")) for v in (a, b)
        )
    return all(
        math.isclose(x, y, rel_tol=_PRECISION, abs_tol=0 if a.is_log else _PRECISION * (a.high - a.low))
        for x, y in zip(first.flatten().tolist(), second.flatten().tolist(), strict=True)
    )
