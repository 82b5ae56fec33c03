"""Estimates that should be those of least squares, on a long record and on published data."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import dcto_torch as dt
from benchmarks.experiment_cases import carotene

TIMES = np.arange(800.0)
CURRENT = np.repeat(np.random.default_rng(0).choice([0, 0, 1, 2, 3, -1], 32), 25) * 1.0
CHARGE = np.cumsum(CURRENT) / 3600


def across(ohms, seconds):
    kept = np.exp(-1 / seconds)
    return lfilter([ohms * (1 - kept)], [1, -kept], CURRENT)


def cell(t, r0, r1, tau):
    return (4.1 - 0.5 * CHARGE - r0 * CURRENT - across(r1, tau))[np.round(t).astype(int)]


@pytest.mark.parametrize("discrepancy", [dt.Discrepancy(orthogonal=True), False], ids=["orthogonal", "none"])
def test_a_pulsed_cell_that_lacks_a_slow_branch(discrepancy):
    real = cell(TIMES, 0.03, 0.012, 6) - across(0.025, 150)
    expected = least_squares(lambda x: cell(TIMES, *x) - real, [0.03, 0.02, 30], x_scale="jac").x
    problem = dt.Problem(
        series="t",
        calibration={"r0": (0.005, 0.08), "r1": (0.002, 0.08), "tau": (2, 300)},
        outputs="volts",
        simulator=dt.Curve(cell),
        measurements=pd.DataFrame({"t": TIMES, "volts": np.random.default_rng(1).normal(real, 0.001)}),
        discrepancy=discrepancy,
    )
    fit = dt.calibrate(problem, ess=100, seed=0)
    best = fit.best_fit()
    assert ((best["q05"] < expected) & (expected < best["q95"])).all()
    if discrepancy:
        assert fit.summary()["mean"][:3].tolist() == pytest.approx(expected, rel=0.06)


def test_carotene_has_the_published_log_likelihood(shared_data):
    fit = dt.calibrate(carotene(shared_data), "map", resamples=20, seed=0)
    assert fit.log_likelihood == pytest.approx(46.688, abs=0.002)
