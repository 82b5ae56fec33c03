"""Holds limits over the whole range of the controls, by the exchange method (Blankenship and Falk 1976).

Find the design, find where its limits are worst, add those settings, and repeat until none is missing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.setting_splines import SettingSpline
from dcto_torch.design.specification import MOST_SETTINGS, DesignSpecification
from dcto_torch.design.worst_settings import Worst, WorstSettings
from dcto_torch.gp.randomness import generator_for
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.goals import describe
from dcto_torch.problem.specification import Specification

Solution = TypeVar("Solution")
Shortfalls = Callable[[Tensor], Tensor] | None
"""As in `Decision`."""

# Each round is a whole search for the design, and what the last one leaves goes into the limit's margin, so
# more would buy little. A rough answer needs one round to find the worst settings and one to use them.
_MOST_ROUNDS, _ROUGH_ROUNDS = 7, 2
# A round cuts the shortfall of a corner or a fixed peak by far more than this, and that of a peak which the
# design moves by four at best. The second gets a spline.
_QUICK = 10
# The designs that a spline is interpolated from, and those of a sweep that add settings in one round. Each of
# the first costs a search of the controls, and each of the second makes every later round slower.
_NODES, _MOST_DESIGNS = 96, 4


@dataclass(frozen=True)
class Exchanged(Generic[Solution]):
    """Holds the `solution`, and the `design_spec` that it is for.

    `worst` has a row for each design and limit.
    """

    design_spec: DesignSpecification
    solution: Solution
    worst: pd.DataFrame


def exchange(
    design_spec: DesignSpecification,
    conditional: Conditional,
    solve: Callable[[DesignSpecification, Shortfalls], tuple[Solution, Tensor]],
    generator: torch.Generator,
    is_rough: bool = False,
) -> Exchanged[Solution]:
    """Calls `solve` with ever more control settings, until no limit is worse between them than at them.

    `solve` gives its solution, and the physical designs in it, `designs x d`. If the worst settings are still
    moving after the last round, it is given their shortfalls to allow for. A search that `is_rough` stops
    after two rounds, which will do for choosing where to run or measure.
    """
    spec, device = conditional.compiled.spec, conditional.compiled.device
    if not spec.controls or not any(spec.varies_in_service(name) for name, _ in design_spec.limits):
        solution, designs = solve(design_spec, None)
        return Exchanged(design_spec, solution, _table(spec, design_spec, designs.new_zeros(0, 0, 0)))
    search = WorstSettings(conditional, design_spec.space(spec, device))
    before = math.inf
    for _ in range(_ROUGH_ROUNDS if is_rough else _MOST_ROUNDS):
        solution, designs = solve(design_spec, None)
        worst = search.at(designs, generator)
        if not worst.missing or clock.expired():
            break
        is_slow, before = _QUICK * (now := float(worst.shortfalls.max())) > before, now
        wider = _widened(design_spec, search, designs, worst, is_slow and not is_rough, generator)
        if len((space := wider.space(spec, device)).at) > MOST_SETTINGS:
            break
        design_spec, search = wider, WorstSettings(conditional, space)
    if worst.missing and not is_rough and not clock.expired():
        solution, designs = solve(design_spec, _shortfalls(search))
        worst = search.at(designs, generator)
    return Exchanged(design_spec, solution, _table(spec, design_spec, worst.settings))


def _widened(
    design_spec: DesignSpecification,
    search: WorstSettings,
    designs: Tensor,
    worst: Worst,
    with_splines: bool,
    generator: torch.Generator,
) -> DesignSpecification:
    """Adds the missing settings of the designs that lack most: as they are, and perhaps on a spline."""
    assert design_spec.found is not None
    space, splines = search.space, {spline.limit: spline for spline in design_spec.splines}
    neediest = worst.shortfalls.amax(-1).argsort(descending=True, stable=True)[:_MOST_DESIGNS].tolist()
    missing = {places: settings for places, settings in worst.missing.items() if places[0] in neediest}
    rows = [design_spec.found.to_numpy(float), *(each.cpu().numpy() for each in missing.values())]
    found = pd.DataFrame(np.concatenate(rows), columns=design_spec.at.columns).drop_duplicates(
        ignore_index=True
    )
    if not with_splines:
        return replace(design_spec, found=found)
    if without_spline := sorted({limit for _, limit in missing} - set(splines)):
        splines |= _first_splines(search, without_spline, generator)
    for (design, limit), settings in missing.items():
        spline = splines[limit]
        offsets = space.control_range.fractions_of(settings) - spline.interpolant(designs)(
            space.fractions_of(designs[design])
        )
        splines[limit] = replace(spline, offsets=np.concatenate([spline.offsets, offsets.cpu().numpy()]))
    return replace(design_spec, found=found, splines=tuple(splines.values()))


def _first_splines(
    search: WorstSettings, limits: list[int], generator: torch.Generator
) -> dict[int, SettingSpline]:
    """Fits a spline to each limit's worst setting, and gives it one offset, of zero."""
    space, controls = search.space, search.space.control_range
    nodes = space.physical(space.candidates[:: math.ceil(len(space.candidates) / _NODES), 0])
    settings = controls.fractions_of(search.typical(nodes, generator)).cpu().numpy()
    # A listed value cannot be interpolated, so each offset holds its own.
    settings[..., np.flatnonzero(controls.counts)] = 0
    designs, on_it = space.fractions_of(nodes).cpu().numpy(), np.zeros((1, len(controls.counts)))
    return {limit: SettingSpline(limit, designs, settings[:, limit], on_it) for limit in limits}


def _table(spec: Specification, design_spec: DesignSpecification, settings: Tensor) -> pd.DataFrame:
    """Tabulates `designs x limits x controls` settings, without the limits that no control can move."""
    rows = {
        (design, f"{name} {describe(limit)}"): setting
        for design, by_limit in enumerate(settings.tolist())
        for (name, limit), setting in zip(design_spec.limits, by_limit, strict=True)
        if spec.varies_in_service(name)
    }
    index = pd.MultiIndex.from_tuples(list(rows), names=["design", "limit"])
    return pd.DataFrame(list(rows.values()), index, list(spec.controls), dtype=float)


def _shortfalls(search: WorstSettings) -> Shortfalls:
    """Returns the function from designs to their shortfalls, which keeps each search that it makes.

    It always uses the same sample paths, so that the shortfalls change smoothly with the design.
    """
    at = search.space.at

    @cache
    def of(designs: tuple[tuple[float, ...], ...]) -> Tensor:
        return search.at(at.new_tensor(designs), generator_for(0, "shortfalls", at.device)).shortfalls

    return lambda designs: of(tuple(map(tuple, designs.tolist())))
