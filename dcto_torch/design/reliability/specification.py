"""Checks and holds what was asked of a reliability: the limits, and what each input is in service."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.special import ndtr

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.problem.forms import Choice, Joint
from dcto_torch.problem.goals import Goal, Limit, listed_goals, refuse_contradiction
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable, declared, make_variable
from dcto_torch.tables import read_table


class Law(NamedTuple):
    """The distribution of some inputs, as a map from a standard normal for each, `parts x names`."""

    names: tuple[str, ...]
    of_normals: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class ReliabilitySpecification:
    """Holds the (quantity, limit) pairs, and the `inputs` by name as they were stated.

    A limit's own `at` is a dict of lists, for some of the controls.
    """

    limits: list[tuple[str, Limit]]
    inputs: Mapping[str, Any]

    @classmethod
    def checked(cls, spec: Specification, limits: Any, inputs: Any) -> "ReliabilitySpecification":
        """Refuses what cannot be judged, before any time is spent on a calibration."""
        if not isinstance(limits, Mapping) or not limits:
            raise InputError(
                f'limits must be a dict of output to limit, such as {{"{spec.outputs[0]}": Below(1)}}.'
            )
        if not isinstance(inputs, Mapping | None):
            raise InputError(
                'inputs must be a dict of name to a number or a distribution, such as {"load": 2.5}.'
            )
        known = (*spec.outputs, *spec.derived, *spec.design)
        pairs = [(name, _limit(spec, name, each)) for name, each in listed_goals(limits, known, "limits")]
        for name, limit in pairs:
            refuse_contradiction(name, [each for own, each in pairs if own == name and each.at == limit.at])
        stated = declared(inputs, "inputs")
        for name in (name for name in stated if name in spec.calibration):
            raise InputError(
                f'inputs names "{name}", which is a calibration parameter, so its posterior is used. If it '
                "differs from part to part, state it as a control or as PerGroup."
            )
        checks.require_known(stated, spec.sites, "inputs", "a control or a design variable")
        asked = cls(pairs, {name: _plain(each) for name, each in stated.items()})
        asked.laws(spec)
        return asked

    def laws(self, spec: Specification) -> list[float | Law | None]:
        """Returns for each site its one value, its distribution, or None if the settings give it."""
        return [self._law(spec, spec.variables[name]) for name in spec.sites]

    def _law(self, spec: Specification, variable: Variable) -> float | Law | None:
        name = variable.name
        if (given := self.inputs.get(name)) is None:
            return self._unstated(spec, variable)
        if isinstance(given, Joint):
            return _correlated(given)
        if isinstance(given, Choice):
            given = Choice([_number(spec, name, each) for each in given.values])
        elif isinstance(given, str) or variable.categories is not None:
            given = _number(spec, name, given)
        own = make_variable(name, given, "controls", None)
        if variable.is_held and (own.low, own.high) != (variable.low, variable.high):
            raise InputError(
                f'inputs varies "{name}", which the problem holds at {variable.low:g}. Give it a range there.'
            )
        if own.low <= 0 and not spec.scale_of(name).is_linear:
            raise InputError(
                f'inputs lets "{name}" reach {own.low:g}, but the problem has it on a log scale.'
            )
        return own.low if own.low == own.high else Law((name,), partial(_of_normals, own))

    def _unstated(self, spec: Specification, variable: Variable) -> float | Law | None:
        name = variable.name
        if variable.is_held:
            return variable.low
        if name in spec.controls and variable.distribution is not None:
            return Law((name,), partial(_of_normals, variable))
        if name in spec.spanned or all(name in (limit.at or ()) for _, limit in self.limits):
            return None
        role, example = (
            "control" if name in spec.controls else "design variable",
            (variable.categories or [variable.high])[0],
        )
        raise InputError(
            f'The {role} "{name}" has no value and no distribution, so its chance of failure is not defined. '
            f"Give one, as in inputs={{{name!r}: {example!r}}}."
        )


def _limit(spec: Specification, name: str, goal: Goal) -> Limit:
    if not isinstance(goal, Limit):
        raise InputError(
            f'limits gives "{name}" a {type(goal).__name__}. A limit is Below(value) or Above(value).'
        )
    if goal.share is not None:
        raise InputError(f'The limit on "{name}" has a share, which is what reliability finds. Leave it out.')
    if name in spec.reading.categories:
        raise InputError(f'limits names "{name}", which is a category and so has no number to limit.')
    if goal.at is None:
        return goal
    return replace(
        goal,
        at=spec.reading.named(
            spec.reading.some(read_table(goal.at, f'The at of "{name}"'), spec.controls)
        ).to_dict("list"),
    )


def _plain(given: Any) -> Any:
    return given.isoformat() if isinstance(given, datetime.date) else given


def _number(spec: Specification, name: str, value: Any) -> float:
    """Reads one value as a table's cell is read, so that it may be a category or a date."""
    return float(spec.reading.complete(read_table({name: [value]}, "inputs"), [name]).iloc[0, 0])


def _of_normals(variable: Variable, normals: Tensor) -> Tensor:
    return (
        variable.prior.of_normals(normals)
        if variable.levels is None
        else variable.from_fraction(ndtr(normals))
    )


def _correlated(joint: Joint) -> Law:
    if not isinstance(prior := joint.prior, MultivariateNormal):
        raise InputError(
            f"inputs gives {joint.names} a {type(prior).__name__}. Inputs that go together take a "
            "MultivariateNormal."
        )
    return Law(joint.names, lambda normals: prior.mean.to(normals) + normals @ prior.scale_tril.to(normals).T)
