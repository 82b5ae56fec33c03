"""Minimises many separate functions within bounds, by BFGS, with one call for all of them at each step.

SciPy's L-BFGS-B would pay for a call for each, and on a GPU would wait for each.
"""

from collections.abc import Callable

import numpy as np

from dcto_torch import clock

Losses = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From `count x d` points, and the number of each one's function, to their values and gradients."""

# The share of the fall that its slope promises which a step must achieve (Nocedal and Wright 2006).
_SUFFICIENT = 1e-4
# A step that fails this often in a row ends the search.
_MOST_FAILURES = 8
# The most that one step changes a coordinate. These are logarithms, so that is a factor of twenty.
_LONGEST = 3.0


def descend(
    losses: Losses,
    starts: np.ndarray,
    bounds: np.ndarray,
    iterations: int,
    least_fall: float,
    least_slope: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the ends and their values, which are infinite where a start was impossible.

    A search ends when a step gains and expects less than `least_fall`, when no free slope passes
    `least_slope`, after its `iterations`, or when the time is up. `bounds` is `d x 2`.
    """
    (low, high), count = bounds.T, len(starts)
    points = starts.clip(low, high)
    values, slopes = losses(points, np.arange(count))
    hessians = np.tile(np.eye(len(low)), (count, 1, 1))
    lengths, falls = np.ones(count), np.full(count, np.inf)
    steps, failures = np.zeros((2, count), int)
    going = np.flatnonzero(np.isfinite(values))
    while len(going) and not clock.expired():
        clock.check()
        here, slope = points[going], slopes[going]
        is_free = ~((here <= low) & (slope > 0) | (here >= high) & (slope < 0))
        directions = _newton(hessians[going], slope * is_free, is_free)
        is_level = np.abs(slope * is_free).max(-1) < least_slope
        is_spent = np.maximum(falls[going], -(directions * slope).sum(-1) / 2) < least_fall
        is_on = ~is_level & ~is_spent & (steps[going] < iterations) & (failures[going] < _MOST_FAILURES)
        if not is_on.any():
            break
        going, here, slope, directions = going[is_on], here[is_on], slope[is_on], directions[is_on]
        scales = lengths[going] * np.minimum(1, _LONGEST / np.abs(directions).max(-1))
        trials = (here + scales[:, None] * directions).clip(low, high)
        found, new_slopes = losses(trials, going)
        promised, change = ((trials - here) * slope).sum(-1), found - values[going]
        is_taken = change < np.minimum(_SUFFICIENT * promised, 0)
        taken, failed = going[is_taken], going[~is_taken]
        hessians[taken] = _updated(
            hessians[taken], (trials - here)[is_taken], (new_slopes - slope)[is_taken], steps[taken] == 0
        )
        points[taken], values[taken], slopes[taken] = trials[is_taken], found[is_taken], new_slopes[is_taken]
        falls[taken], lengths[taken], failures[taken] = -change[is_taken], 1.0, 0
        steps[taken] += 1
        with np.errstate(all="ignore"):
            # To the least of the parabola through both ends.
            lengths[failed] *= np.nan_to_num(promised / (2 * (promised - change)))[~is_taken].clip(0.1, 0.5)
        failures[failed] += 1
    return points, values


def _newton(hessians: np.ndarray, slopes: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Returns Newton's step in the coordinates that no bound holds."""
    among_free = np.where(is_free[:, :, None] & is_free[:, None], hessians, np.eye(slopes.shape[-1]))
    return -np.linalg.solve(among_free, slopes[..., None])[..., 0]


def _updated(
    hessians: np.ndarray, moves: np.ndarray, changes: np.ndarray, is_first: np.ndarray
) -> np.ndarray:
    """Updates by BFGS, with Powell's damping where a function is not convex.

    A guess that proves too steep is first scaled down as a whole (Oren and Luenberger 1974), since the update
    alone would mend that one direction at a time.
    """
    along = (hessians @ moves[..., None])[..., 0]
    guessed, seen = (along * moves).sum(-1, keepdims=True), (changes * moves).sum(-1, keepdims=True)
    scales = (seen / guessed).clip(0.5, np.where(is_first[:, None], np.inf, 1.0))
    hessians, along, guessed = hessians * scales[..., None], along * scales, guessed * scales
    trust = 0.8 * guessed / np.maximum(guessed - seen, 0.8 * guessed)
    changes = trust * changes + (1 - trust) * along
    return hessians + _squared(changes, moves) - _squared(along, moves)


def _squared(vectors: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None] / (vectors * moves).sum(-1)[:, None, None]
