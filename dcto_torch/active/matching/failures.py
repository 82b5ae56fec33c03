"""Where an inversion's runs fail."""

import numpy as np

from dcto_torch.active.matching.state import SearchState
from dcto_torch.gp.choosing import Failures, admissible


def failures_of(state: SearchState) -> Failures:
    runs, known = sorted([*state.residuals, *state.failed]), state.plan.correlations
    succeeded, key = state.tensor(np.isfinite(state.distances[runs])) > 0, ("failures", *runs)
    failures = Failures(state.tensor(state.points[runs]), succeeded, known.get(key))
    if failures.correlation is not None:
        known[key] = failures.correlation
    return failures


def open_to_runs(state: SearchState, points: np.ndarray) -> np.ndarray:
    return admissible(state.tensor(points), state.tensor(state.points), failures_of(state))
