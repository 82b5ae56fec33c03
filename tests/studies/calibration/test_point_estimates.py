"""What a MAP fit and a headline give to someone who compares them with a paper."""

import numpy as np
import pytest
from scipy.stats import norm

import dcto_torch as dt

X = np.linspace(0.1, 1, 12)
Y = 2000 * X + np.random.default_rng(0).normal(0, 50, 12)


def problem(simulator=lambda x, k: k * x, calibration=None, **changes):
    stated = {"measurements": {"x": X, "y": Y}, "noise_sd": 50, "discrepancy": False} | changes
    return dt.Problem(
        controls=["x"],
        calibration=calibration or {"k": (0, 5000)},
        outputs="y",
        simulator=simulator,
        **stated,
    )


def test_the_log_likelihood_is_in_physical_units():
    fit = dt.calibrate(problem(), "map", resamples=2, seed=0)
    expected = norm(X @ Y / (X @ X) * X, 50).logpdf(Y).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert f"{fit.log_likelihood:.3f}" in str(fit)
    with pytest.raises(dt.InputError, match='needs method="map"'):
        _ = dt.calibrate(problem(), ess=20, seed=0).log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", ["bootstrap", "jackknife"])
def test_refits_spread_along_what_the_measurements_leave_free(uncertainty):
    ranges = {"a": (0, 2000), "b": (0, 2000), "idle": (0, 1)}
    stated = problem(lambda x, a, b, idle: (a + b) * x, ranges)
    draws = dt.calibrate(stated, "map", uncertainty=uncertainty, resamples=40, seed=0).draws
    assert draws["idle"].std() > 0.15 and draws["a"].std() > 200
    assert (draws["a"] + draws["b"]).std() < 4 * 50 / np.linalg.norm(X)


def test_a_constant_on_a_log_scale_is_headlined_by_its_median():
    fit = dt.calibrate(
        problem(lambda x, k, idle: k * x, {"k": (0, 5000), "idle": dt.Log(1e-3, 1e3)}), ess=100, seed=0
    )
    said = float(" ".join(str(fit).split()).split("idle is ")[1].split()[0])
    assert said == pytest.approx(fit.draws["idle"].median(), rel=1e-3)
    assert fit.draws["idle"].mean() > 10 * said
