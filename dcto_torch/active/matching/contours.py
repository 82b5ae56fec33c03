"""The two published methods, which match the series at its knots alone: MSCE and history matching."""

import numpy as np
from scipy.stats import qmc

from dcto_torch.acquisition import Implausibility, LogContourExpectedImprovement
from dcto_torch.active.history import Suggestion
from dcto_torch.active.matching.solving import solve
from dcto_torch.active.matching.state import SearchState
from dcto_torch.active.matching.whole_series import series_emulator
from dcto_torch.gp.kriging import Kriging
from dcto_torch.gp.kriging_model import KrigingModel

# Of the power-exponential correlation. Just under 2, it is nearly Gaussian but far better conditioned.
POWER = 1.95
INTERSECTION = "intersection"
# Both methods take the best of a random set, with no optimiser, so its size sets their resolution.
_CANDIDATES = 5000
# The best runs from which a meeting of the contours is sought. There may be several meetings.
_STARTS = 8


def msce(state: SearchState, n: int) -> Suggestion:
    """Suggests up to `n` runs by multiple scalar contour estimation (Resch, Mandal and Ranjan).

    They have the greatest contour EI at the knot whose turn it is. The last run is where the contours meet.
    """
    plan = state.plan
    if state.remaining == 1:
        return _intersection(state)
    made = max(len(state.points) - plan.initial, 0)
    turns = (
        np.arange(state.budget - plan.initial - 1)
        * len(plan.knots.chosen)
        // (state.budget - plan.initial - 1)
    )
    turn = int(turns[made])
    fit = _knot_emulator(state, plan.knots.chosen[turn])
    fit = fit.expecting(state.tensor(state.points[state.failed + state.pending]))
    candidates = _candidates(state)
    x = state.tensor(candidates)
    chosen: list[int] = []
    for _ in range(min(n, int((turns[made:] == turn).sum()), len(candidates))):
        score = LogContourExpectedImprovement(KrigingModel(fit.expecting(x[chosen])), level=0.0)(x[:, None])
        score[chosen] = -np.inf
        chosen.append(int(score.argmax()))
    return Suggestion(candidates[chosen], f"contour {turn + 1}")


def history_matching(state: SearchState, n: int) -> Suggestion:
    """Suggests a wave of up to `n` candidates below the cutoff of implausibility, the lowest first.

    When none is left, or the budget is at its end, a run is made where the contours meet.
    """
    if state.remaining == 1:
        return _intersection(state)
    candidates = _candidates(state)
    model = KrigingModel(*(_knot_emulator(state, knot) for knot in state.plan.knots.chosen))
    scores = Implausibility(model, target=0.0)(state.tensor(candidates)[:, None]).cpu().numpy()
    order = scores.argsort()[: min(n, state.remaining - 1)]
    wave = order[scores[order] <= state.plan.cutoff]
    return Suggestion(candidates[wave], "wave") if len(wave) else _intersection(state)


def _knot_emulator(state: SearchState, knot: int) -> Kriging:
    return state.emulator(knot, lambda residuals: residuals[:, [knot]], POWER)


def _candidates(state: SearchState) -> np.ndarray:
    candidates = qmc.LatinHypercube(state.dimensions, rng=state.generator).random(_CANDIDATES)
    return state.open_to_runs(candidates)


def _intersection(state: SearchState) -> Suggestion:
    if state.pending or state.stages[-1] == INTERSECTION:
        return Suggestion(state.points[:0], INTERSECTION)
    fits = [_knot_emulator(state, knot) for knot in state.plan.knots.chosen]
    starts = state.points[state.distances.argsort()[: min(_STARTS, len(state.residuals))]]
    meetings = np.array([solve(state, fits, start) for start in starts])
    meetings = state.open_to_runs(meetings)
    # Contours can meet in several places. The paper takes the one where the whole series is nearest.
    distances = series_emulator(state).predict_mean(state.tensor(meetings)).square().sum(dim=1)
    return Suggestion(meetings[distances.cpu().numpy().argsort()[:1]], INTERSECTION)
