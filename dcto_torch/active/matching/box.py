"""An inversion's variables, and the unit cube in which it searches."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dcto_torch.errors import InputError
from dcto_torch.problem.coherence import listed_constraints
from dcto_torch.problem.region import Region, region_of
from dcto_torch.problem.variables import Variable, make_variable
from dcto_torch.simulation.inputs import ranges


@dataclass(frozen=True)
class Box:
    """Maps the variables to a unit cube, with a side for each that is not held or fixed by an equality."""

    variables: list[Variable]
    region: Region | None

    @classmethod
    def of(cls, variables: Mapping[str, Any], constraints: Any = None) -> "Box":
        """Builds the box. A prior gives only its range, and whether that is on a log scale."""
        made = {
            name: Variable(
                name, low, high, is_log=make_variable(name, variables[name], "design", None).is_log
            )
            for name, (low, high) in ranges(variables).items()
        }
        box = cls(
            list(made.values()),
            region_of(
                list(made.values()), listed_constraints(constraints, made, "a variable"), "simulator's"
            ),
        )
        if not box.moved:
            raise InputError(
                "Every variable is held at one value, so there is nothing to find. Give one a range."
            )
        return box

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return {variable.name: (variable.low, variable.high) for variable in self.variables}

    @property
    def moved(self) -> list[int]:
        follows = [] if self.region is None else self.region.pivots
        return [
            j
            for j, variable in enumerate(self.variables)
            if variable.low < variable.high and j not in follows
        ]

    def physical(self, points: np.ndarray) -> np.ndarray:
        cube = np.zeros((len(points), len(self.variables)))
        cube[:, self.moved] = points
        low, high = np.array(list(self.bounds.values())).T
        values = torch.tensor(low * (1 - cube) + high * cube, device="cpu")
        for j, variable in enumerate(self.variables):
            if variable.is_log:
                values[:, j] = variable.from_decades(values.new_tensor(cube[:, j]))
        if self.region is not None:
            values = self.region.inside(values.new_tensor(cube), values)[0]
        return values.numpy().clip(low, high)

    def unit(self, inputs: np.ndarray) -> np.ndarray:
        values = torch.tensor(inputs, dtype=torch.float64, device="cpu").reshape(-1, len(self.variables))
        cube = torch.stack([v.fraction_of(x) for v, x in zip(self.variables, values.T, strict=True)], -1)
        return (cube if self.region is None else self.region.cube_of(values, cube))[:, self.moved].numpy()
