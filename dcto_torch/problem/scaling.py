"""The one place that converts between physical units and the scale that the models work on."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Scaling:
    """scaled = (physical - `offset`) / `width`, along the last axis."""

    offset: tuple[float, ...]
    width: tuple[float, ...]

    @classmethod
    def to_unit_cube(cls, spans: list[tuple[float, float]]) -> "Scaling":
        widths = (high - low or abs(low) or 1.0 for low, high in spans)
        return cls(tuple(low for low, _ in spans), tuple(widths))

    @classmethod
    def to_standard(cls, simulated: np.ndarray, measured: np.ndarray | None) -> "Scaling":
        """Zero mean and unit variance of each `simulated` column.

        A constant column takes its width from the measurements, so that its bias has a sensible prior.
        """
        offsets, widths = [], []
        for index, column in enumerate(simulated.T):
            centre, width = float(np.nanmean(column)), float(np.nanstd(column))
            if width <= 1e-13 * abs(centre):
                gaps = np.array([]) if measured is None else measured[:, index] - centre
                gaps = gaps[np.isfinite(gaps)]
                width = float(np.sqrt(np.mean(gaps**2))) if gaps.size else 0.0
            offsets.append(centre)
            widths.append(width or abs(centre) or 1.0)
        return cls(tuple(offsets), tuple(widths))

    def __getitem__(self, columns: slice) -> "Scaling":
        return Scaling(self.offset[columns], self.width[columns])

    def scale(self, physical: Tensor) -> Tensor:
        return (physical - physical.new_tensor(self.offset)) / physical.new_tensor(self.width)

    def unscale(self, scaled: Tensor) -> Tensor:
        return self.unscale_difference(scaled) + scaled.new_tensor(self.offset)

    def scale_difference(self, physical: Tensor) -> Tensor:
        """For a bias or a standard deviation, which has no offset."""
        return physical / physical.new_tensor(self.width)

    def unscale_difference(self, scaled: Tensor) -> Tensor:
        return scaled * scaled.new_tensor(self.width)
