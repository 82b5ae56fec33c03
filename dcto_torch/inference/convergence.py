"""Bulk and tail effective sample sizes and rank R-hat (Vehtari and others 2021), and HMC's divergences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from arviz_stats.base import array_stats

LARGEST_R_HAT = 1.01
"""The limit that Vehtari and others recommend."""

MINOR_SHARE, MINOR_R_HAT = 0.25, 1.05
"""What a hyperparameter needs: that share of the ESS, and that R-hat. The answer is what must converge."""

TAIL_SHARE = 0.5
"""The tail ESS needed, as a share of the bulk ESS asked for.

At the default of 400 it puts each end of a 90% interval within 1.5% of probability. It is the least of two
noisy estimates for each parameter, so asking for as much as of the bulk would lengthen sound chains.
"""

AT_LONG_STEPS = -1.0
"""Marks a divergence with longer steps than its kernel often takes.

Shorter ones still explore that region.
"""

# The other divergences are attempts to enter a region that no step can follow, so their share is about the
# share of the posterior that may be missed. Less than this moves a 90% interval by no more than its Monte
# Carlo error. Fewer than that many say too little about their share.
_DIVERGENT_SHARE, _FEWEST_DIVERGENT = 0.01, 5


@dataclass(frozen=True)
class Convergence:
    """The first three have an entry for each parameter. NaN, as where one never varies, counts as converged.

    `divergent` is `chains x draws`: 1 or `AT_LONG_STEPS` where the trajectory before a draw diverged, 0 where
    it did not, and NaN where there was none. It is None if that is not known.

    Less is asked of a parameter that `is_minor`. Where one has less, the `predictions` are diagnosed too.
    """

    ess: np.ndarray
    r_hat: np.ndarray
    tail_ess: np.ndarray
    divergent: np.ndarray | None = None
    is_minor: np.ndarray | None = None
    predictions: "Convergence | None" = None

    @classmethod
    def unknown(cls, count: int) -> "Convergence":
        ess, r_hat, tail_ess = np.full((3, count), np.nan)
        return cls(ess, r_hat, tail_ess)

    def shortfalls(self, ess: float) -> np.ndarray:
        """Returns about how many times longer the chains must be, for each parameter."""
        is_minor = False if self.is_minor is None else self.is_minor
        needed, largest = (
            np.where(is_minor, MINOR_SHARE * ess, ess),
            np.where(is_minor, MINOR_R_HAT, LARGEST_R_HAT),
        )
        with np.errstate(divide="ignore"):
            by_ess = np.fmax(needed / self.ess, TAIL_SHARE * needed / self.tail_ess)
        # R-hat - 1 falls as one over the length of the chains.
        return np.fmax(np.fmax(by_ess, (self.r_hat - 1) / (largest - 1) * (1 + 1e-9)), 0)

    def shortfall(self, ess: float) -> float:
        """Returns the worst of any parameter or prediction: at most one when the chains are long enough."""
        predicted = 0.0 if self.predictions is None else self.predictions.shortfall(ess)
        return float(self.shortfalls(ess).max(initial=predicted))

    def of_places(self, places: Sequence[int] | np.ndarray) -> "Convergence":
        """Picks some of the parameters."""
        each = {name: getattr(self, name) for name in ("ess", "r_hat", "tail_ess", "is_minor")}
        return replace(self, **{name: it[places] for name, it in each.items() if it is not None})

    @property
    def diverging(self) -> np.ndarray | None:
        """True for each chain and draw whose trajectory diverged."""
        return None if self.divergent is None else np.abs(self.divergent) > 0

    @property
    def divergences(self) -> int | None:
        return None if self.diverging is None else int(self.diverging.sum())

    @property
    def trajectories(self) -> int:
        return 0 if self.divergent is None else int(np.isfinite(self.divergent).sum())

    @property
    def diverges(self) -> bool:
        """True if so many diverged even with short steps that the draws may be biased (Betancourt 2017)."""
        return int(np.sum(self.divergent == 1)) >= max(
            _FEWEST_DIVERGENT, _DIVERGENT_SHARE * self.trajectories
        )


def diagnose(draws: np.ndarray) -> Convergence:
    """Diagnoses `parameters x chains x draws`, by ArviZ."""
    found, axes = Convergence.unknown(len(draws)), {"chain_axis": 1, "draw_axis": 2}
    varies = np.ptp(draws, axis=(1, 2)) > 0
    if varies.any():
        # ArviZ takes a spread below 1e-15 for none at all, whatever the units.
        moving = draws[varies] - np.median(draws[varies], axis=(1, 2), keepdims=True)
        moving /= np.abs(moving).max(axis=(1, 2), keepdims=True)
        with np.errstate(all="ignore"):
            found.ess[varies] = array_stats.ess(moving, method="bulk", **axes)
            found.r_hat[varies] = array_stats.rhat(moving, method="rank", **axes)
            found.tail_ess[varies] = array_stats.ess(moving, method="tail", prob=(0.05, 0.95), **axes)
    return found
