"""The typical variation of an output, by which the default priors, tolerances and findings are measured.

It is the simulator's standard deviation, unless that is far beyond what the bulk of the simulated values or
the measurements show. One wild corner of the priors can then have made it any size at all.
"""

import numpy as np

# A standard deviation up to this many times the yardstick stands. A log-normal of log-sd 1.8 comes to that.
_TAME = 10.0
# The wilder it is, the nearer to the yardstick the spread comes, down to this many times it.
_WILD = 1.5
# Fewer distinct measurements do not show an output's own size.
_CURVE = 5
# The spread is at least the measurements' own standard deviation over this.
_FLAT = 4.0
# A measurement in the middle of Gaussian simulated values has a tenth of them within 0.13 sd.
_NEAREST = 0.1
# The shares left out at each end of the simulated values: for the bulk, and for all but a corner.
BULK, ALL_BUT_A_CORNER = 0.1, 0.02
# Smaller than this share of their size, differences between values are rounding.
_ROUNDING = 1e-13


def standard_deviation(simulated: np.ndarray, measured: np.ndarray) -> float:
    """Returns an output's sd.

    A constant output takes one from the measurements, so that its bias has a sound prior.
    """
    # A power of two, which loses no digits and keeps the squares finite.
    unit = 2.0 ** (int(np.frexp(np.abs(simulated).max())[1]) - 1)
    centre, sd = float(np.mean(simulated / unit) * unit), float(np.std(simulated / unit) * unit)
    if sd > _ROUNDING * abs(centre):
        return sd
    return (float(np.sqrt(np.mean((measured - centre) ** 2))) if measured.size else 0.0) or abs(centre) or 1.0


def spread_of(simulated: np.ndarray, measured: np.ndarray, trimmed: float = BULK) -> float:
    """Returns the typical variation of one output.

    `measured` may be empty, and then the `trimmed` simulated values are the yardstick.
    """
    sd = standard_deviation(simulated, measured)
    if measured.size:
        # A simulator that is flat over most of its priors, as a narrow peak is, errs the other way.
        sd = max(sd, float(measured.std()) / _FLAT)
        middle = float(np.median(measured))
        distances, size = np.abs(simulated - middle), float(np.sqrt(np.mean(measured**2)))
        yardstick = max(float(measured.std()), float(np.quantile(distances, _NEAREST)))
        # If the simulator can come near a curve of measurements, and seldom does, its ranges are merely wide.
        if len(np.unique(measured)) >= _CURVE and distances.min() < size < yardstick / _TAME:
            yardstick = size
    else:
        middle = float(np.median(simulated))
        yardstick = standard_deviation(
            np.clip(simulated, *np.quantile(simulated, [trimmed, 1 - trimmed])), measured
        )
    if yardstick <= _ROUNDING * abs(middle) or sd <= _TAME * yardstick:
        return sd
    return yardstick * max(_TAME**2 * yardstick / sd, _WILD)
