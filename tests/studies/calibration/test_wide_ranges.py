"""Precise measurements, wide ranges and wild corners, against least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import dcto_torch as dt
from dcto_torch.problem.spread import spread_of

NONE = np.empty(0)


def saturating(x, b1, b2):
    return b1 * (1 - np.exp(-b2 * x))


def steep(x, b1, b2, b3):
    return b1 * np.exp(b2 / (x + b3))


def regression(model, x, truth, noise, bounds):
    """The problem, and the least-squares values with their sds and the residuals' sd."""
    y = model(x, *truth) + np.random.default_rng(0).normal(0, noise, len(x))
    best, covariance = optimize.curve_fit(model, x, y, truth, maxfev=10**5)
    residual = np.sqrt(np.square(y - model(x, *best)).sum() / (len(x) - len(truth)))
    problem = dt.Problem(
        controls=["x"],
        calibration={f"b{index}": each for index, each in enumerate(bounds, 1)},
        outputs="y",
        simulator=model,
        measurements={"x": x, "y": y},
        discrepancy=False,
    )
    return problem, best, np.sqrt(covariance.diagonal()), residual


def codes(result):
    return [finding.code for finding in result.verdict()]


WIDE = saturating, np.linspace(80, 760, 14), (240, 5e-4), 0.1, [(0, 1e4), (0, 0.01)]
WILD = steep, np.linspace(50, 125, 16), (0.006, 6000, 340), 2.5, [(0.003, 0.012), (3e3, 12e3), (170, 680)]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "sampler"), [(WIDE, "auto"), (WIDE, "smc"), (WILD, "auto")])
def test_the_posterior_is_that_of_least_squares(case, sampler):
    problem, best, sds, residual = regression(*case)
    fit = dt.calibrate(problem, sampler=sampler, seed=0)
    *middles, noise = fit.draws.median()
    assert np.abs((middles - best) / sds).max() < 0.3
    assert fit.draws.std().to_numpy()[:-1] == pytest.approx(1.1 * sds, rel=0.2)
    assert noise == pytest.approx(residual, rel=0.15)
    assert "not-converged" not in codes(fit) and sampler in ("auto", fit.sampler)


@pytest.mark.slow
def test_the_bootstrap_of_a_map_estimate_keeps_its_width_in_wide_ranges():
    problem, _, sds, residual = regression(*WIDE)
    draws = dt.calibrate(problem, "map", seed=0).draws
    low, high = draws["noise_sd[y]"].quantile([0.05, 0.95])
    assert low < residual * 1.1 and high > 1.5 * low
    assert draws.std().to_numpy()[:-1] == pytest.approx(sds, rel=0.5)


@given(st.integers(0, 1000), st.sampled_from([1e3, 1e12, 1e100]), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_tame_spread_is_the_sd_and_one_wild_run_cannot_ruin_it(seed, wild, unit):
    simulated, measured = (unit * np.random.default_rng(seed).normal(3, 1, size) for size in (200, 10))
    for seen in (measured, NONE):
        assert spread_of(simulated, seen) == pytest.approx(simulated.std())
        assert 0.2 < spread_of(np.r_[simulated, 1e3 * wild * unit], seen) / unit < 5


def test_a_narrow_peak_with_no_measurements_keeps_a_usable_tolerance():
    problem = dt.Problem(
        design={"x": (0, 1)}, outputs="y", simulator=lambda x: np.exp(-(((x - 0.4) / 0.03) ** 2))
    )
    design = dt.dcto(problem, {"y": dt.Target(0.5)}, seed=0)
    assert np.abs(design.draws["x"] - 0.4).median() == pytest.approx(0.03 * np.log(2) ** 0.5, abs=1e-3)
    assert (design.draws["x"] > 0.4).mean() == pytest.approx(0.5, abs=0.1)
    assert codes(design) == []
