"""The one place that converts between physical units and the scale that the models work on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, ExpTransform, Transform

from dcto_torch.problem.devices import constant
from dcto_torch.problem.priors import power_law
from dcto_torch.problem.spread import ALL_BUT_A_CORNER, spread_of, standard_deviation
from dcto_torch.problem.warps import APART, LINEAR, LOG, WARPS

# Of an offset: what subtracting it and adding it again can leave behind.
_ROUNDING = 1e-13
# A function's output keeps its own zero if that lies within this many standard deviations of its middle.
_NEAR_ZERO = 3.0

Number = TypeVar("Number", float, np.ndarray, Tensor)


def warped(values: Number, function: Callable[[Tensor], Tensor]) -> Number:
    """Applies one of a warp's functions, for a float or an array too."""
    if isinstance(values, Tensor):
        return function(values)
    result = function(torch.tensor(values, dtype=torch.float64, device="cpu"))
    return result.numpy() if isinstance(values, np.ndarray) else float(result)


@dataclass(frozen=True)
class Scale:
    """One column: scaled = (`warp`(physical) - `offset`) / `width`.

    A difference, such as a bias or a standard deviation, is one of warped values.
    """

    offset: float
    width: float
    warp: str = LINEAR

    @property
    def is_linear(self) -> bool:
        return self.warp == LINEAR

    @property
    def zero(self) -> float:
        """The place on this scale where the warped value is zero."""
        return -self.offset / self.width

    def scale(self, physical: Number) -> Number:
        values = physical if self.is_linear else warped(physical, WARPS[self.warp].forward)
        return (values - self.offset) / self.width

    def unscale(self, scaled: Number) -> Number:
        values = scaled * self.width + self.offset
        return values if self.is_linear else warped(values, WARPS[self.warp].inverse)

    def slope(self, physical: Number) -> Number:
        """Returns the slope of `scale`.

        It is taken just inside an end of the domain, where it may be infinite.
        """
        return warped(physical, lambda y: WARPS[self.warp].slope(y).clamp(max=self._steepest)) / self.width

    @property
    def _steepest(self) -> float:
        return 1e2 / self.width if self.warp == "sqrt" else math.inf

    def without_warp(self) -> "Scale":
        """Returns a linear scale of the physical values, of about the same size in the middle."""
        if self.is_linear:
            return self
        low, middle, high = (self.unscale(each) for each in (-1.0, 0.0, 1.0))
        width = (high - low) / 2 or 1.0
        return Scale(middle * (abs(middle) > _NEAR_ZERO * width), width)

    def unscale_to_show(self, scaled: Number) -> Number:
        """Unscales, and clears the 1e-16 that a standardised zero comes back as."""
        physical = self.unscale(scaled)
        return physical * (abs(physical) > _ROUNDING * abs(self.offset)) + 0.0

    def rounding(self, physical: float) -> float:
        """Returns how far from a value one may lie that is the same but for rounding."""
        return 1e-10 * min(abs(physical), self.width) + _ROUNDING * max(abs(self.offset), abs(physical))

    def scale_difference(self, physical: Number) -> Number:
        """Scales a bias or a standard deviation, which has no offset."""
        return physical / self.width

    def unscale_difference(self, scaled: Number) -> Number:
        return scaled * self.width

    def scale_variance(self, physical: Number) -> Number:
        return physical / self.width**2

    @property
    def to_physical(self) -> Transform:
        """An input's `unscale`, for a prior to pass through."""
        affine = AffineTransform(self.offset, self.width)
        assert self.warp in (LINEAR, LOG)
        return affine if self.is_linear else ComposeTransform([affine, ExpTransform()])

    @property
    def difference_to_physical(self) -> Transform:
        return AffineTransform(0.0, self.width)

    @property
    def variance_to_sd(self) -> Transform:
        """The transform from a scaled variance to a standard deviation in physical units."""
        return power_law(self.width, 0.5)


@dataclass(frozen=True)
class Scaling:
    """A `Scale` for each column of the last axis, with its warp in `warps`.

    A column whose entry in `counts` is above zero holds the numbers of that many categories. Scaled, it is
    that many columns, which imply no order.
    """

    offset: tuple[float, ...]
    width: tuple[float, ...]
    warps: tuple[str, ...] = ()
    counts: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "offset", tuple(self.offset))
        object.__setattr__(self, "width", tuple(self.width))
        object.__setattr__(self, "warps", tuple(self.warps) or (LINEAR,) * len(self.offset))
        object.__setattr__(self, "counts", tuple(self.counts) or (0,) * len(self.offset))

    @classmethod
    def of(cls, scales: Sequence[Scale], counts: Sequence[int] = ()) -> "Scaling":
        offset, width, warps = (
            tuple(getattr(each, part) for each in scales) for part in ("offset", "width", "warp")
        )
        return cls(offset, width, warps, tuple(counts))

    @classmethod
    def to_unit_cube(
        cls, spans: Sequence[tuple[float, float]], warps: Sequence[str] = (), counts: Sequence[int] = ()
    ) -> "Scaling":
        scales = []
        for span, warp, count in zip(
            spans, warps or [LINEAR] * len(spans), counts or [0] * len(spans), strict=True
        ):
            low, high = (0.0, 1.0) if count else (warped(end, WARPS[warp].forward) for end in span)
            scales.append(Scale(low, high - low or abs(low) or 1.0, warp))
        return cls.of(scales, counts)

    @classmethod
    def to_standard(
        cls,
        simulated: Sequence[np.ndarray],
        measured: Sequence[np.ndarray],
        warps: Sequence[str],
        robust: bool,
    ) -> "Scaling":
        """Scales each `simulated` column to zero mean and unit variance, as an emulator needs.

        Both arguments come warped.

        A function is not fitted, so it can have a `robust` scale, on which a wild corner costs no digits.
        For the same reason it is centred only if it lies far from zero.
        """
        scales = []
        for column, seen, warp in zip(simulated, measured, warps, strict=True):
            sd, width = standard_deviation(column, seen), spread_of(column, seen, ALL_BUT_A_CORNER)
            middle = float(
                np.median(seen if seen.size else column) if robust and width < sd else column.mean()
            )
            keeps_zero = robust and warp == LINEAR and abs(middle) <= _NEAR_ZERO * width
            scales.append(Scale(0.0 if keeps_zero else middle, width if robust else sd, warp))
        return cls.of(scales)

    @property
    def is_linear(self) -> bool:
        return all(warp == LINEAR for warp in self.warps)

    @property
    def sizes(self) -> list[int]:
        """How many scaled columns each physical one makes."""
        return [count or 1 for count in self.counts]

    @property
    def owners(self) -> list[int]:
        """The place of the physical column that each scaled one comes from."""
        return [place for place, size in enumerate(self.sizes) for _ in range(size)]

    def select(self, columns: Sequence[int]) -> "Scaling":
        parts = self.offset, self.width, self.warps, self.counts
        return Scaling(*(tuple(part[j] for j in columns) for part in parts))  # type: ignore[arg-type]

    def column(self, index: int) -> Scale:
        return Scale(self.offset[index], self.width[index], self.warps[index])

    def with_log(self, columns: Sequence[int]) -> "Scaling":
        """Returns the same spans, with those columns on a log scale."""
        scales = [self.column(j) for j in range(len(self.offset))]
        for j in columns:
            scales[j] = Scaling.to_unit_cube(
                [(scales[j].unscale(0.0), scales[j].unscale(1.0))], [LOG]
            ).column(0)
        return Scaling.of(scales, self.counts)

    def without_warps(self) -> "Scaling":
        return (
            self
            if self.is_linear
            else Scaling.of([self.column(j).without_warp() for j in range(len(self.offset))])
        )

    def scale(self, physical: Tensor) -> Tensor:
        if not self.is_linear:
            columns = zip(self.warps, physical.unbind(-1), strict=True)
            physical = torch.stack([WARPS[warp].forward(column) for warp, column in columns], -1)
        scaled = (physical - constant(self.offset, physical)) / constant(self.width, physical)
        if not any(self.counts):
            return scaled
        return torch.cat(
            [_one_hot(column, count) for column, count in zip(scaled.split(1, -1), self.counts, strict=True)],
            -1,
        )

    def unscale(self, scaled: Tensor) -> Tensor:
        if any(self.counts):
            pieces = zip(scaled.split(self.sizes, -1), self.counts, strict=True)
            scaled = torch.cat(
                [piece.argmax(-1, keepdim=True).to(piece) if count else piece for piece, count in pieces], -1
            )
        values = self.unscale_difference(scaled) + constant(self.offset, scaled)
        if self.is_linear:
            return values
        return torch.stack(
            [WARPS[warp].inverse(column) for warp, column in zip(self.warps, values.unbind(-1), strict=True)],
            -1,
        )

    def slope(self, physical: Tensor) -> Tensor:
        return torch.stack([self.column(j).slope(column) for j, column in enumerate(physical.unbind(-1))], -1)

    def unstandardise(self, scaled: Tensor) -> Tensor:
        """Goes back to the units of any warp, which is left on."""
        return self.unscale_difference(scaled) + constant(self.offset, scaled)

    def unscale_to_show(self, scaled: Tensor) -> Tensor:
        """Does as `Scale.unscale_to_show` for each column."""
        physical = self.unscale(scaled)
        return physical.masked_fill(physical.abs() <= _ROUNDING * constant(self.offset, scaled).abs(), 0.0)

    def scale_difference(self, physical: Tensor) -> Tensor:
        """Scales a bias or a standard deviation, which has no offset."""
        return physical / constant(self.width, physical)

    def unscale_difference(self, scaled: Tensor) -> Tensor:
        return scaled * constant(self.width, scaled)


def _one_hot(numbers: Tensor, count: int) -> Tensor:
    """Encodes a category's number as one-hot.

    It passes evenly from one to the next, so that a gradient exists.
    """
    if not count:
        return numbers
    return APART * (1 - (numbers - torch.arange(count, device=numbers.device)).abs()).clamp(min=0)
