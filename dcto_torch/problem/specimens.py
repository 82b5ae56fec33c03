"""How single parts differ: by the group that they belong to, and by the scatter of what is built."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch.distributions import Distribution

from dcto_torch.errors import InputError
from dcto_torch.problem import checks, priors
from dcto_torch.problem.scipy_priors import as_torch
from dcto_torch.problem.variables import Variable


@dataclass(frozen=True)
class Nesting:
    """The measured groups of nested `levels`, from the outermost in.

    By level, `paths` holds each member's labels at every level down to its own. A label that repeats in two
    outer groups is so two members.
    """

    levels: tuple[str, ...]
    paths: tuple[tuple[tuple[str, ...], ...], ...]

    @classmethod
    def of(cls, levels: tuple[str, ...], measurements: pd.DataFrame | None) -> "Nesting":
        rows = (
            set() if measurements is None else set(zip(*(measurements[each] for each in levels), strict=True))
        )
        ordered = sorted(rows, key=lambda path: list(map(_natural_key, path)))
        return cls(
            levels, tuple(tuple(dict.fromkeys(p[: n + 1] for p in ordered)) for n in range(len(levels)))
        )

    @cached_property
    def names(self) -> list[tuple[str, ...]]:
        """The names of each level's members in a summary."""
        return [tuple(map(", ".join, paths)) for paths in self.paths]

    @cached_property
    def labels(self) -> list[list[str]]:
        """The labels that occur in each level's own column."""
        return [in_natural_order(path[-1] for path in paths) for paths in self.paths]

    def label(self, what: str, of: str, level: str) -> str:
        """Returns the label of a level's row in the summary. A single level is not named."""
        return f"{what}[{of}, {level}]" if len(self.levels) > 1 else f"{what}[{of}]"

    def ancestors(self, depth: int) -> np.ndarray:
        """Returns the places of a level's members and of their outer groups, `members x (depth + 1)`."""
        rows = [self._places_of(path) for path in self.paths[depth]]
        return np.array(rows, dtype=np.int64).reshape(len(rows), depth + 1)

    def places(self, table: pd.DataFrame) -> np.ndarray:
        """Returns each row's place among the members, `rows x levels`.

        It is -1 from the level on at which the row's group is new.

        A missing outer label is taken from the measured group that the row's other labels name.
        """
        columns = [table[each].fillna("") if each in table else [""] * len(table) for each in self.levels]
        rows = list(zip(*columns, strict=True)) if columns else [()] * len(table)
        found = {path: self._places_of(self._completed(path)) for path in set(rows)}
        return np.array([found[path] for path in rows], dtype=np.int64).reshape(len(table), len(self.levels))

    def _completed(self, path: tuple[str, ...]) -> tuple[str, ...]:
        for depth in reversed(range(len(path))):
            if not path[depth] or all(given := path[: depth + 1]):
                continue
            fits = [p for p in self.paths[depth] if all(a in ("", b) for a, b in zip(given, p, strict=True))]
            if len(fits) > 1:
                outer = next(self.levels[j] for j in range(depth) if fits[0][j] != fits[1][j])
                raise InputError(
                    f'The {self.levels[depth]} "{path[depth]}" was measured in more than one {outer}. Say in '
                    f'the column "{outer}" which is meant.'
                )
            if fits:
                return fits[0] + path[depth + 1 :]
        return path

    def _places_of(self, path: tuple[str, ...]) -> list[int]:
        return [self._index.get(path[: depth + 1], -1) for depth in range(len(path))]

    @cached_property
    def _index(self) -> dict[tuple[str, ...], int]:
        return {path: place for paths in self.paths for place, path in enumerate(paths)}


def checked_levels(group: Any, taken: Iterable[str]) -> tuple[str, ...]:
    """Returns the columns that `group=` names. The `taken` names have other roles."""
    if group is None:
        return ()
    levels = (group,) if isinstance(group, str) else tuple(group) if isinstance(group, list | tuple) else ()
    if not levels or not all(isinstance(each, str) and each.strip() for each in levels):
        raise InputError(
            f'group is {group!r}. Give the name of a column, such as "specimen", or a list of nested ones '
            'with the outer first, such as ["laboratory", "specimen"].'
        )
    for name in set(levels) & set(taken):
        raise InputError(
            f'"{name}" is the group, and has another role too. The simulator never sees a group: give each '
            "name one role."
        )
    if len(set(levels)) < len(levels):
        raise InputError(f'group names "{max(levels, key=levels.count)}" twice. Name each level once.')
    return levels


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Returns each name once, with "2" before "10"."""
    return sorted(set(names), key=_natural_key)


def _natural_key(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), name), name


def scatter_errors(given: Any, design: Mapping[str, Variable]) -> dict[str, priors.Prior]:
    """Returns the distribution of what is built less what was meant, by design variable."""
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
