"""Interpolates a limit's worst setting where it moves with the design, as a resonance does.

A design that can move its worst setting would slip into one gap after another between fixed ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class SettingSpline:
    """Holds a limit's worst `settings` at some `designs`, and the `offsets` at which it is judged.

    Each is `rows x variables`, in fractions of the ranges. `limit` is its place among the limits.
    """

    limit: int
    designs: np.ndarray
    settings: np.ndarray
    offsets: np.ndarray

    def interpolant(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """Returns the worst setting as a function of the design, by a cubic polyharmonic spline."""
        nodes = like.new_tensor(self.designs)

        def basis(designs: Tensor) -> Tensor:
            cubes = (designs.unsqueeze(-2) - nodes).square().sum(-1) ** 1.5
            return torch.cat([cubes, torch.nn.functional.pad(designs, (1, 0), value=1.0)], -1)

        rows = basis(nodes).cpu().numpy()
        linear = rows[:, len(nodes) :]
        system = np.vstack([rows, np.pad(linear.T, ((0, 0), (0, linear.shape[1])))])
        # Held variables and equalities make the system singular.
        weights = np.linalg.lstsq(system, np.pad(self.settings, ((0, linear.shape[1]), (0, 0))))[0]
        coefficients = like.new_tensor(weights)
        return lambda designs: basis(designs) @ coefficients
