"""Bulk effective sample size and rank R-hat (Vehtari and others 2021), from ArviZ."""

from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

LARGEST_R_HAT = 1.01


@dataclass(frozen=True)
class Convergence:
    """One entry for each parameter. A parameter that never varies has NaN, and counts as converged."""

    ess: np.ndarray
    r_hat: np.ndarray

    def shortfall(self, ess: float) -> float:
        """Roughly how many times longer the chains must be; at most one when they have converged."""
        least = np.fmin.reduce(self.ess, initial=np.inf)
        worst = np.fmax.reduce(self.r_hat, initial=1.0)
        # R-hat - 1 falls as one over the length of the chains.
        return float(max(ess / least, (worst - 1) / (LARGEST_R_HAT - 1) * (1 + 1e-9)))

    def slowest(self, count: int) -> np.ndarray | None:
        """The places of that many of the worst by R-hat and by ESS, or None if that would be most of them."""
        if len(self.ess) <= 2 * count:
            return None
        return np.union1d(np.argsort(-self.r_hat)[: count // 2], np.argsort(self.ess)[: count // 2])


def diagnose(draws: np.ndarray) -> Convergence:
    """For `parameters x chains x draws`."""
    ess, r_hat = np.full((2, len(draws)), np.nan)
    varies = np.ptp(draws, axis=(1, 2)) > 0
    if varies.any():
        # ArviZ takes a spread below 1e-15 for none at all, whatever the units.
        moving = draws[varies] - np.median(draws[varies], axis=(1, 2), keepdims=True)
        moving /= np.abs(moving).max(axis=(1, 2), keepdims=True)
        with np.errstate(all="ignore"):
            ess[varies] = array_stats.ess(moving, chain_axis=1, draw_axis=2, method="bulk")
            r_hat[varies] = array_stats.rhat(moving, chain_axis=1, draw_axis=2, method="rank")
    return Convergence(ess, r_hat)
