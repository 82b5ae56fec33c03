"""Simulators that return a time series, for `invert`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dcto_torch.errors import InputError

_UNIT_TIMES = pd.Index(np.linspace(0.0, 1.0, 200), name="time")
_SPILL_TIMES = pd.Index(np.linspace(35.3, 95.0, 200), name="time")


@dataclass(frozen=True)
class SeriesExample:
    """A simulator, the ranges of its inputs, and the inputs that made its target, if it has one."""

    function: Callable[..., pd.Series]
    variables: dict[str, tuple[float, float]]
    truth: dict[str, float] | None = None

    @property
    def target(self) -> pd.Series:
        """The series at `truth`."""
        if self.truth is None:
            raise InputError("This example has no target of its own. Match it to your measured series.")
        return self.function(**self.truth)


def easom() -> SeriesExample:
    """Returns cos x1 cos x2 exp(−(x1 − πt)² − (x2 − π)²), at 200 times in [0, 1].

    Returns:
        A `SeriesExample`, with its `function`, `variables` and `target`.

    Examples:
        >>> example = easom()
        >>> len(example.variables), len(example.target)
        (2, 200)
    """
    return SeriesExample(_easom, dict.fromkeys(["x1", "x2"], (0.0, 1.0)), {"x1": 0.8, "x2": 0.2})


def harari_steinberg() -> SeriesExample:
    """Returns exp(3 x1 t + t) cos(6 x2 t + 2t − 8 x3 − 6), at 200 times in [0, 1].

    It has a wide local minimum.

    Returns:
        A `SeriesExample`, with its `function`, `variables` and `target`.

    Examples:
        >>> example = harari_steinberg()
        >>> len(example.variables), len(example.target)
        (3, 200)
    """
    truth = {"x1": 0.522, "x2": 0.950, "x3": 0.427}
    return SeriesExample(_harari_steinberg, dict.fromkeys(truth, (0.0, 1.0)), truth)


def bliznyuk() -> SeriesExample:
    """Returns the concentration downstream of two spills, at 200 times in [35.3, 95].

    x1 is the mass of each spill, x2 the diffusion rate, x3 and x4 the place and time of the second spill,
    and x5 the place of the gauge. (c x1, c² x2, c x3, x4, c x5) gives the same series for any c.

    Returns:
        A `SeriesExample`, with its `function`, `variables` and `target`.

    Examples:
        >>> example = bliznyuk()
        >>> len(example.variables), len(example.target)
        (5, 200)
    """
    return SeriesExample(
        _bliznyuk,
        {"x1": (7.0, 13.0), "x2": (0.02, 0.12), "x3": (0.01, 3.0), "x4": (30.01, 30.304), "x5": (0.0, 3.0)},
        {"x1": 9.640, "x2": 0.059, "x3": 1.445, "x4": 30.277, "x5": 2.520},
    )


def hymod(rainfall: ArrayLike, evaporation: ArrayLike, area: float = 1.783) -> SeriesExample:
    """Returns the daily discharge in l/s from a catchment whose stores start empty.

    Args:
        rainfall: in mm a day, in order of time. If it is a Series, the discharge takes its index.
        evaporation: likewise.
        area: in km².

    Returns:
        A `SeriesExample` with no `target`: match it to your measured series.

    Examples:
        >>> len(hymod([5.0, 0.0, 2.0], [1.0, 1.0, 1.0], area=2.0).variables)
        5
    """
    rain, demand = np.asarray(rainfall, dtype=float), np.asarray(evaporation, dtype=float)
    if rain.ndim != 1 or rain.shape != demand.shape or not np.isfinite([rain, demand]).all():
        raise InputError("rainfall and evaporation must be series of the same length, with no gaps.")
    days = rainfall.index if isinstance(rainfall, pd.Series) else pd.RangeIndex(len(rain), name="day")
    return SeriesExample(
        partial(_hymod, rain.tolist(), demand.tolist(), days, area),
        {
            "cmax": (1.0, 500.0),
            "bexp": (0.1, 2.0),
            "alpha": (0.1, 0.99),
            "Ks": (0.001, 0.1),
            "Kq": (0.1, 0.99),
        },
    )


def _easom(x1: float, x2: float) -> pd.Series:
    t = _UNIT_TIMES.to_numpy()
    values = np.cos(x1) * np.cos(x2) * np.exp(-((x1 - np.pi * t) ** 2) - (x2 - np.pi) ** 2)
    return pd.Series(values, _UNIT_TIMES)


def _harari_steinberg(x1: float, x2: float, x3: float) -> pd.Series:
    t = _UNIT_TIMES.to_numpy()
    return pd.Series(np.exp(3 * x1 * t + t) * np.cos(6 * x2 * t + 2 * t - 8 * x3 - 6), _UNIT_TIMES)


def _bliznyuk(x1: float, x2: float, x3: float, x4: float, x5: float) -> pd.Series:
    def spill(distance: float, age: np.ndarray) -> np.ndarray:
        return x1 / np.sqrt(x2 * age) * np.exp(-(distance**2) / (4 * x2 * age))

    t = _SPILL_TIMES.to_numpy()
    return pd.Series(spill(x5, t) + spill(x5 - x3, t - x4), _SPILL_TIMES)


def _hymod(
    rainfall: list[float],
    evaporation: list[float],
    days: pd.Index,
    area: float,
    cmax: float,
    bexp: float,
    alpha: float,
    Ks: float,
    Kq: float,
) -> pd.Series:
    from scipy.signal import lfilter  # Slow to import, and no other example needs it.

    def released(inflow: np.ndarray, rate: float) -> np.ndarray:
        return lfilter([rate], [1.0, rate - 1.0], inflow)

    runoff = _runoff(rainfall, evaporation, float(cmax), float(bexp) + 1.0)
    slow = released((1 - alpha) * runoff, Ks)
    quick = released(released(released(alpha * runoff, Kq), Kq), Kq)
    return pd.Series((slow + quick) * area * 1e6 / 86400, days, name="discharge")


def _runoff(rainfall: list[float], evaporation: list[float], cmax: float, power: float) -> np.ndarray:
    """Returns the rain that the soil does not hold, each day."""
    # Each day depends on the last, and plain floats are far quicker in a loop than NumPy's.
    capacity, storage, runoff = cmax / power, 0.0, []
    for rain, demand in zip(rainfall, evaporation, strict=True):
        excess = 0.0
        if rain:
            room = max(1.0 - storage / capacity, 0.0) ** (1.0 / power) - rain / cmax
            wetter = capacity * (1.0 - max(room, 0.0) ** power)
            excess, storage = max(rain - (wetter - storage), 0.0), wetter
        runoff.append(excess)
        storage = max(storage - demand * storage / capacity, 0.0)
    return np.array(runoff)
