import re

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy import stats
from torch.distributions import LogNormal
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.gp.points import Points
from dcto_torch.studies.calibration.result import record_of
from tests.cases import codes, compiled_of, small

X = np.linspace(0.2, 4, 15)
TERMS = {"discrepancy_relative", "discrepancy_drift"}


def line(y, noise=0.01, **options):
    arguments = {
        "controls": {"x": (0.2, 4)},
        "calibration": {"gain": (0.2, 1.2)},
        "simulator": lambda x, gain: gain * x,
    }
    measured = {"x": X, "y": y + np.random.default_rng(0).normal(0, noise, len(X))}
    return dt.Problem(**arguments | options, outputs="y", measurements=measured)


def said(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("offset", [0, 293])
def test_the_posterior_is_that_of_quadrature(offset):
    bias = dt.Discrepancy(sd=0.05, relative=0.04, drift=0.03, lengthscale=0.5)
    problem = line(
        offset + 0.6 * X / (1 + X / 20),
        simulator=lambda x, gain: offset + gain**2 * x,
        discrepancy=bias,
        noise_sd=0.01,
    )
    gains, y = np.linspace(0.2, 1.2, 1001), problem.measurements["y"]
    means = offset + gains[:, None] ** 2 * X
    every = offset + gains[:, None] ** 2 * np.linspace(0.2, 4, 500)
    origin = np.clip(0, every.mean() - 3 * every.std(), None)
    correlation, logs = np.exp(-(((X[:, None] - X) / 3.8 / 0.5) ** 2) / 2), []
    for gain, mean in zip(gains, means, strict=True):
        sizes = 0.05**2 + 0.04**2 * np.outer(*[mean - origin] * 2) + 0.03**2 * np.outer(*[2 * gain * X] * 2)
        logs.append(stats.multivariate_normal.logpdf(y, mean, correlation * sizes + 1e-4 * np.eye(15)))
    weights = np.exp(logs - np.max(logs))
    sd, draws = (
        np.cov(gains, aweights=weights, ddof=0) ** 0.5,
        dt.calibrate(problem, ess=2000, seed=0).draws["gain"],
    )
    assert draws.mean() == pytest.approx(np.average(gains, weights=weights), abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.07)


@pytest.mark.parametrize("from_runs", [False, True])
def test_the_interval_survives_friction_where_an_additive_bias_misses(from_runs):
    problem = line(0.65 * X / (1 + X / 20))
    if from_runs:
        runs = dt.simulate(
            lambda x, gain: gain * x, {"x": (0.2, 4), "gain": (0.2, 1.2)}, 30, output="y", seed=0
        )
        problem = problem.replace(simulator=None, runs=runs)
    low, high = dt.calibrate(problem, seed=0).draws["gain"].quantile([0.05, 0.95])
    assert low < 0.65 < high < low + 0.5


@pytest.mark.parametrize(
    ("discrepancy", "terms"),
    [
        (None, TERMS),
        (dt.Discrepancy(orthogonal=True, kernel="matern52"), TERMS),
        (dt.Discrepancy(relative=0), {"discrepancy_drift"}),
        (dt.Discrepancy(sd=0.1), set()),
        (dt.Discrepancy.published(), set()),
        (dt.Discrepancy(kernel=RBFKernel()), set()),
        (dt.Discrepancy(sd=0.1, relative=LogNormal(-2.0, 1.0)), {"discrepancy_relative"}),
    ],
)
def test_a_stated_size_keeps_the_released_model_unless_more_is_asked_for(discrepancy, terms):
    assert TERMS & set(compiled_of(line(X / 2, discrepancy=discrepancy)).parameters.groups) == terms


@pytest.mark.parametrize("given", [-0.1, "some", torch.distributions.Normal(0.0, 1.0), {"z": 0.1}])
def test_a_bad_term_is_refused_by_name(given):
    with pytest.raises(dt.InputError, match="drift"):
        dt.calibrate(line(X / 2, discrepancy=dt.Discrepancy(drift=given)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"orthogonal": True}, {"mean": "linear"}, {"kernel": RBFKernel(), "relative": 0.2, "drift": 0.1}],
)
def test_the_terms_reach_the_gpytorch_model_the_paths_and_the_archive(options, tmp_path):
    bias = dt.Discrepancy(**options)
    fit = dt.calibrate(small(discrepancy=bias), ess=20, max_draws=24, seed=0)
    conditional, sites = record_of(fit).fit.predictive, torch.tensor([[0.1, 0.8], [0.7, 0.4]]).double()
    process = conditional.parts[-1].source
    at = process.locate(Points.of(sites))
    assert_close(fit.discrepancy(sites).covariance_matrix, process.covariance(at, at))
    assert_close(fit.discrepancy(sites).variance, process.variance(at))
    generator = torch.Generator().manual_seed(0)
    paths = torch.cat([conditional.draw(generator)(Points.of(sites)) for _ in range(40)])
    means, variances = conditional.marginal(Points.of(sites))
    assert_close(paths.var(0), means.var(0) + variances.mean(0), rtol=0.25, atol=0)
    fit.save(tmp_path / "fit.dcto")
    table = {"x": [0.3], "d": [0.6]}
    pd.testing.assert_frame_equal(
        dt.load(tmp_path / "fit.dcto", discrepancy=bias).predict(table), fit.predict(table)
    )


@pytest.mark.slow
def test_what_was_learned_is_said_in_words():
    demo = dt.calibrate(examples.vibration(), seed=0)
    assert re.search(r"reality's damping is about 1\.[45] times the simulator's", said(demo))
    assert "on-bound" not in codes(demo)
    shifted = dt.calibrate(line(0.6 * X - 2, calibration={"gain": (0.55, 0.65)}), seed=0)
    assert re.search(r"reality's y is about (1\.9|2|2\.1) below the simulator's", said(shifted))
    assert "reality's" not in said(dt.calibrate(line(0.6 * X), seed=0))


@pytest.mark.slow
def test_constants_that_are_unfit_alone_are_pointed_to_the_best_fit():
    problem = line(0.4 * X + 1.2)
    (finding,) = [f for f in dt.calibrate(problem, seed=0).verdict() if "best_fit()" in f.message]
    least = np.sqrt(np.linalg.lstsq(X[:, None], problem.measurements["y"])[1][0] / len(X))
    assert float(re.search(r"with the best fit by ([\d.]*\d)", finding.message)[1]) == pytest.approx(
        least, rel=0.01
    )
    for sound in (problem.replace(discrepancy=dt.Discrepancy(orthogonal=True)), line(0.6 * X)):
        assert "best_fit()" not in said(dt.calibrate(sound, seed=0))


@pytest.mark.parametrize(("method", "low"), [("modular", 1e-12), ("modular", 0), ("map", 1e-12)])
def test_a_small_constant_on_a_wide_range_is_not_on_a_bound(method, low):
    options = {"calibration": {"gain": (low, 1e-6)}, "discrepancy": False, "noise_sd": 1e-10}
    fit = dt.calibrate(line(1e-9 * X, 1e-10, **options), method, resamples=10, seed=0)
    assert fit.summary().loc["gain", "mean"] == pytest.approx(1e-9, rel=0.04)
    assert "on-bound" not in codes(fit)


def interval_of_gain(count, reality, **changes):
    x = np.linspace(0.2, 4, count)
    rows = {"x": x, "y": reality(x) + np.random.default_rng(0).normal(0, 0.01, count)}
    stated = {"controls": ["x"], "calibration": {"gain": (0.2, 1.2)}, "outputs": "y", "measurements": rows}
    fit = dt.calibrate(dt.Problem(simulator=lambda x, gain: gain * x, **stated | changes), ess=200, seed=0)
    return fit.summary().loc["gain", ["q05", "q95"]].to_numpy()


@pytest.mark.slow
def test_an_exact_simulator_earns_a_narrow_interval_however_vague_the_prior():
    def width(**changes):
        return np.ptp(interval_of_gain(40, lambda x: 0.65 * x, **changes))

    snug = width()
    assert snug < 0.4 * width(discrepancy=dt.Discrepancy(shrink=False))
    assert width(calibration={"gain": dt.Log(1e-3, 1e3)}) < 1.5 * snug


@pytest.mark.slow
def test_missing_physics_is_covered_and_a_vague_prior_hardly_widens_it():
    snug, vague = (
        interval_of_gain(40, lambda x: 0.65 * x / (1 + x / 20), calibration={"gain": prior})
        for prior in ((0.2, 1.2), dt.Log(1e-3, 1e3))
    )
    assert snug[0] < 0.65 < snug[1] and np.ptp(vague) < 1.3 * np.ptp(snug)
