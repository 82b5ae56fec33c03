"""The falling ball, and coverage from very few runs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dcto_torch as dt


def test_the_ball_without_a_discrepancy_gives_least_squares_and_scores_worse(ball):
    plain, biased = (
        dt.calibrate(ball.replace(discrepancy=on), "map", resamples=5, seed=0) for on in (False, True)
    )
    assert plain.summary().loc["g", "mean"] == pytest.approx(8.15, abs=0.1)
    ranking = dt.compare({"without": plain, "with": biased})
    assert list(ranking.index) == ["with", "without"]
    assert ranking.loc["with", "log_score"] >= 4.19


def test_eight_runs_and_tiny_noise_still_cover():
    def simulator(x, t):
        return np.sin(3 * t * x) + t * x

    covered = 0
    for seed in range(12):
        random = np.random.default_rng(seed)
        runs = pd.DataFrame(stats.qmc.LatinHypercube(2, rng=random).random(8), columns=["x", "t"])
        truth, x = random.uniform(0.1, 0.9), random.uniform(size=10)
        problem = dt.Problem(
            controls=["x"],
            calibration={"t": (0, 1)},
            outputs="y",
            runs=runs.assign(y=simulator(**runs)),
            measurements={"x": x, "y": simulator(x, truth)},
            noise_sd=1e-5,
            discrepancy=False,
        )
        row = dt.calibrate(problem, ess=100, seed=seed).summary().loc["t"]
        covered += row["q05"] < truth < row["q95"]
    assert covered >= 9
