"""The designs that can be built, and the control settings at which they are judged."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.points import Points
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import quantiles, sobol

# Of a constraint's own scale. It lets a listed value sit exactly on the limit despite rounding.
_SLACK = 1e-12


@dataclass(frozen=True)
class DesignSpace:
    """A design is `... x design variables` fractions of their ranges. `at` is `settings x controls`."""

    spec: Specification
    at: Tensor

    def __post_init__(self) -> None:
        if not self.spec.design:
            raise InputError("The problem has no design variables to choose. Name them in design=.")
        if self.spec.constraints:
            matrix, limits = (part.cpu().numpy() for part in self.inequalities)
            ranges = [(v.low, v.high) for v in self.spec.select(self.spec.design)]
            low, width = np.array(ranges)[:, 0], np.ptp(ranges, axis=1)
            if linprog(np.zeros(len(low)), matrix * width, limits - matrix @ low, bounds=(0, 1)).status == 2:
                raise InputError("No design within the ranges meets all the linear constraints. Relax one.")

    @property
    def dimensions(self) -> int:
        return len(self.spec.design)

    def physical(self, fractions: Tensor) -> Tensor:
        variables = zip(self.spec.select(self.spec.design), fractions.unbind(-1), strict=True)
        return torch.stack([variable.from_fraction(fraction) for variable, fraction in variables], dim=-1)

    def sites(self, physical: Tensor) -> Points:
        """Each design at every control setting."""
        design = self.spec.scaling_of(self.spec.design).scale(physical)
        return Points.of(self.controls, design.unsqueeze(-2))

    def log_prior(self, physical: Tensor) -> Tensor:
        variables = zip(self.spec.select(self.spec.design), physical.unbind(-1), strict=True)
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
        variables = self.spec.select(self.spec.design)
        return [len(v.levels) if v.levels else int(v.low == v.high) for v in variables]

    @cached_property
    def controls(self) -> Tensor:
        """`at`, unit-scaled."""
        return self.spec.scaling_of(self.spec.controls).scale(self.at)

    @cached_property
    def inequalities(self) -> tuple[Tensor, Tensor]:
        """A and b of A t ≤ b."""
        variables = self.spec.select(self.spec.design)
        rows = []
        for constraint in self.spec.constraints:
            weights = [constraint.weights.get(variable.name, 0.0) for variable in variables]
            size = math.hypot(*(w * (v.high - v.low) for w, v in zip(weights, variables, strict=True))) or 1.0
            for sign, limit in ((-1, constraint.low), (1, constraint.high)):
                if limit is not None:
                    rows.append([sign * number / size for number in (*weights, limit)])
        table = self.at.new_tensor(rows)
        return table[:, :-1], table[:, -1]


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
