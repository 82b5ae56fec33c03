"""Space-filling designs in the unit cube."""

from collections.abc import Callable

import numpy as np

from dcto_torch.errors import require_choice
from dcto_torch.problem import checks

KINDS = ("maxpro", "maximin", "sobol")

# A criterion is a sum over pairs of points: cost(Σ_k gap(x_ik − x_jk)).
Elementwise = Callable[[np.ndarray], np.ndarray]

# Points tried as partners in one swap. They are judged in one array, so a few cost hardly more than one.
_PARTNERS = 16
# Bounds the time spent on a very large design, where a plain Latin hypercube is nearly as good.
_MOST_WORK = 1e8


def space_filling(n: int, dimensions: int, *, kind: str = "maxpro", seed: int | None) -> np.ndarray:
    """Returns an `n x dimensions` design strictly inside the unit cube.

    "maxpro" is a Latin hypercube that lowers Σ 1 / Π_k (x_ik − x_jk)², so that it fills every projection
    (Joseph, Gul and Ba 2015). "maximin" is one that lowers Σ ‖x_i − x_j‖^−30, a smooth stand-in for the
    smallest distance (Morris and Mitchell 1995). "sobol" is the start of a scrambled Sobol sequence, so
    a larger design with the same seed contains a smaller one.
    """
    require_choice("The design", kind, KINDS)
    n = checks.whole(n, "The number of runs", 1)
    dimensions = checks.whole(dimensions, "The number of variables", 1)
    generator = np.random.default_rng(seed)
    if kind == "sobol":
        from scipy.stats import qmc  # Slow to import, and workers never need it.

        points = qmc.Sobol(dimensions, rng=generator).random_base2(int(n - 1).bit_length())[:n]
        # Sobol points are multiples of 2^−30. At 0 an unbounded distribution has no quantile.
        return points + 2.0**-31
    levels = np.tile((np.arange(n) + 0.5) / n, (dimensions, 1))
    points = generator.permuted(levels, axis=1).T.copy()
    gap, cost = (_log_gap, _inverse_product) if kind == "maxpro" else (np.square, _inverse_power)
    if n > 2 and dimensions > 1:
        _exchange(points, gap, cost, generator)
    return points


def _log_gap(difference: np.ndarray) -> np.ndarray:
    # −3 is the mean of log (u − v)² for uniform u and v: taking it off keeps long products in range.
    return np.log(np.maximum(difference**2, 1e-30)) + 3.0


def _inverse_product(total: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(-total, 600.0))


def _inverse_power(total: np.ndarray) -> np.ndarray:
    return np.maximum(total, 1e-15) ** -15.0


def _exchange(
    points: np.ndarray, gap: Elementwise, cost: Elementwise, generator: np.random.Generator
) -> None:
    """Swaps entries within columns, in place, whenever that lowers the criterion."""
    n, dimensions = points.shape
    count = min(_PARTNERS, n - 1)
    steps = int(min(8 * n * dimensions, _MOST_WORK / (count * n * dimensions)))
    for _ in range(steps):
        rows = generator.choice(n, count + 1, replace=False)
        k = generator.integers(dimensions)
        gaps = gap(points[rows, None, :] - points)
        own = gaps[..., k]
        others = gaps.sum(axis=-1) - own
        before = cost(others[0] + own[0]) + cost(others[1:] + own[1:])
        after = cost(others[0] + own[1:]) + cost(others[1:] + own[0])
        change = after - before
        # The two points that swap keep their distance from each other.
        change[:, rows[0]] = 0.0
        change[np.arange(count), rows[1:]] = 0.0
        totals = change.sum(axis=1)
        if totals.min() < 0.0:
            pair = rows[[0, 1 + totals.argmin()]]
            points[pair, k] = points[pair[::-1], k]
