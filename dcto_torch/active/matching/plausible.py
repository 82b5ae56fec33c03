"""The inputs that the runs so far do not rule out, as in history matching."""

import numpy as np
from scipy.stats import qmc

from dcto_torch.active.matching.solving import clouds, sweeps
from dcto_torch.active.matching.state import SearchState
from dcto_torch.active.matching.whole_series import series_emulator

# In standard deviations: Pukelsheim's three-sigma rule, the usual cutoff of history matching.
_RULED_OUT = 3.0
# A share of 0.1%, the least that is printed, is then about four points.
_SAMPLE = 4096


def roughness(residuals: np.ndarray) -> float:
    """Returns the size of the part of the residuals that is independent from one time to the next."""
    if len(residuals) < 3:
        return 0.0
    # Second differences of independent errors have six times their variance, and hardly see a smooth misfit.
    return float(
        np.sqrt(min(len(residuals) * np.mean(np.diff(residuals, 2) ** 2) / 6, residuals @ residuals))
    )


def plausible_inputs(state: SearchState, allowed: float) -> tuple[np.ndarray, float]:
    """Returns points whose residuals may be no longer than `allowed`, and their share of the unit cube."""
    # The mean square of n independent errors has a standard deviation of sqrt(2/n) times itself.
    limit = allowed * np.sqrt(1 + _RULED_OUT * np.sqrt(2 / len(state.residuals[state.best])))
    spread = qmc.Sobol(state.dimensions, rng=state.generator).random(_SAMPLE)
    # A small region would slip between evenly spread points.
    best = state.points[state.best]
    points = np.vstack([spread, clouds(state, best, 200), *sweeps(best)])
    chance = state.failures.chance_of_success(state.tensor(points)).cpu().numpy()
    kept = chance >= 0.5 * chance.max()
    if len(state.residuals) > state.dimensions:
        kept &= _least_misfit(state, points) <= limit
    runs = state.points[state.distances <= limit**2]
    return np.vstack([runs, points[kept]]), float(kept[:_SAMPLE].mean())


def _least_misfit(state: SearchState, points: np.ndarray) -> np.ndarray:
    """Returns each point's shortest residuals that keep every coefficient within 3 sd of its prediction."""
    fit = series_emulator(state)
    mean, variance = fit.predict(state.tensor(points))
    sd = (variance + fit.correlation.nugget * fit.variance).sqrt()
    return (mean.abs() - _RULED_OUT * sd).clamp_min(0).norm(dim=1).cpu().numpy()
