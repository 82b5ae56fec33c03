"""Describes the designs that can be built, and the control settings at which they are judged."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.design.controls import ControlRange
from dcto_torch.design.evolution import candidates_over
from dcto_torch.design.fractions import from_fractions, to_fractions
from dcto_torch.design.quantities import WHOLE_RANGE, Quantities
from dcto_torch.design.search import LEVEL, LIMIT, LINEAR, MOST_ENUMERATED, Search
from dcto_torch.design.setting_splines import SettingSpline
from dcto_torch.design.sqp import Measure
from dcto_torch.errors import InputError
from dcto_torch.gp.points import Points
from dcto_torch.problem.goals import Goal
from dcto_torch.problem.region import Region, region_of
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable

# Where the constraints leave less than this share of the ranges, the candidates are placed inside them. Too
# few of those that span the whole cube would be allowed.
_ROOMY = 0.25
# Landmarks lie from a hundredth of a range down to 1e-12 of it.
_DECADES = range(2, 13)


@dataclass(frozen=True)
class DesignSpace:
    """Converts designs between physical units and `... x design variables` fractions of their ranges.

    `at` is `settings x controls`. Where a function's range spans decades, its fractions are of the logarithm.
    A variable that an equality fixes follows from the others, whatever its own fraction. The last settings of
    the `WHOLE_RANGE` only hold the places of those on the `splines`.
    """

    spec: Specification
    at: Tensor
    goals: Sequence[tuple[str, Goal]] = ()
    settings: Mapping[str, range] = field(default_factory=dict)
    splines: Sequence[SettingSpline] = ()
    region: Region | None = None

    def __post_init__(self) -> None:
        if not self.spec.design:
            raise InputError("The problem has no design variables to choose. Name them in design=.")
        if self.region is None:
            object.__setattr__(self, "region", region_of(self._variables, self.spec.constraints, "design"))

    @property
    def dimensions(self) -> int:
        return len(self.spec.design)

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.spec, self.at, self.goals, self.settings, self.settings_at)

    def physical(self, fractions: Tensor) -> Tensor:
        values = from_fractions(self._variables, self._by_decades, fractions)
        return values if self.region is None else self.region.completed(values)

    def drawn(self, cube: Tensor) -> tuple[Tensor, Tensor]:
        """Maps a `cube` to designs that keep the constraints.

        Also returns the log weight that gives an even `cube` their prior.
        """
        physical, log_weight = self.physical(cube), torch.zeros_like(cube[..., 0])
        if self.region is not None:
            physical, log_weight = self.region.inside(cube, physical)
        placed = [] if self.region is None else self.region.placed + self.region.pivots
        for j, (variable, value) in enumerate(zip(self._variables, physical.unbind(-1), strict=True)):
            is_stretched = self._by_decades[j] and (variable.distribution is not None or not variable.is_log)
            if j not in placed:
                log_weight = (
                    log_weight + variable.log_prior(value) + (value.abs().log() if is_stretched else 0)
                )
        return physical, log_weight

    def cube_of(self, fractions: Tensor) -> Tensor:
        """Returns the points of the cube at which `drawn` gives those designs."""
        return fractions if self.region is None else self.region.cube_of(self.physical(fractions), fractions)

    @cached_property
    def candidates(self) -> Tensor:
        """Returns designs that span the space, `designs x 1 x d`.

        A range of decades is spanned evenly as well.
        """
        counts, at = self.counts, self.at
        if 0 < math.prod(counts) <= MOST_ENUMERATED:
            centres = [at.new_tensor([(index + 0.5) / count for index in range(count)]) for count in counts]
            return torch.cartesian_prod(*centres).reshape(-1, 1, len(counts))
        spanning = candidates_over(len(counts), at.device)
        if (
            self.region is not None
            and (self.violation(self.physical(spanning)) == 0).double().mean() < _ROOMY
        ):
            # Just inside the cube, since all of one of its faces may be one corner of the region.
            return self._fractions_of(self.drawn(spanning.clamp(1e-3, 1 - 1e-3))[0], spanning)
        if not any(wide and not v.is_log for v, wide in zip(self._variables, self._by_decades, strict=True)):
            return spanning
        even = torch.stack(
            [v.from_fraction(f) for v, f in zip(self._variables, spanning.unbind(-1), strict=True)], -1
        )
        return torch.cat([spanning, self._fractions_of(even, spanning)]).unique(dim=0)

    def fractions_of(self, physical: Tensor) -> Tensor:
        return to_fractions(self._variables, self._by_decades, physical)

    def _fractions_of(self, physical: Tensor, listed: Tensor) -> Tensor:
        """Inverts `physical` for the continuous variables, and takes the other fractions from `listed`."""
        return self.fractions_of(physical).where(physical.new_tensor(self.counts) == 0, listed)

    def along(self, design: Tensor, index: int, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Moves one variable of a physical `design` to each of the `steps`, and says which cannot be built.

        To keep an equality the others give way, each in proportion to its own distance from its lower end.
        """
        direction, ends = (
            torch.zeros_like(design),
            design.new_tensor([(v.low, v.high) for v in self._variables]).T,
        )
        if self.region is not None and self.region.pivots:
            weights, room = (
                design.new_tensor(self.region.equalities),
                design - ends[0] + 1e-6 * (ends[1] - ends[0]),
            )
            room = room * design.new_tensor(
                [v.levels is None and j != index for j, v in enumerate(self._variables)]
            )
            direction = (
                -(room * weights).T @ torch.linalg.pinv(room * weights @ weights.T) @ weights[:, index]
            )
        direction[index] = 1
        moved = design + (steps - design[index]).unsqueeze(-1) * direction
        moved[:, index] = steps
        outside = ((moved - moved.clamp(*ends)).abs() > 1e-6 * (ends[1] - ends[0])).any(-1)
        return moved.clamp(*ends), outside | (self.violation(moved) > 1e-9)

    @cached_property
    def landmarks(self) -> Tensor | None:
        """Returns fractions, `count x d`, that close in on each end and on zero.

        An emulator has nothing so fine, and gets none.
        """
        if self.spec.runs is not None:
            return None
        near = self.at.new_tensor([10.0**-k for k in _DECADES]).unsqueeze(-1).expand(-1, self.dimensions)
        zero = self.at.new_tensor(
            [v.low / (v.low - v.high) if v.low < 0 < v.high else 0.0 for v in self._variables]
        )
        about_zero = [(zero + near).clamp(max=1), (zero - near).clamp(min=0)] if zero.any() else []
        return torch.cat([near, 1 - near, *about_zero])

    @cached_property
    def _variables(self) -> list[Variable]:
        return self.spec.select(self.spec.design)

    @cached_property
    def _by_decades(self) -> list[bool]:
        return [is_searched_by_decades(self.spec, name) for name in self.spec.design]

    def sites(self, physical: Tensor) -> Points:
        """Returns each design at every control setting."""
        design = self.spec.scaling_of(self.spec.design).scale(physical)
        if not self.splines:
            return Points.of(self.controls, design.unsqueeze(-2))
        return Points.of(
            self.spec.scaling_of(self.spec.controls).scale(self.settings_at(physical)), design.unsqueeze(-2)
        )

    @property
    def scattered(self) -> list[str]:
        return list(self.spec.scatter)

    @property
    def typical(self) -> Tensor:
        return self.physical(self.candidates[0, 0])

    def errors(self, normals: Tensor) -> Tensor:
        return scatter_of(self.spec, normals)

    def settings_at(self, physical: Tensor) -> Tensor:
        """Returns `at` for those designs. With splines, it has their leading axes too."""
        if not self.splines:
            return self.at
        designs, stop = self.fractions_of(physical), self.settings[WHOLE_RANGE].stop
        moving = torch.cat(
            [interpolant(designs).unsqueeze(-2) + offsets for interpolant, offsets in self._interpolants], -2
        )
        at = self.at.expand(*designs.shape[:-1], -1, -1)
        before, after = at[..., : stop - moving.shape[-2], :], at[..., stop:, :]
        return torch.cat([before, self.control_range.physical(moving.clamp(0, 1)), after], -2)

    @cached_property
    def control_range(self) -> ControlRange:
        return ControlRange(self.spec, self.at.device)

    @cached_property
    def _interpolants(self) -> list[tuple[Callable[[Tensor], Tensor], Tensor]]:
        return [(spline.interpolant(self.at), self.at.new_tensor(spline.offsets)) for spline in self.splines]

    def log_prior(self, physical: Tensor) -> Tensor:
        variables = zip(self._variables, physical.unbind(-1), strict=True)
        return torch.stack([variable.log_prior(value) for variable, value in variables]).sum(0)

    def excesses(self, physical: Tensor) -> Tensor:
        """Returns how far each linear constraint is passed, as a share of its range; negative if it holds."""
        return physical[..., :0] if self.region is None else self.region.excesses(physical)

    def violation(self, physical: Tensor) -> Tensor:
        """Returns the sum of the `excesses` of the constraints that are broken."""
        return self.excesses(physical).clamp(min=0).sum(-1)

    def search(self, measure: Measure, tolerance: float, limits: int, levels: int = 0) -> Search:
        """Sets up the search of a `measure` over this space.

        The `measure` gives a loss, the linear `excesses`, and then those of that many `limits` and `levels`.
        """
        linear = self.excesses(self.candidates[0, 0]).shape[-1]
        return Search(
            measure, [LINEAR] * linear + [LIMIT] * limits + [LEVEL] * levels, self.counts, tolerance
        )

    def require_buildable(self, fractions: Tensor) -> None:
        """Refuses a search's best designs if they break a constraint, since all designs then do."""
        if (self.violation(self.physical(fractions)) > 0).any():
            raise InputError(
                "No design was found that meets all the linear constraints. The listed or whole values may "
                "leave no room: relax a constraint, or allow more values."
            )

    @property
    def counts(self) -> list[int]:
        """Returns how many values each design variable can be given, or 0 if it is continuous."""
        follows = [] if self.region is None else self.region.pivots
        return [
            len(v.levels) if v.levels else int(v.low == v.high or j in follows)
            for j, v in enumerate(self._variables)
        ]

    @cached_property
    def controls(self) -> Tensor:
        """Returns `at`, unit-scaled."""
        return self.spec.scaling_of(self.spec.controls).scale(self.at)

    @cached_property
    def nearest_spanning(self) -> list[int]:
        """Returns each setting's place; but for one that a search added, that of the nearest default setting.

        A part has the same noise at both. Otherwise its worst draw would grow with the rounds of the search.
        """
        places, usual = list(range(len(self.at))), len(self.quantities.settings_of())
        if added := self.settings.get(WHOLE_RANGE, range(0))[usual:]:
            distances = torch.cdist(self.controls[added.start : added.stop], self.controls[:usual])
            places[added.start : added.stop] = distances.argmin(-1).tolist()
        return places


def is_searched_by_decades(spec: Specification, name: str) -> bool:
    """True if a design variable is searched evenly in its logarithm.

    An emulator that sees a range evenly has nothing at its low end that an even search would miss.
    """
    variable = spec.variables[name]
    if name not in spec.design or variable.levels is not None or variable.low == variable.high:
        return False
    is_even = spec.scale_of(name).is_linear and not (spec.runs is None and variable.spans_decades)
    return variable.is_log or not is_even


def scatter_of(spec: Specification, normals: Tensor) -> Tensor:
    """Returns the errors of what is built, `parts x design variables`, from a normal for each scatter."""
    errors = normals.new_zeros(len(normals), len(spec.design))
    for (name, prior), own in zip(spec.scatter.items(), normals.unbind(-1), strict=True):
        errors[:, spec.design.index(name)] = prior.of_normals(own)
    return errors
