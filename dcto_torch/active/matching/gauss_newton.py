"""The last digits: Gauss–Newton steps from the best run, with slopes from probes beside it."""

import numpy as np
from scipy.optimize import lsq_linear

from dcto_torch.active.history import Suggestion
from dcto_torch.active.matching.state import PROBE, SearchState
from dcto_torch.gp.choosing import ENOUGH_CHANCE

STEP = "gauss-newton"
# Large enough for a simulator that prints six digits. The later sizes stand in for a probe that failed.
_PROBE_SIZES = (1e-4, -1e-4, 3e-4, -3e-4)
# Slopes measured this near are as good as new.
_NEAR = 3e-3
# The share of a full step that is tried, after each that brought no gain.
_SHARES = (1.0, 0.5, 0.1)


def gauss_newton(state: SearchState, n: int) -> Suggestion:
    """Suggests up to `n` probes, or one step. No points means that it must wait, or can do no more."""
    nothing = Suggestion(state.points[:0], STEP)
    if any(state.stages[run] == STEP for run in state.pending):
        return nothing
    columns = measured_slopes(state, _NEAR)
    if missing := [k for k in range(state.dimensions) if k not in columns]:
        probes = [probe for k in missing if (probe := _probe(state, k)) is not None]
        return (
            Suggestion(np.array(probes[:n]), PROBE) if probes and state.remaining > len(probes) else nothing
        )
    misses = int((state.stages[state.best + 1 :] == STEP).sum())
    jacobian = np.column_stack([columns[k] for k in range(state.dimensions)])
    for share in _SHARES[misses:]:
        if (point := _step(state, jacobian, share)) is not None:
            return Suggestion(point[None], STEP)
    return nothing


def measured_slopes(state: SearchState, within: float) -> dict[int, np.ndarray]:
    """Returns each input's slope of the residuals, from its latest probe `within` reach of the best run."""
    near = [run for run in _near_best(state, within) if run in state.residuals]
    columns = {}
    for probe in (run for run in near if state.stages[run] == PROBE):
        for base in (run for run in near if run < probe):
            gap = state.points[probe] - state.points[base]
            if len(moved := np.flatnonzero(np.abs(gap) > 1e-12)) == 1 and abs(gap[moved[0]]) > 1e-5:
                columns[int(moved[0])] = (state.residuals[probe] - state.residuals[base]) / gap[moved[0]]
    return columns


def _near_best(state: SearchState, within: float) -> list[int]:
    return np.flatnonzero(np.abs(state.points - state.points[state.best]).max(axis=1) < within).tolist()


def _probe(state: SearchState, k: int) -> np.ndarray | None:
    # Inputs that are rounded before they are run never move by so little.
    if (state.stages[_near_best(state, _NEAR)] == PROBE).sum() >= 3 * state.dimensions:
        return None
    for size in _PROBE_SIZES:
        point = state.points[state.best].copy()
        point[k] += size
        same = _runs_at(state, point)
        if set(same) & set(state.pending):
            return None
        if 0 <= point[k] <= 1 and not same:
            return point
    return None


def _runs_at(state: SearchState, point: np.ndarray) -> list[int]:
    return np.flatnonzero(np.abs(state.points - point).max(axis=1) < 1e-15).tolist()


def _step(state: SearchState, jacobian: np.ndarray, share: float) -> np.ndarray | None:
    centre, residual = state.points[state.best], state.residuals[state.best]
    length = np.linalg.norm(residual)
    # Damping that vanishes with the residual keeps the convergence quadratic even where inputs trade
    # off exactly (Fan and Yuan 2005).
    matrix = np.vstack([jacobian, 0.1 * length * np.eye(len(centre))])
    wanted = np.concatenate([-residual, np.zeros(len(centre))]) / length
    step = share * length * lsq_linear(matrix, wanted, (-centre / length, (1 - centre) / length), "bvls").x
    point = np.clip(centre + step, 0, 1)
    if np.linalg.norm(residual + jacobian @ step) > (1 - 1e-8) * length or _runs_at(state, point):
        return None
    here, there = state.failures.chance_of_success(state.tensor(np.stack([centre, point])))
    return point if there >= ENOUGH_CHANCE * here else None
