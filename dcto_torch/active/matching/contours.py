"""The two published methods, which match the series at its knots alone: MSCE and history matching."""

import numpy as np
from scipy.stats import qmc

from dcto_torch.acquisition import Implausibility, LogContourExpectedImprovement
from dcto_torch.active.matching.failures import open_to_runs
from dcto_torch.active.matching.solving import solve
from dcto_torch.active.matching.state import History, Suggestion
from dcto_torch.active.matching.whole_series import series_emulator
from dcto_torch.gp.kriging import Kriging
from dcto_torch.gp.kriging_model import KrigingModel

POWER = 1.95
INTERSECTION = "intersection"
_CANDIDATES = 5000
_STARTS = 8


def msce(history: History, n: int) -> Suggestion:
    """Up to `n` runs by contour EI at the knot whose turn it is. The last run is where the contours meet."""
    plan = history.plan
    if history.remaining == 1:
        return _intersection(history)
    made = max(len(history.points) - plan.initial, 0)
    turns = np.arange(plan.budget - plan.initial - 1) * len(plan.knots) // (plan.budget - plan.initial - 1)
    turn = int(turns[made])
    fit = _knot_emulator(history, plan.knots[turn])
    fit = fit.expecting(history.tensor(history.points[history.failed + history.pending]))
    candidates = _candidates(history)
    x = history.tensor(candidates)
    chosen: list[int] = []
    for _ in range(min(n, int((turns[made:] == turn).sum()), len(candidates))):
        score = LogContourExpectedImprovement(KrigingModel(fit.expecting(x[chosen])), level=0.0)(x[:, None])
        score[chosen] = -np.inf
        chosen.append(int(score.argmax()))
    return Suggestion(candidates[chosen], f"contour {turn + 1}")


def history_matching(history: History, n: int) -> Suggestion:
    """A wave of up to `n` candidates below the cutoff, the most plausible first.

    When none is left, or the budget is at its end, a run is made where the contours meet.
    """
    if history.remaining == 1:
        return _intersection(history)
    candidates = _candidates(history)
    model = KrigingModel(*(_knot_emulator(history, knot) for knot in history.plan.knots))
    scores = Implausibility(model, target=0.0)(history.tensor(candidates)[:, None]).cpu().numpy()
    order = scores.argsort()[: min(n, history.remaining - 1)]
    wave = order[scores[order] <= history.plan.cutoff]
    return Suggestion(candidates[wave], "wave") if len(wave) else _intersection(history)


def _knot_emulator(history: History, knot: int) -> Kriging:
    return history.emulator(knot, lambda residuals: residuals[:, [knot]], POWER)


def _candidates(history: History) -> np.ndarray:
    candidates = qmc.LatinHypercube(history.dimensions, rng=history.generator).random(_CANDIDATES)
    return candidates[open_to_runs(history, candidates)]


def _intersection(history: History) -> Suggestion:
    if history.pending or history.stages[-1] == INTERSECTION:
        return Suggestion(history.points[:0], INTERSECTION)
    fits = [_knot_emulator(history, knot) for knot in history.plan.knots]
    starts = history.points[history.distances.argsort()[: min(_STARTS, len(history.residuals))]]
    meetings = np.array([solve(history, fits, start) for start in starts])
    meetings = meetings[open_to_runs(history, meetings)]
    # Contours can meet in several places. The paper takes the one where the whole series is nearest.
    distances = series_emulator(history).predict_mean(history.tensor(meetings)).square().sum(dim=1)
    return Suggestion(meetings[distances.cpu().numpy().argsort()[:1]], INTERSECTION)
