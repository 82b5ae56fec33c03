"""The few times that describe a series: the knots of a regression spline (Resch, Mandal and Ranjan)."""

from dataclasses import dataclass

import numpy as np

# Times by candidate knots, in one array of 32 MB. A longer series has its candidates thinned.
_MOST_CELLS = 4_000_000


@dataclass(frozen=True)
class Knots:
    """Positions in the series in the order chosen, the mean squared error after each, and how many to use."""

    positions: list[int]
    errors: list[float]
    count: int

    @property
    def chosen(self) -> list[int]:
        return self.positions[: self.count]


def choose_knots(times: np.ndarray, values: np.ndarray, most: int = 10) -> Knots:
    """Adds to a cubic spline, one at a time, the interior knot that lowers its squared error most."""
    if len(times) < 8:
        # A cubic with three knots would pass through so few points: use them all.
        return Knots(list(range(len(times))), [0.0] * len(times), len(times))
    t = (times - times[0]) / (times[-1] - times[0])
    candidates = np.arange(1, len(t) - 1, -(-len(t) // max(_MOST_CELLS // len(t), 2 * most)))
    # A knot adds one truncated cubic. Either side gives the same spline, and the shorter rounds less.
    side = np.where(t[candidates] < 0.5, -1.0, 1.0)
    columns = np.maximum(side * (t[:, None] - t[candidates]), 0.0) ** 3
    basis = np.linalg.qr(np.vander(t - 0.5, 4))[0]
    residual = values - values.mean()
    positions: list[int] = []
    errors: list[float] = []
    for _ in range(min(most, len(t) - 4)):
        for _ in range(2):  # The second pass removes the rounding error of the first.
            columns -= basis @ (basis.T @ columns)
            residual = residual - basis @ (basis.T @ residual)
        lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-150)
        gains = np.abs(residual @ columns) / lengths
        best = int(np.argmax(np.where(np.isin(candidates, positions), -1.0, gains)))
        basis = columns[:, [best]] / lengths[best]
        residual = residual - basis @ (basis.T @ residual)
        positions.append(int(candidates[best]))
        errors.append(float(np.mean(residual**2)))
    return Knots(positions, errors, elbow(errors))


def elbow(errors: list[float]) -> int:
    """Returns the first k ≥ 3 with e_k − 2 e_(k−1) + e_(k−2) > 0, or else the number of knots."""
    bends = np.flatnonzero(np.diff(errors, 2) > 0)
    return int(bends[0]) + 3 if len(bends) else len(errors)
