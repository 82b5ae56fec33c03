"""The documented arguments and members of a calibration, each on a small problem."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from torch.distributions import Beta, Gamma, LogNormal

import dcto_torch as dt
from tests.release import cases
from tests.release.archives import SAVED
from tests.release.cases import SOFTNESS, direct, emulated

POINT = {"load": [0.75], "depth": [1.5]}


def estimate(problem):
    return dt.calibrate(problem, "map", resamples=2, seed=0)


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(emulated(), "modular", ess=50, seed=7, device="cpu", progress=False)


def test_a_calibration_finds_the_constant_and_names_its_parameters(fit):
    summary = fit.summary()
    assert isinstance(fit, dt.Calibration)
    assert list(summary) == ["mean", "sd", "q05", "q50", "q95", "ess", "r_hat"]
    lengthscales = {f"discrepancy_lengthscale[sag, {name}]" for name in ("load", "depth")}
    assert (
        set(summary.index)
        == set(fit.draws)
        >= {"softness", "discrepancy_sd[sag]", "noise_sd[sag]", *lengthscales}
    )
    assert summary.q05["softness"] < SOFTNESS < summary.q95["softness"]
    assert summary.sd["softness"] < 0.2
    assert summary.ess.min() >= 50
    assert (fit.seed, fit.approximations, fit.problem.calibration) == (7, [], ("softness",))


def test_predictions_have_their_parts_and_their_level(fit):
    reality, simulator, bias, measured = (
        fit.predict(table=POINT, of=of).iloc[0]
        for of in ("reality", "simulator", "discrepancy", "measurement")
    )
    assert list(reality.index) == ["sag_mean", "sag_sd", "sag_lower", "sag_upper"]
    assert reality.sag_mean == pytest.approx(0.4, abs=0.03)
    assert reality.sag_mean == pytest.approx(simulator.sag_mean + bias.sag_mean)
    assert measured.sag_sd > reality.sag_sd
    assert fit.predict(POINT, "reality", level=0.5).sag_upper[0] < reality.sag_upper


def test_a_far_prediction_warns_and_carries_a_finding(fit):
    with pytest.warns(UserWarning):
        (finding,) = fit.predict({"load": 3.0, "depth": 1.5}).attrs["findings"]
    assert finding == dt.Finding(code="extrapolation", message=finding.message)


def test_a_fit_can_be_checked(fit):
    validation = fit.cross_validate()
    assert (len(validation.runs), len(validation.measurements), len(validation.outliers)) == (24, 8, 0)
    assert {"rmse", "coverage", "log_score"} <= set(validation.scores)
    assert validation.scores.rmse["measurements", "sag"] < 0.06
    indices = fit.sensitivity(level=0.8)
    assert indices.total["sag", "depth"] > indices.total["sag", "load"] > 0.05
    assert 0.8 < indices["first"].sum() < 1.05


def test_compare_puts_the_better_fit_first(fit):
    wrong = direct(calibration={"softness": (1.8, 2.0)}, discrepancy=False)
    wrong = dt.calibrate(wrong, ess=10, seed=0)
    table = dt.compare(fits={"wrong": wrong, "right": fit})
    assert (list(table.index), list(table)[:3]) == (
        ["right", "wrong"],
        ["log_score", "difference", "standard_error"],
    )
    assert table.log_score["right"] > table.log_score["wrong"]


@pytest.mark.parametrize(("uncertainty", "refits"), [("bootstrap", 5), ("jackknife", 8)])
def test_a_map_fit_is_least_squares_and_its_draws_are_refits(uncertainty, refits):
    problem = direct(discrepancy=False, noise_sd=0.01)
    with ThreadPoolExecutor(1) as pool:
        fit = dt.calibrate(problem, method="map", uncertainty=uncertainty, resamples=5, executor=pool, seed=0)
    slope = cases.sag(problem.measurements.load, problem.measurements.depth, 1)
    assert fit.summary()["mean"]["softness"] == pytest.approx(
        slope @ problem.measurements.sag / (slope @ slope), abs=2e-3
    )
    assert len(fit.draws) == refits


def test_the_published_priors_are_the_papers_and_full_samples_the_emulator():
    emulator, bias = dt.Emulator.published(), dt.Discrepancy.published()
    assert (emulator.mean, emulator.kernel, emulator.nugget) == ("constant", "gaussian", 1e-4)
    means = [
        each.mean.item() for option in (emulator, bias) for each in (option.precision, option.correlation)
    ]
    assert means == pytest.approx([1, 1 / 1.1, 1, 1 / 1.3])
    own = dt.Emulator(
        mean="constant", kernel="gaussian", precision=Gamma(400.0, 100.0), correlation=Beta(5.0, 2.0)
    )
    fit = dt.calibrate(emulated(emulator=own, discrepancy=bias), "full", ess=1, max_draws=8, seed=0)
    assert fit.draws["emulator_sd[sag]"].median() == pytest.approx(cases.runs().sag.std() / 2, rel=0.3)
    assert "emulator_lengthscale[sag, softness]" in fit.draws


@pytest.mark.parametrize(
    ("noise", "sd"),
    [
        ({"noise_sd": 0.03}, 0.03),
        ({"noise_sd": "error"}, 0.02),
        ({"noise_sd": {"sag": 0.03}}, 0.03),
        ({"noise_covariance": 0.04**2 * np.eye(8)}, 0.04),
        ({"noise_covariance": {"sag": 0.04**2 * np.eye(8)}}, 0.04),
    ],
)
def test_a_known_error_is_what_a_measurement_adds(noise, sd):
    fit = estimate(direct(measurements=cases.measurements().assign(error=0.02), discrepancy=False, **noise))
    added = fit.predict(POINT, "measurement").sag_sd[0] ** 2 - fit.predict(POINT).sag_sd[0] ** 2
    assert added**0.5 == pytest.approx(sd, rel=0.01)


@pytest.mark.parametrize(
    ("mean", "value"), [(0.1, 0.1), ({"sag": 0.1}, 0.1), (cases.shear, 0.025), ("zero", 0.0)]
)
def test_with_no_measurements_the_bias_is_what_was_stated(mean, value):
    bias = dt.Discrepancy(mean=mean, sd=0.05, lengthscale=0.4, kernel="power-exponential", power=1.5)
    fit = dt.calibrate(direct(calibration=None, simulator=cases.shear, measurements=None, discrepancy=bias))
    predicted = fit.predict(POINT, "discrepancy")
    assert [predicted.sag_mean[0], predicted.sag_sd[0]] == pytest.approx([value, 0.05], abs=1e-4)


def test_an_orthogonal_bias_leaves_the_constant_at_the_best_fit():
    measured = cases.measurements().eval("sag = sag + 0.1")
    slope = cases.sag(measured.load, measured.depth, 1)
    bias = dt.Discrepancy(orthogonal=True, precision=4, correlation=0.8)
    fit = estimate(direct(measurements=measured, discrepancy=bias, noise_sd=0.01))
    assert fit.summary()["mean"]["softness"] == pytest.approx(
        slope @ measured.sag / (slope @ slope), abs=0.03
    )


def test_a_varying_parameter_follows_its_variable():
    measured = cases.measurements().eval("sag = (2 * load - 0.3) * load / depth ** 2")
    varying = dt.Varying(prior=LogNormal(0.2, 0.4), over=["load"], lengthscale=0.9)
    problem = direct(
        calibration={"softness": varying}, measurements=measured, discrepancy=False, noise_sd=0.005
    )
    knots = estimate(problem).summary()["mean"]
    assert knots["softness[load=0.5]"] < 1 < 1.4 < knots["softness[load=1]"]


def test_a_series_is_calibrated_on_the_basis_that_was_asked_for():
    fit = estimate(cases.series(emulator=dt.Emulator(basis=3), discrepancy=False))
    assert fit.predict({"time": [cases.DAYS[5]]}).y_mean[0] == pytest.approx(np.exp(-1), abs=0.03)
    assert "noise_memory[y]" in fit.draws
    assert len(fit.emulator.train_targets) == 3


def test_every_form_of_table_gives_the_same_problem():
    folder = SAVED / "studies"
    frame = pd.read_csv(folder / "runs.csv")
    sheet = dt.Sheet(path=folder / "lab.xlsx", sheet="Runs", cells="A:D")
    for table in (frame, frame.to_dict("list"), frame.to_dict("records"), str(folder / "runs.csv"), sheet):
        problem = dt.Problem(controls=["load", "depth"], calibration=["softness"], outputs="sag", runs=table)
        assert np.allclose(
            problem.runs.sort_index()[["load", "depth", "softness", "sag"]], frame.drop(columns="mass")
        )
        assert (problem.controls, problem.design, problem.outputs) == (("load", "depth"), (), ("sag",))


def test_replace_changes_a_copy_and_bad_input_is_a_value_error():
    problem = direct()
    assert (problem.replace(measurements=None).measurements, len(problem.measurements)) == (None, 8)
    with pytest.raises(ValueError, match="sagging") as caught:
        problem.replace(outputs=["sagging"], runs=cases.runs(), simulator=None)
    assert isinstance(caught.value, dt.InputError)


def test_measurements_narrow_the_nugget_unless_it_is_noise():
    def sd_where_measured(is_noise):
        emulator = dt.Emulator(kernel="gaussian", mean="linear", nugget=0.04, nugget_is_noise=is_noise)
        fit = estimate(emulated(emulator=emulator, noise_sd=1e-3, discrepancy=False))
        return fit.predict(cases.measurements()).sag_sd

    assert sd_where_measured(False).max() < 1.1e-3
    assert sd_where_measured(True).min() >= 0.2 * cases.runs().sag.std(ddof=0)


@pytest.mark.parametrize("choose", [True, False])
def test_a_wide_input_is_put_on_a_log_scale_unless_that_is_switched_off(choose):
    rates = np.geomspace(1e-3, 10, 12)
    problem = dt.Problem(
        calibration={"rate": (1e-3, 10)},
        outputs="y",
        runs={"rate": rates, "y": np.sin(np.log(rates) / 2)},
        emulator=dt.Emulator(choose_scales=choose),
    )
    inputs = dt.calibrate(problem, ess=1, max_draws=8, seed=0).emulator.train_inputs[0].flatten()
    assert np.allclose(inputs.sort().values.diff(), 1 / 11) == choose


def test_a_switch_of_the_emulator_takes_only_true_or_false():
    with pytest.raises(dt.InputError, match=r"choose_scales is 'no'\. Give True or False"):
        dt.Emulator(choose_scales="no")
