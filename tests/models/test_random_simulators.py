"""A random simulator's scatter is learned, and joins a measurement's and a part's."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.problem.problem import specification_of
from tests.models.test_counts import compiled

TIMES = np.arange(1.0, 7.0)


def sd_at(x):
    return 0.05 * np.exp(2 * x)


def noisy(x, k, seed):
    return np.random.default_rng(seed).normal(k * x, sd_at(x))


def replicated(settings=40, replicates=8):
    random = np.random.default_rng(0)
    x, k = (
        (stats.qmc.LatinHypercube(2, rng=random).random(settings) + np.array([0, 1])).repeat(replicates, 0).T
    )
    return pd.DataFrame({"x": x, "k": k, "y": random.normal(k * x, sd_at(x))})


def problem(**changes):
    stated = {
        "design": {"x": (0, 1)},
        "calibration": {"k": (1, 2)},
        "outputs": "y",
        "runs": replicated(),
        "measurements": {"x": [0.3, 0.6, 0.6, 0.9], "y": [0.5, 0.7, 1.0, 1.3]},
        "noise_sd": 0.001,
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(problem(), ess=300, seed=0)


def test_replicates_that_differ_give_the_posterior_of_the_true_scatter(fit):
    x, y = fit.problem.measurements[["x", "y"]].to_numpy().T
    precision = (x**2 / sd_at(x) ** 2).sum()
    assert fit.draws["k"].mean() == pytest.approx((x * y / sd_at(x) ** 2).sum() / precision, abs=0.06)
    assert fit.draws["k"].std() == pytest.approx(precision**-0.5, rel=0.25)
    assert [each.code for each in fit.verdict() if "emulator" in each.code] == []
    assert fit.cross_validate().scores.loc[("runs", "y"), "coverage"] == pytest.approx(0.9, abs=0.05)


def test_a_measurement_has_the_scatter_and_reality_does_not_and_both_are_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.dcto")
    at = {"x": [0.15, 0.5, 0.85]}
    measured, real = (dt.load(tmp_path / "fit.dcto").predict(at, of=of) for of in ("measurement", "reality"))
    pd.testing.assert_frame_equal(measured, fit.predict(at, of="measurement"))
    assert np.sqrt(measured["y_sd"] ** 2 - real["y_sd"] ** 2).tolist() == pytest.approx(
        sd_at(np.array(at["x"])), rel=0.25
    )


@pytest.mark.slow
def test_the_botorch_models_count_the_scatter(fit):
    X = torch.tensor([[0.15], [0.85]], dtype=torch.float64)
    noisy, plain = (fit.model.posterior(X, observation_noise=each).mixture_variance for each in (True, False))
    assert (noisy - plain).sqrt()[:, 0].tolist() == pytest.approx(sd_at(X[:, 0].numpy()), rel=0.25)
    runs, points = fit.problem.runs, torch.tensor([[0.2, 0.3], [0.9, 0.6]], dtype=torch.float64)
    low, high = torch.tensor(runs[["x", "k"]].agg(["min", "max"]).to_numpy())
    called, physical = fit.emulator(points), fit.emulator.posterior(low + points * (high - low))
    ratios = physical.variance[:, 0] / called.variance[0]
    assert ratios.tolist() == pytest.approx([runs["y"].var(ddof=0)] * 2, rel=0.01)


def test_the_runs_keep_their_own_seeds():
    runs = replicated(10, 3).assign(seed=np.arange(30) * 7 + 100)
    assert sorted(problem(runs=runs).runs["seed"]) == runs["seed"].tolist()


def test_a_share_of_parts_counts_the_scatter(fit):
    x = dt.dcto(fit, {"x": dt.Maximize(), "y": dt.Below(1.2, 0.5, share=0.95)}, ess=50, seed=0).recommended[
        "x"
    ]
    assert stats.norm.cdf(1.2, fit.draws["k"].median() * x, sd_at(x)) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    ("runs", "stochastic", "expected"),
    [
        (replicated(), None, True),
        (replicated(), False, False),
        (replicated(replicates=1), None, False),
        (replicated(replicates=1), True, True),
        (pd.concat([replicated(replicates=1)] * 2), None, False),
        (pd.concat([replicated(replicates=1), replicated(replicates=1).assign(y=np.nan)]), None, False),
    ],
)
def test_only_replicates_that_differ_switch_it_on(runs, stochastic, expected):
    assert (
        specification_of(problem(runs=runs, emulator=dt.Emulator(stochastic=stochastic))).is_stochastic
        is expected
    )


def test_replicates_that_happen_to_agree_all_count():
    assert len(problem(runs=replicated().round({"y": 0})).runs) == 320


def test_along_a_series_the_scatter_is_correlated_and_is_saved(tmp_path):
    random, drifts = np.random.default_rng(0), np.linspace(1, 2, 30).repeat(12)
    walks = np.outer(drifts, TIMES) + random.normal(0, 0.3, (360, 6)).cumsum(1)
    runs = pd.DataFrame({"k": drifts.repeat(6), "time": np.tile(TIMES, 360), "y": walks.ravel()})
    stated = problem(design=None, series="time", runs=runs, measurements={"time": TIMES, "y": walks[170]})
    model = compiled(stated)
    points = Points.of(torch.linspace(0, 1, 6).double()[:, None], torch.tensor([[0.5]]).double())
    covariance = model.simulator_model.scatter.covariance(points)[0] * model.spec.scale_of("y").width ** 2
    assert covariance.numpy() == pytest.approx(0.09 * np.minimum.outer(TIMES, TIMES), rel=0.35, abs=0.03)
    fit = dt.calibrate(stated, ess=200, seed=0)
    # A random walk says all that it can in its last value.
    assert fit.draws["k"].std() == pytest.approx(0.3 / 6**0.5, rel=0.25)
    fit.save(tmp_path / "fit.dcto")
    at = {"time": TIMES}
    pd.testing.assert_frame_equal(
        dt.load(tmp_path / "fit.dcto").predict(at, of="measurement"), fit.predict(at, of="measurement")
    )


def test_simulate_gives_each_run_a_seed_that_repeats():
    first, again, other = (dt.simulate(noisy, {"x": 0.5, "k": (1, 2)}, 8, seed=seed) for seed in (0, 0, 1))
    pd.testing.assert_frame_equal(first, again)
    assert len({*first["seed"], *other["seed"]}) == 16
    assert first["y"].tolist() == [noisy(*row) for row in first[["x", "k", "seed"]].itertuples(index=False)]


@pytest.mark.slow
def test_an_expensive_simulator_with_a_seed_is_replicated_and_found_to_be_random():
    fit = dt.calibrate(problem(runs=None, simulator=dt.Expensive(noisy, 60)), ess=100, seed=0)
    runs = fit.problem.runs
    assert len(runs) == 60 and 4 <= runs.duplicated(["x", "k"]).sum() < 50
    assert "random simulator" in str(fit) and 0.08 < fit.draws["k"].std() < 0.3


def test_a_random_function_cannot_be_called_directly():
    random = np.random.default_rng(0)
    with pytest.raises(dt.InputError, match=r"different outputs for the same inputs.*Expensive"):
        problem(runs=None, simulator=lambda x, k: random.normal(k * x))
