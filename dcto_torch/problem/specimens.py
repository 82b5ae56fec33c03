"""How single parts differ: by the group that they belong to, and by the scatter of what is built."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch.distributions import Distribution

from dcto_torch.errors import InputError
from dcto_torch.problem import checks, priors
from dcto_torch.problem.scipy_priors import as_torch
from dcto_torch.problem.variables import Variable


def checked_group(group: Any, variables: Iterable[str], outputs: Iterable[str]) -> str | None:
    if group is None:
        return None
    if not isinstance(group, str) or not group.strip():
        raise InputError(f'group is {group!r}. Give the name of one column, such as "specimen".')
    if group in (*variables, *outputs):
        raise InputError(
            f'"{group}" is the group, and has another role too. The simulator never sees a group: give each '
            "name one role."
        )
    return group


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Each once, with "2" before "10"."""
    return sorted(
        set(names), key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(24), name), name)
    )


def scatter_errors(given: Any, design: Mapping[str, Variable]) -> dict[str, priors.Prior]:
    """By design variable, the distribution of what is built less what was meant."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError('scatter must be a dict of design variable to sd, such as {"width": 0.02}.')
    checks.require_known(given, list(design), "scatter", "a design variable")
    errors = {}
    for name in (name for name in design if name in given):
        what = f'The scatter of "{name}"'
        if design[name].categories is not None:
            raise InputError(
                f'scatter names "{name}", which is a category and so cannot stray. Leave it out.'
            )
        if isinstance(error := as_torch(given[name], what), Distribution):
            priors.require_scalar(error, what)
            errors[name] = priors.from_distribution(error)
        elif (sd := checks.finite(error, what)) < 0:
            raise InputError(f"{what} is {sd:g}. A standard deviation cannot be negative.")
        elif sd > 0:
            errors[name] = priors.normal(0.0, sd)
    return errors
