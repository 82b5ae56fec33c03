import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal

import dcto_torch as dt
from dcto_torch import examples
from tests.cases import codes, small, two_outputs, vibration

X = np.linspace(0.1, 1, 8)
NOISE = np.random.default_rng(0).normal(size=8)


def line(simulator=lambda x, t: t * x, prior=(0, 4), y=2 * X + 0.3 * NOISE, **changes):
    arguments = {
        "simulator": simulator,
        "measurements": {"x": X, "y": y},
        "noise_sd": 0.3,
        "discrepancy": False,
    }
    return dt.Problem(controls=["x"], calibration={"t": prior}, outputs="y", **arguments | changes)


def assert_matches(fit, mean, sd):
    """Within four Monte Carlo errors."""
    row = fit.summary().loc["t"]
    assert row["mean"] == pytest.approx(mean, abs=4 * sd / row["ess"] ** 0.5)
    assert row["sd"] == pytest.approx(sd, rel=4 / row["ess"] ** 0.5)


def by_quadrature(simulator, y, log_prior=lambda t: 0):
    t = np.linspace(1e-6, 4, 40_001)
    weights = np.exp(stats.norm.logpdf(y, simulator(X, t[:, None]), 0.3).sum(1) + log_prior(t))
    mean = np.average(t, weights=weights)
    return mean, np.average((t - mean) ** 2, weights=weights) ** 0.5


@pytest.fixture(scope="module")
def rig(shared_data):
    return dt.calibrate(vibration(shared_data), seed=0)


def test_the_vibration_fit_converges_and_holds_the_published_modulus(rig):
    summary = rig.summary()
    assert list(summary.columns) == ["mean", "sd", "q05", "q50", "q95", "ess", "r_hat"]
    assert summary.loc["modulus", "q05"] < 6.2e10 < summary.loc["modulus", "q95"]
    assert summary.loc["modulus", "ess"] >= 400 and summary.loc["modulus", "r_hat"] < 1.01
    assert (summary["ess"] >= 100).all() and (summary["r_hat"] < 1.05).all()


@pytest.mark.slow
def test_a_gain_that_was_left_out_is_predicted(shared_data):
    table = pd.read_csv(shared_data / "vibration_measurements.csv")
    kept, left = table[table["gain"] != 41], table[table["gain"] == 41]
    errors = []
    for bias in (dt.Discrepancy(shrink=False), None):
        problem = vibration(shared_data, measurements=kept).replace(discrepancy=bias)
        # One measurement lies within one fit's Monte Carlo error of its interval's end.
        each = [dt.calibrate(problem, seed=seed).predict(left, of="measurement") for seed in range(10)]
        predicted = sum(each) / len(each)
        errors.append(((predicted["damping_mean"] - left["damping"]) ** 2).mean() ** 0.5)
        assert left["damping"].between(predicted["damping_lower"], predicted["damping_upper"]).sum() >= 2
    assert errors[0] < 0.07 and errors[1] < 1.15 * errors[0]


def test_the_vibration_verdict_and_the_outlying_run(rig, shared_data):
    assert {"not-identified", "large-discrepancy"} <= set(codes(rig))
    runs = pd.read_csv(shared_data / "vibration_runs.csv")
    worst = (
        (runs["damping"] - examples.damping_ratio(runs["mass"], runs["gain"], runs["modulus"])).abs().idxmax()
    )
    assert list(rig.cross_validate().outliers["row"]) == [worst + 2]


@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_a_conjugate_case_has_its_exact_posterior(correlation):
    covariance = 0.09 * correlation ** np.abs(np.subtract.outer(range(8), range(8)))
    y = 2 * X + 0.3 * NOISE
    precision = X @ np.linalg.solve(covariance, X) + 1 / 0.5**2
    mean = (X @ np.linalg.solve(covariance, y) + 1.0 / 0.5**2) / precision
    fit = dt.calibrate(
        line(prior=Normal(1.0, 0.5), noise_sd=None, noise_covariance=covariance), ess=2000, seed=0
    )
    assert_matches(fit, mean, precision**-0.5)
    predicted = fit.predict({"x": [2.0]}, of="measurement", level=0.8).iloc[0]
    sd = (4 / precision + 0.09) ** 0.5
    assert list(predicted) == pytest.approx([2 * mean, sd, *stats.norm(2 * mean, sd).interval(0.8)], abs=0.12)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, t: np.abs(t - 2) * 3 * x + 2 * x,
        lambda x, t: np.where(t > 2, 0.2, 0) + t * x,
        lambda x, t: np.floor(4 * t) / 4 * x,
    ],
    ids=["kink", "step", "stairs"],
)
def test_a_numpy_simulator_that_is_not_smooth_is_sampled_correctly(simulator):
    y = 2.1 * X + 0.3 * NOISE
    assert_matches(dt.calibrate(line(simulator, y=y), ess=1000, seed=0), *by_quadrature(simulator, y))


def test_torch_and_numpy_twins_both_give_the_posterior_under_a_prior_with_no_quantile_function():
    y = np.exp(0.8 * X) + 0.3 * NOISE
    exact = by_quadrature(lambda x, t: np.exp(t * x), y, stats.gamma(3, scale=0.2).logpdf)
    for library in (np, torch):
        problem = line(lambda x, t, exp=library.exp: exp(t * x), Gamma(3.0, 5.0), y)
        assert_matches(dt.calibrate(problem, ess=1000, seed=0), *exact)


@pytest.mark.slow
def test_one_seed_gives_identical_draws_and_a_drawn_seed_is_kept(leaves_global_state_alone):
    problem = examples.vibration()
    first = dt.calibrate(problem)
    again = leaves_global_state_alone(lambda: dt.calibrate(problem, seed=first.seed))
    pd.testing.assert_frame_equal(first.draws, again.draws, check_exact=True)
    assert not first.draws.equals(dt.calibrate(problem, seed=first.seed + 1).draws)


@pytest.fixture(scope="module")
def plain():
    return dt.calibrate(examples.vibration(), seed=0)


def test_the_four_kinds_of_prediction_fit_together(plain):
    points = pd.DataFrame({"gain": [5.0, 50.0], "mass": [0.8, 1.1]}, index=["a", "b"])
    reality, simulator, bias, measurement = (
        plain.predict(points, of=of) for of in ("reality", "simulator", "discrepancy", "measurement")
    )
    assert list(reality.index) == ["a", "b"]
    assert list(reality["damping_mean"]) == pytest.approx(
        list(simulator["damping_mean"] + bias["damping_mean"])
    )
    # Its tail is so heavy that only the very draws of the prediction will do.
    noise = (plain.draws["noise_sd[damping]"].iloc[np.arange(200) * len(plain.draws) // 200] ** 2).mean()
    assert list(measurement["damping_sd"] ** 2 - reality["damping_sd"] ** 2) == pytest.approx(
        [noise] * 2, rel=1e-3
    )
    exact = examples.damping_ratio(points["mass"], points["gain"], plain.draws["modulus"].mean())
    assert list(simulator["damping_mean"]) == pytest.approx(list(exact), rel=0.03)


def test_predicting_outside_the_runs_is_flagged_and_an_empty_cell_refused(plain):
    assert plain.predict({"mass": [1.0], "gain": [50]}).attrs["findings"] == []
    with pytest.warns(UserWarning, match="outside the simulator's runs"):
        assert plain.predict({"mass": [1.0], "gain": [500]}).attrs["findings"][0].code == "extrapolation"
    with pytest.raises(dt.InputError, match="a column for each of mass, gain"):
        plain.predict({"mass": [1.0]})
    with pytest.raises(dt.InputError, match='"gain" is empty'):
        plain.predict({"mass": [1.0, 1.0], "gain": [50, None]})


@pytest.mark.slow
def test_outputs_share_the_parameters_and_may_have_gaps():
    problem = small(runs=40, rows=40, discrepancy=dt.Discrepancy(mean=0.1, sd=0.01))
    summary, table = dt.calibrate(problem, seed=0).summary(), problem.measurements
    assert list(summary.loc[["a", "b"], "mean"]) == pytest.approx([0.6, 0.3], abs=0.05)
    for output, truth in two_outputs(table["x"], table["d"], 0.6, 0.3).items():
        assert summary.loc[f"noise_sd[{output}]", "mean"] == pytest.approx(
            (table[output] - truth).std(), rel=0.15
        )


def test_a_problem_with_no_controls_is_calibrated_from_replicates():
    y = 2 + 0.3 * NOISE
    problem = dt.Problem(
        calibration={"t": (0, 4)},
        outputs="y",
        simulator=lambda t: t,
        measurements={"y": y},
        noise_sd=0.3,
        discrepancy=False,
    )
    fit = dt.calibrate(problem, seed=0)
    assert_matches(fit, y.mean(), 0.3 / 8**0.5)
    assert fit.predict()["y_mean"][0] == pytest.approx(y.mean(), abs=0.03)
    assert len(fit.predict({"other": [1, 2, 3]})) == 3


def test_with_no_measurements_the_prior_comes_back_and_the_simulator_is_trusted():
    fit = dt.calibrate(
        dt.Problem(
            controls={"x": (0, 1)}, calibration={"t": (0, 4)}, outputs="y", simulator=lambda x, t: t * x
        ),
        seed=0,
    )
    assert_matches(fit, 2, 4 / 12**0.5)
    assert "takes the simulator on trust" in " ".join(str(fit).split())


def test_a_known_bias_is_taken_off_before_calibrating():
    exact = by_quadrature(lambda x, t: t * x, 2 * X + 0.3 * NOISE)
    for mean, bias in [(0.7, 0.7), (lambda x: np.cos(5 * x), np.cos(5 * X))]:
        problem = line(
            y=2 * X + 0.3 * NOISE + bias, discrepancy=dt.Discrepancy(mean=mean, sd=1e-4, lengthscale=1)
        )
        assert_matches(dt.calibrate(problem, seed=0), *exact)


def test_precise_rows_count_for_more():
    sds = np.where(X < 0.5, 0.01, 1.0)
    y = 2 * X + sds * NOISE
    fit = dt.calibrate(line(measurements={"x": X, "y": y, "error": sds}, noise_sd="error"), seed=0)
    precision = (X**2 / sds**2).sum()
    assert_matches(fit, (X * y / sds**2).sum() / precision, precision**-0.5)
    assert fit.predict({"x": [0.0], "error": [0.5]}, of="measurement")["y_sd"][0] == pytest.approx(0.5)
