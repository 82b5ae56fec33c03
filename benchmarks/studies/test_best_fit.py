"""The best fit of a population."""

import numpy as np

import dcto_torch as dt
from tests.studies.calibration.test_best_fit import QUICK, friction, problem, through_zero


def test_with_groups_it_is_that_of_the_typical_one():
    random, x = np.random.default_rng(0), np.tile(np.linspace(0.2, 4, 6), 6)
    gains, specimen = 0.65 * np.exp(0.02 * np.linspace(-1.5, 1.5, 6)), np.repeat(range(6), 6)
    rows = {"x": x, "specimen": specimen, "y": random.normal(friction(x, gains[specimen]), 0.01)}
    stated = problem(
        measurements=rows,
        group="specimen",
        calibration={"gain": dt.PerGroup((0.2, 1.2))},
        discrepancy=dt.Discrepancy(group=0),
    )
    best = dt.calibrate(stated, **QUICK).best_fit().loc["gain"]
    assert abs(best["mean"] - through_zero(x, friction(x))) < 2 * best["sd"] < 0.04
