"""The designs that can be built, and the control settings at which they are judged."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from dcto_torch.design.evolution import candidates_over
from dcto_torch.design.search import MOST_ENUMERATED
from dcto_torch.errors import InputError
from dcto_torch.gp.points import Points
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable, quantiles, sobol

# Of a constraint's own scale. It lets a listed value sit exactly on the limit despite rounding.
_SLACK = 1e-12
# Landmarks lie from a hundredth of a range down to 1e-12 of it.
_DECADES = range(2, 13)


@dataclass(frozen=True)
class DesignSpace:
    """A design is `... x design variables` fractions of their ranges. `at` is `settings x controls`.

    Where a function's range spans decades, its fractions are of the logarithm.
    """

    spec: Specification
    at: Tensor

    def __post_init__(self) -> None:
        if not self.spec.design:
            raise InputError("The problem has no design variables to choose. Name them in design=.")
        if self.spec.constraints:
            matrix, limits = (part.cpu().numpy() for part in self.inequalities)
            ranges = [(v.low, v.high) for v in self._variables]
            low, width = np.array(ranges)[:, 0], np.ptp(ranges, axis=1)
            if linprog(np.zeros(len(low)), matrix * width, limits - matrix @ low, bounds=(0, 1)).status == 2:
                raise InputError("No design within the ranges meets all the linear constraints. Relax one.")

    @property
    def dimensions(self) -> int:
        return len(self.spec.design)

    def physical(self, fractions: Tensor) -> Tensor:
        columns = zip(self._variables, fractions.unbind(-1), self._by_decades, strict=True)
        return torch.stack([v.from_decades(f) if wide else v.from_fraction(f) for v, f, wide in columns], -1)

    def log_stretch(self, physical: Tensor) -> Tensor:
        """How much of the ranges a small step in the fractions covers there, up to a factor."""
        return physical[..., self._by_decades].abs().log().sum(-1)

    @cached_property
    def candidates(self) -> Tensor:
        """Designs that span the space, `designs x 1 x d`. A range of decades is spanned evenly as well."""
        counts, at = self.counts, self.at
        if 0 < math.prod(counts) <= MOST_ENUMERATED:
            centres = [at.new_tensor([(index + 0.5) / count for index in range(count)]) for count in counts]
            return torch.cartesian_prod(*centres).reshape(-1, 1, len(counts))
        spanning = candidates_over(len(counts), at.device)
        if not any(self._by_decades):
            return spanning
        columns = zip(self._variables, spanning.unbind(-1), self._by_decades, strict=True)
        even = torch.stack([v.decades_of(v.from_fraction(f)) if wide else f for v, f, wide in columns], -1)
        return torch.cat([spanning, even.clamp(0, 1)]).unique(dim=0)

    @cached_property
    def landmarks(self) -> Tensor | None:
        """Fractions, `count x d`, that close in on each end and on zero. An emulator has nothing so fine."""
        if self.spec.runs is not None:
            return None
        near = self.at.new_tensor([10.0**-k for k in _DECADES]).unsqueeze(-1).expand(-1, self.dimensions)
        zero = self.at.new_tensor(
            [v.fraction_of(0.0) if v.low < 0 < v.high else 0.0 for v in self._variables]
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
        """Each design at every control setting."""
        design = self.spec.scaling_of(self.spec.design).scale(physical)
        return Points.of(self.controls, design.unsqueeze(-2))

    def log_prior(self, physical: Tensor) -> Tensor:
        variables = zip(self._variables, physical.unbind(-1), strict=True)
        return torch.stack([variable.log_prior(value) for variable, value in variables]).sum(0)

    def excesses(self, physical: Tensor) -> Tensor:
        """How far each linear constraint is passed, on the scale of its range; negative where it holds."""
        if not self.spec.constraints:
            return physical[..., :0]
        matrix, limits = self.inequalities
        return physical @ matrix.T - limits - _SLACK

    def violation(self, physical: Tensor) -> Tensor:
        """The sum of the `excesses` of the constraints that are broken."""
        return self.excesses(physical).clamp(min=0).sum(-1)

    def require_buildable(self, fractions: Tensor) -> None:
        """For the designs that a search found best, which break a constraint only if all designs do."""
        if (self.violation(self.physical(fractions)) > 0).any():
            raise InputError(
                "No design was found that meets all the linear constraints. The listed or whole values may "
                "leave no room: relax a constraint, or allow more values."
            )

    @property
    def counts(self) -> list[int]:
        """How many values each design variable can take, or 0 if it is continuous."""
        variables = self._variables
        return [len(v.levels) if v.levels else int(v.low == v.high) for v in variables]

    @cached_property
    def controls(self) -> Tensor:
        """`at`, unit-scaled."""
        return self.spec.scaling_of(self.spec.controls).scale(self.at)

    @cached_property
    def inequalities(self) -> tuple[Tensor, Tensor]:
        """A and b of A t ≤ b."""
        variables = self._variables
        rows = []
        for constraint in self.spec.constraints:
            weights = [constraint.weights.get(variable.name, 0.0) for variable in variables]
            size = math.hypot(*(w * (v.high - v.low) for w, v in zip(weights, variables, strict=True))) or 1.0
            for sign, limit in ((-1, constraint.low), (1, constraint.high)):
                if limit is not None:
                    rows.append([sign * number / size for number in (*weights, limit)])
        table = self.at.new_tensor(rows)
        return table[:, :-1], table[:, -1]


def is_searched_by_decades(spec: Specification, name: str) -> bool:
    """An emulator sees a range evenly, and so has nothing at its low end that an even search would miss."""
    return name in spec.design and spec.runs is None and spec.variables[name].spans_decades


def spanning_controls(spec: Specification, device: torch.device) -> Tensor:
    """The default settings, in physical units: an even grid for one control, Sobol points for more."""
    variables = spec.select(spec.controls)
    if not variables:
        return torch.zeros(1, 0, dtype=torch.float64, device=device)
    count = 32 if spec.series is not None or len(variables) > 3 else 8 if len(variables) == 1 else 16
    if len(variables) > 1:
        fractions = sobol(count, len(variables), device)
    else:
        # The ends of a range are settings like any other, but those of a distribution are its far tails.
        margin = 0.0 if variables[0].distribution is None else 0.5 / count
        fractions = torch.linspace(margin, 1 - margin, count, dtype=torch.float64, device=device).unsqueeze(
            -1
        )
    return quantiles(variables, fractions).unique(dim=0)
