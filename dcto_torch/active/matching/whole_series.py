"""The default method: expected improvement of the whole series' distance, then Gauss–Newton."""

import numpy as np
import torch
from torch import Tensor

from dcto_torch.active.history import Suggestion
from dcto_torch.active.matching.gauss_newton import gauss_newton
from dcto_torch.active.matching.solving import clouds, solve
from dcto_torch.active.matching.state import SearchState
from dcto_torch.gp.basis import series_basis
from dcto_torch.gp.choosing import in_turn
from dcto_torch.gp.kriging import Kriging

# Each vector of the basis is an output of the emulator, and a step's cost goes by their number.
_MOST_VECTORS = 30
# Every candidate gets the same antithetic draws, so few are needed to rank them.
_SAMPLES = 128
# A smaller share of the distance is not worth a run of the search: Gauss–Newton gets it at the end.
_NEGLIGIBLE = 1e-4
# With a normD below this, the best run is likely to be in the right basin.
_CLOSE = 1e-3


def whole_series(state: SearchState, n: int) -> Suggestion:
    """Suggests up to `n` runs: by expected improvement, or by Gauss–Newton near a match or the end."""
    reserve = min(3 * (state.dimensions + 1), (state.budget - state.plan.initial) // 3)
    if state.remaining <= reserve or state.distances[state.best] < _CLOSE:
        polish = gauss_newton(state, n)
        if len(polish.points):
            return polish
    return Suggestion(_search(state, n), "search")


def series_emulator(state: SearchState) -> Kriging:
    """Fits a GP of the residuals' coordinates in an SVD basis, so that the target is the origin."""

    def coefficients(residuals: Tensor) -> Tensor:
        origin = torch.zeros_like(residuals[0])
        basis = series_basis(residuals, explained=1 - 1e-12, most=_MOST_VECTORS, spanning=origin)
        return residuals @ basis.vectors.mT

    return state.emulator("series", coefficients, power=2.0)


def expected_improvement(mean: Tensor, variance: Tensor, best: Tensor, normals: Tensor) -> Tensor:
    """Estimates E max(best − ‖y‖², 0) for y ~ N(`mean`, `variance`), by Monte Carlo.

    Both are `b x k`, and the `normals` are `k x samples`.
    """
    distances = (
        mean.square().sum(dim=1, keepdim=True)
        + 2 * (mean * variance.sqrt()) @ normals
        + variance @ normals.square()
    )
    return (best - distances).clamp_min(0).mean(dim=1)


def _search(state: SearchState, n: int) -> np.ndarray:
    fit = series_emulator(state)
    candidates = _candidates(state, fit, n)
    x = state.tensor(candidates)
    half = state.tensor(state.generator.standard_normal((len(fit.mean), _SAMPLES // 2)))
    normals = torch.cat([half, -half], dim=1)
    # A failed run will never tell us more, so it is as good as explored.
    fit = fit.expecting(state.tensor(state.points[state.failed]))
    waiting = state.tensor(state.points[state.pending])
    # The emulator's own view of the best run, or its error there would look like an improvement.
    known = fit.predict_mean(state.tensor(state.points[[state.best]])).square().sum()

    def scores(chosen: list[int]) -> Tensor:
        assumed = torch.cat([waiting, x[chosen]])
        best = torch.cat([known[None], fit.predict_mean(assumed).square().sum(dim=1)]).min()
        mean, variance = fit.expecting(assumed).predict(x)
        score = expected_improvement(mean, variance, best, normals)
        score[chosen] = 0
        return score if score.max() > _NEGLIGIBLE * best else _optimism(mean, variance, best)

    return candidates[in_turn(min(n, len(candidates)), scores)]


def _optimism(mean: Tensor, variance: Tensor, best: Tensor) -> Tensor:
    """Returns minus the standard deviations by which each point misses a clear gain."""
    return (0.9 * best.sqrt() - mean.norm(dim=1)) / variance.sum(dim=1).sqrt().clamp_min(1e-150)


def _candidates(state: SearchState, fit: Kriging, n: int) -> np.ndarray:
    best = state.points[state.best]
    spread = state.generator.random((600 + 10 * n, state.dimensions))
    promise = fit.predict_mean(state.tensor(spread)).square().sum(dim=1).cpu().numpy()
    # The second start is kept away from the best run, to give another basin its chance.
    promise[np.linalg.norm(spread - best, axis=1) < 0.3] = np.inf
    solutions = [solve(state, [fit], start) for start in (best, spread[promise.argmin()])]
    towards = best + np.array([[0.5], [0.25]]) * (solutions[0] - best)
    candidates = np.vstack([*solutions, towards, clouds(state, best, 60), spread])
    return state.open_to_runs(candidates)
