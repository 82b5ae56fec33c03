"""Candidate points, and where an emulator's mean meets the target."""

import numpy as np
from scipy.optimize import least_squares

from dcto_torch.active.matching.state import SearchState
from dcto_torch.gp.kriging import Kriging

# As shares of the ranges, each a third to a fifth of the last: the distance to a match is not known.
_CLOUD_SIZES = np.array([0.2, 0.06, 0.02, 0.005, 0.001])


def clouds(state: SearchState, centre: np.ndarray, each: int) -> np.ndarray:
    """Draws `each` points at each of several distances from `centre`."""
    noise = state.generator.standard_normal((each, len(_CLOUD_SIZES), state.dimensions))
    return np.clip(centre + _CLOUD_SIZES[:, None] * noise, 0, 1).reshape(-1, state.dimensions)


def sweeps(centre: np.ndarray) -> np.ndarray:
    """Returns `d x 9 x d` points: each input in turn crosses its range, with the others held at `centre`."""
    moved = np.eye(len(centre), dtype=bool)[:, None]
    return np.where(moved, np.linspace(0, 1, 9)[:, None], centre)


def solve(state: SearchState, fits: list[Kriging], start: np.ndarray) -> np.ndarray:
    """Finds the point near `start` at which the predicted residuals have the least sum of squares."""

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.concatenate([fit.predict_mean(state.tensor(x[None]))[0].cpu().numpy() for fit in fits])

    def jacobian(x: np.ndarray) -> np.ndarray:
        return np.concatenate([fit.jacobian(state.tensor(x)).cpu().numpy() for fit in fits])

    # The solver stays inside its bounds, and barely moves from a start that is on one.
    inside = np.clip(start, 1e-3, 1 - 1e-3)
    with np.errstate(all="ignore"):
        x = least_squares(residuals, inside, jacobian, (0, 1), ftol=1e-6, gtol=1e-14, max_nfev=25).x
    return np.where(np.abs(x - x.round()) < 1e-6, x.round(), np.where(np.isfinite(x), x, start))
