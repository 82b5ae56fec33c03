"""The one place that converts between physical units and the scale that the models work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor
from torch.distributions import AffineTransform, Transform

from dcto_torch.problem.priors import power_law
from dcto_torch.problem.spread import ALL_BUT_A_CORNER, spread_of, standard_deviation

# Of an offset: what subtracting it and adding it again can leave behind.
_ROUNDING = 1e-13
# A function's output keeps its own zero if that lies within this many standard deviations of its middle.
_NEAR_ZERO = 3.0

Number = TypeVar("Number", float, np.ndarray, Tensor)


@dataclass(frozen=True)
class Scale:
    """One column: scaled = (physical - `offset`) / `width`."""

    offset: float
    width: float

    def scale(self, physical: Number) -> Number:
        return (physical - self.offset) / self.width

    def unscale(self, scaled: Number) -> Number:
        return scaled * self.width + self.offset

    def unscale_to_show(self, scaled: Number) -> Number:
        """A zero that has been standardised comes back as 1e-16, which is not for a user to see."""
        physical = self.unscale(scaled)
        return physical * (abs(physical) > _ROUNDING * abs(self.offset)) + 0.0

    def rounding(self, physical: float) -> float:
        """How far from a value one may lie that is the same but for rounding."""
        return 1e-10 * min(abs(physical), self.width) + _ROUNDING * max(abs(self.offset), abs(physical))

    def scale_difference(self, physical: Number) -> Number:
        """For a bias or a standard deviation, which has no offset."""
        return physical / self.width

    def unscale_difference(self, scaled: Number) -> Number:
        return scaled * self.width

    def scale_variance(self, physical: Number) -> Number:
        return physical / self.width**2

    @property
    def to_physical(self) -> Transform:
        """`unscale`, for a prior to pass through."""
        return AffineTransform(self.offset, self.width)

    @property
    def variance_to_sd(self) -> Transform:
        """From a scaled variance to a standard deviation in physical units."""
        return power_law(self.width, 0.5)


@dataclass(frozen=True)
class Scaling:
    """A `Scale` for each column of the last axis."""

    offset: tuple[float, ...]
    width: tuple[float, ...]

    @classmethod
    def to_unit_cube(cls, spans: list[tuple[float, float]]) -> "Scaling":
        widths = (high - low or abs(low) or 1.0 for low, high in spans)
        return cls(tuple(low for low, _ in spans), tuple(widths))

    @classmethod
    def to_standard(cls, simulated: np.ndarray, measured: Sequence[np.ndarray], robust: bool) -> "Scaling":
        """Zero mean and unit variance of each `simulated` column, as an emulator needs.

        A function is not fitted, so it can have a `robust` scale, on which a wild corner costs no digits.
        For the same reason it is centred only if it lies far from zero.
        """
        offsets, widths = [], []
        for column, seen in zip(simulated.T, measured, strict=True):
            sd, width = standard_deviation(column, seen), spread_of(column, seen, ALL_BUT_A_CORNER)
            if robust and width < sd:
                offsets.append(float(np.median(seen if seen.size else column)))
            else:
                offsets.append(float(column.mean()))
            widths.append(width if robust else sd)
            if robust and abs(offsets[-1]) <= _NEAR_ZERO * width:
                offsets[-1] = 0.0
        return cls(tuple(offsets), tuple(widths))

    def select(self, columns: Sequence[int]) -> "Scaling":
        return Scaling(tuple(self.offset[j] for j in columns), tuple(self.width[j] for j in columns))

    def column(self, index: int) -> Scale:
        return Scale(self.offset[index], self.width[index])

    def scale(self, physical: Tensor) -> Tensor:
        return (physical - physical.new_tensor(self.offset)) / physical.new_tensor(self.width)

    def unscale(self, scaled: Tensor) -> Tensor:
        return self.unscale_difference(scaled) + scaled.new_tensor(self.offset)

    def unscale_to_show(self, scaled: Tensor) -> Tensor:
        """As `Scale.unscale_to_show`."""
        physical = self.unscale(scaled)
        return physical.masked_fill(physical.abs() <= _ROUNDING * scaled.new_tensor(self.offset).abs(), 0.0)

    def scale_difference(self, physical: Tensor) -> Tensor:
        """For a bias or a standard deviation, which has no offset."""
        return physical / physical.new_tensor(self.width)

    def unscale_difference(self, scaled: Tensor) -> Tensor:
        return scaled * scaled.new_tensor(self.width)

    def scale_variance(self, physical: Tensor) -> Tensor:
        return physical / physical.new_tensor(self.width).square()
