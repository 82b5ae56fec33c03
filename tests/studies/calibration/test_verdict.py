import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt
from dcto_torch.simulation.designs import space_filling
from tests.cases import codes

X = np.linspace(0, 1, 20)
NOISE = np.random.default_rng(0).normal(0, 0.02, 20)


def wave(x, t):
    return np.sin(3 * t * x) + t


def fitted(simulator=wave, y=wave(X, 0.6), calibration="t", options=None, **changes):  # noqa: B008
    ranges = calibration if isinstance(calibration, dict) else dict.fromkeys(calibration, (0, 1))
    arguments = {"simulator": simulator, "measurements": {"x": X, "y": y + NOISE}} | changes
    problem = dt.Problem(controls=["x"], calibration=ranges, outputs="y", **arguments)
    return dt.calibrate(problem, seed=0, **options or {})


def runs_of(simulator, count, reach=1.0):
    runs = pd.DataFrame(space_filling(count, 2, seed=0) * [reach, 1], columns=["x", "t"])
    return {"simulator": None, "runs": runs.assign(y=simulator(**runs))}


def message(fit, code):
    return next(finding.message for finding in fit.verdict() if finding.code == code)


@pytest.mark.slow
@pytest.mark.parametrize("source", [{}, runs_of(wave, 30)], ids=["function", "runs"])
def test_a_clean_problem_has_no_findings(source):
    fit = fitted(**source)
    assert fit.verdict() == []
    assert str(fit).endswith("No findings.")


def test_an_ignored_parameter_is_not_identified():
    fit = fitted(lambda x, t, u: wave(x, t), calibration="tu")
    assert codes(fit) == ["not-identified"]
    assert "for u (" in message(fit, "not-identified")
    assert "[not-identified]" in str(fit)


@pytest.mark.parametrize(
    ("changes", "side"),
    [
        ({"calibration": {"t": (0, 0.5)}}, "upper"),
        ({"calibration": {"t": (0.7, 1.5)}, "discrepancy": False}, "lower"),
        ({"calibration": {"t": (0, 0.5)}, "options": {"method": "map", "resamples": 10}}, "upper"),
    ],
)
def test_a_true_value_outside_the_range_is_on_bound(changes, side):
    assert f"{side} bound" in message(fitted(**changes), "on-bound")


def test_a_value_well_known_and_near_a_bound_is_not_on_it():
    assert fitted(calibration={"t": (0.57, 3)}, discrepancy=False).verdict() == []


def test_two_separate_modes_come_back_in_their_shares():
    def folded(x, t):
        return wave(x, np.where(t > 0, t, -3 * t))

    fit = fitted(folded, calibration={"t": (-1, 1)}, discrepancy=False)
    assert (fit.draws["t"] < 0).mean() == pytest.approx(0.25, abs=0.07)
    assert "not-converged" not in codes(fit)


def test_a_run_cut_short_is_not_converged():
    assert "not-converged" in codes(fitted(options={"max_draws": 10}))


@pytest.mark.slow
def test_a_large_bias_is_found_with_the_discrepancy_on_or_off():
    y = wave(X, 0.6) + np.cos(6 * X)
    assert "off in y" in message(fitted(y=y), "large-discrepancy")
    assert "turn the discrepancy on" in message(
        fitted(y=y, discrepancy=False, noise_sd=0.02), "large-discrepancy"
    )


def test_the_scale_of_the_bias_can_grow_far_past_the_simulators_spread():
    y = wave(X, 0.6) + 30 * X**2
    assert list(fitted(y=y).predict({"x": X})["y_mean"]) == pytest.approx(y, abs=0.08)


def test_too_few_runs_of_a_rough_simulator_are_a_poor_emulator():
    assert "poor-emulator" in codes(fitted(**runs_of(lambda x, t: np.sin(25 * x * t), 12)))


def test_a_forgotten_input_is_named_and_other_spare_columns_are_not():
    runs = pd.DataFrame(space_filling(50, 3, seed=0), columns=["x", "t", "gap"])
    runs = runs.assign(y=wave(runs["x"], runs["t"]) + 0.3 * runs["gap"], number=range(50), note="fine")
    assert 'follow "gap", which' in message(fitted(simulator=None, runs=runs), "poor-emulator")


def test_measurements_beyond_the_runs_are_extrapolation():
    assert "x (reaching 1," in message(fitted(**runs_of(wave, 30, reach=0.6)), "extrapolation")


@pytest.mark.slow
def test_an_output_that_was_never_measured_is_said_to_be():
    problem = dt.Problem(
        controls=["x"],
        calibration={"t": (0, 1)},
        outputs=["y", "cost"],
        simulator=lambda x, t: {"y": wave(x, t), "cost": 5 * x},
        measurements={"x": X, "y": wave(X, 0.6) + NOISE},
    )
    fit = dt.calibrate(problem, seed=0)
    assert codes(fit) == ["not-measured"]
    assert fit.predict({"x": [0.5]})["cost_sd"][0] > 1e-3
    exact = dt.calibrate(problem.replace(discrepancy={"cost": False}), seed=0)
    assert exact.predict({"x": [0.5]})["cost_sd"][0] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("second", "torn"), [(0.5, False), (0.7, True)])
def test_outputs_that_disagree_under_an_orthogonal_discrepancy_are_a_finding(second, torn):
    x, errors = np.linspace(0, 1, 12), np.random.default_rng(0).normal(0, 0.01, (2, 12))
    problem = dt.Problem(
        controls={"x": (0, 1)},
        calibration={"k": (0, 1)},
        outputs=["a", "b"],
        simulator=lambda x, k: {"a": k * x, "b": k + x},
        measurements={"x": x, "a": 0.5 * x + errors[0], "b": second + x + errors[1]},
        discrepancy=dt.Discrepancy(orthogonal=True),
    )
    verdict = dt.calibrate(problem, ess=50, max_draws=80, seed=0).verdict()
    assert any("Turn orthogonal off" in finding.message for finding in verdict) == torn


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_precise_measurements_of_a_product_leave_the_whole_ridge_in_the_interval(seed):
    """Given a b = 1.2 and uniform priors, log a is uniform from log 0.4 to log 3."""
    x = np.linspace(0.1, 1, 10)
    problem = dt.Problem(
        controls=["x"],
        calibration={"a": (0.2, 3), "b": (0.2, 3)},
        outputs="y",
        simulator=lambda x, a, b: a * b * x,
        measurements={"x": x, "y": 1.2 * x},
        noise_sd=0.005,
        discrepancy=False,
    )
    shares = np.log(dt.calibrate(problem, ess=1000, seed=seed).draws["a"] / 0.4) / np.log(3 / 0.4)
    assert [(shares < 0.05).mean(), (shares > 0.95).mean()] == pytest.approx([0.05, 0.05], abs=0.025)


def test_a_noise_that_is_too_small_for_every_row_blames_no_one_row():
    assert "outlying-measurement" not in codes(fitted(noise_sd=0.002, discrepancy=False))


def test_a_function_is_not_trusted_far_outside_its_ranges_and_measurements():
    fit = fitted()
    assert fit.predict({"x": [1.02]}).attrs["findings"] == []
    with pytest.warns(UserWarning, match=r"\[extrapolation\].* x \(reaching 3,"):
        assert [finding.code for finding in fit.predict({"x": [0.5, 3]}).attrs["findings"]] == [
            "extrapolation"
        ]


def test_a_control_measured_in_other_units_than_its_range_is_named():
    problem = fitted().problem.replace(controls={"x": (200, 1000)})
    assert "Check the units" in message(dt.calibrate(problem, ess=50, seed=0), "extrapolation")


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "differ"), [(0.01, True), (1000, True), (3, False)])
def test_measurements_in_other_units_than_the_runs_are_an_error(factor, differ):
    runs = runs_of(lambda x, t: 5 + wave(x, t), 30)
    measurements = {"x": X, "y": factor * (5 + wave(X, 0.6) + NOISE)}
    found = codes(fitted(measurements=measurements, options={"ess": 20}, **runs))
    assert ("units-differ" in found) == differ and "poor-emulator" not in found


@pytest.mark.parametrize("vectorized", [False, True])
def test_when_time_runs_out_a_curve_that_is_solved_singly_is_told_to_take_arrays(vectorized):
    curve = dt.Curve(lambda x, t: wave(x, np.asarray(t)[..., None]), vectorized)
    first = fitted(curve, series="x", options={"max_seconds": 0.001}).verdict()[0]
    assert first.code == "not-converged" and ("vectorized=True" in first.message) != vectorized


@pytest.mark.parametrize("simulator", [lambda x, t: np.exp(-20 * t * x), lambda x, t: (x * t) ** 6])
def test_an_exact_positive_simulator_with_no_measurements_is_not_skewed(simulator):
    problem = dt.Problem(
        controls={"x": (0, 1)}, calibration={"t": (0.2, 1)}, outputs="y", simulator=simulator
    )
    assert codes(dt.calibrate(problem, ess=50, seed=0)) == ["not-identified"]


def test_an_emulator_error_that_the_intervals_allow_for_is_one_warning():
    def rough(x, t):
        return wave(x, t) + 0.3 * np.sin(300 * x * t)

    fit = fitted(**runs_of(rough, 40), options={"ess": 50})
    of_emulator = [(each.code, each.severity) for each in fit.verdict() if "emulator" in each.code]
    assert of_emulator == [("poor-emulator", "warning")]
