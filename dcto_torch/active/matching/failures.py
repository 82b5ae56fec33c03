"""Where an inversion's runs fail."""

import numpy as np

from dcto_torch.active.matching.state import History
from dcto_torch.gp.choosing import Failures, worth_running


def failures_of(history: History) -> Failures:
    runs, known = sorted([*history.residuals, *history.failed]), history.plan.correlations
    succeeded, key = history.tensor(np.isfinite(history.distances[runs])) > 0, ("failures", *runs)
    failures = Failures(history.tensor(history.points[runs]), succeeded, known.get(key))
    if failures.correlation is not None:
        known[key] = failures.correlation
    return failures


def open_to_runs(history: History, points: np.ndarray) -> np.ndarray:
    return worth_running(history.tensor(points), history.tensor(history.points), failures_of(history))
