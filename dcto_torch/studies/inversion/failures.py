"""Steering away from where runs fail."""

import numpy as np
from scipy.spatial.distance import cdist

from dcto_torch.gp.kriging import fit_correlation, krige
from dcto_torch.studies.inversion.history import History

_MOST_RUNS = 400


def chance_of_success(history: History, points: np.ndarray) -> np.ndarray:
    """A GP's estimate from runs scored 1 or 0.

    Its kernel is rough enough to follow the edge of a region, and its nugget can grow to take up failures
    that strike at random, which are then no reason to avoid their neighbourhood.
    """
    if not history.failed:
        return np.ones(len(points))
    runs = sorted([*history.residuals, *history.failed])
    runs = runs[: _MOST_RUNS // 2] + runs[_MOST_RUNS // 2 :][-_MOST_RUNS // 2 :]
    tried = history.tensor(history.points[runs])
    scores = history.tensor(np.isfinite(history.distances[runs])[:, None])
    key = ("failures", *runs)
    if key not in history.plan.correlations:
        history.plan.correlations[key] = fit_correlation(tried, scores, 1.0, (1e-4, 100.0), largest_rate=5.0)
    fit = krige(history.plan.correlations[key], tried, scores)
    return fit.predict_mean(history.tensor(points))[:, 0].clamp(0, 1).cpu().numpy()


def worth_running(history: History, points: np.ndarray) -> np.ndarray:
    """Which `points` are new and not likely to fail. If none is both, those that are new."""
    new = cdist(points, history.points, "chebyshev").min(axis=1) > 1e-9
    chance = chance_of_success(history, points)
    # Relative to the best on offer, as a simulator may fail most of the time everywhere.
    safe = new & (chance >= 0.65 * chance.max())
    return safe if safe.any() else new
