"""Formats numbers with the digits that it takes to tell them from their neighbours."""

import math

# Significant digits. Four are enough to read, and past twelve a computed number shows its rounding errors.
_FEWEST, _MOST = 4, 12
# A difference shows to about this share of itself.
_RESOLUTION = 0.05
# Of a share: from where whole points are too coarse, and past where no sample of ours can tell.
_NEAR_AN_END, _MOST_DECIMALS = 0.02, 9


def digits_for(value: float, *near: float) -> int:
    """Returns four significant digits, or more if it takes more to tell `value` from those `near` it."""
    gaps = [gap for other in near if 1e-11 * abs(value) < (gap := abs(other - value)) < math.inf]
    if not gaps or not value:
        return _FEWEST
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(_RESOLUTION * min(gaps) * 2)) + 1
    return min(max(needed, _FEWEST), _MOST)


def number(value: float, *near: float) -> str:
    return f"{value:.{digits_for(value, *near)}g}"


def within(value: float, *widths: float) -> str:
    """Formats a value that lies in intervals or ranges of those widths."""
    return number(value, *(value + width for width in widths))


def span(low: float, high: float) -> str:
    """Formats an interval, such as "1549.6 to 1550.4"."""
    return f"{number(low, high)} to {number(high, low)}"


def percent(share: float) -> str:
    """Formats a share in whole points, but never rounds it to all or none.

    Near those, two digits of what is left show.
    """
    rest = min(share, 1 - share)
    if not 0 < rest < _NEAR_AN_END:
        return f"{share:.0%}"
    if rest < 10.0**-_MOST_DECIMALS:
        least = 10.0**-_MOST_DECIMALS
        return f"under {percent(least)}" if share < 0.5 else f"over {percent(1 - 1.001 * least)}"
    return f"{100 * share:.{-math.floor(math.log10(rest)) - 1}f}".rstrip("0").rstrip(".") + "%"


def chance(probability: float) -> str:
    """Formats a probability to two digits of its rarer side, such as "3.1e-05" or "0.9972"."""
    if probability < 0.5 or probability == 1:
        return f"{probability:.2g}"
    return f"{probability:.{min(1 - math.floor(math.log10(1 - probability)), _MOST)}f}"
