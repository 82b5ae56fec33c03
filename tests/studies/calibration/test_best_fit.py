"""`best_fit`, against least squares by SciPy or by formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import dcto_torch as dt
from dcto_torch.simulation.designs import space_filling

QUICK = {"ess": 50, "max_draws": 64, "seed": 0}


def line(x, gain):
    return gain * x


def friction(x, gain=0.65):
    return gain * x / (1 + x / 10)


def through_zero(x, y, weights=1.0):
    return np.sum(weights * x * y) / np.sum(weights * x * x)


def problem(count=30, reach=4.0, noise=0.01, **changes):
    x = np.linspace(0.2, reach, count)
    rows = {"x": x, "y": friction(x) + np.random.default_rng(0).normal(0, noise, count)}
    stated = {"controls": {"x": (0.2, 4)}, "calibration": {"gain": (0.2, 1.2)}, "outputs": "y"}
    return dt.Problem(**stated | {"simulator": line, "measurements": rows, "noise_sd": noise} | changes)


@cache
def fitted():
    return dt.calibrate(problem(), **QUICK)


def test_it_is_least_squares_with_the_standard_error_of_least_squares():
    fit = fitted()
    (x, y), best = fit.problem.measurements[["x", "y"]].to_numpy().T, fit.best_fit()
    error = 0.01 / np.linalg.norm(x)
    assert list(best.columns) == list(fit.summary().columns)
    assert best.loc["gain", "mean"] == pytest.approx(through_zero(x, y), abs=0.5 * error)
    assert best.loc["gain", "sd"] == pytest.approx(error, rel=0.25)
    assert fit.summary().loc["gain", "sd"] > 20 * error


def test_it_is_for_the_settings_that_are_asked_for():
    x = np.array([0.5, 0.8, 1.0])
    assert fitted().best_fit({"x": x}).loc["gain", "mean"] == pytest.approx(
        through_zero(x, friction(x)), abs=0.015
    )


def test_both_answers_are_printed_with_what_each_is_for_and_again_after_loading(tmp_path):
    text = " ".join(str(fitted()).split())
    said = float(text.split("Best fit: gain is ")[1].split()[0])
    assert said == pytest.approx(fitted().best_fit().loc["gain", "mean"], abs=1e-4)
    assert "Type the best fit into the simulator" in text
    fitted().save(tmp_path / "fit.dcto")
    assert str(dt.load(tmp_path / "fit.dcto", simulator=line)) == str(fitted())


def test_with_no_bias_there_is_one_answer():
    fit = dt.calibrate(problem(discrepancy=False), **QUICK)
    ours = fit.summary().loc["gain"]
    assert fit.best_fit().loc["gain", "mean"] == pytest.approx(ours["mean"], abs=0.4 * ours["sd"])
    assert "Best fit" not in str(fit)


def test_each_row_weighs_by_its_noise_and_an_idle_constant_keeps_its_prior():
    rows = problem().measurements.assign(sd=np.linspace(0.01, 0.1, 30))
    stated = problem(
        measurements=rows,
        noise_sd="sd",
        calibration={"gain": (0.2, 1.2), "idle": (0, 1)},
        simulator=lambda x, gain, idle: gain * x,
    )
    best = dt.calibrate(stated, **QUICK).best_fit()
    expected = through_zero(rows["x"], rows["y"], rows["sd"] ** -2)
    assert best.loc["gain", "mean"] == pytest.approx(expected, abs=best.loc["gain", "sd"])
    assert best.loc["idle", "sd"] == pytest.approx(12**-0.5, rel=0.25)


@pytest.mark.slow
def test_a_rough_emulator_widens_it_enough():
    def bent(x, gain):
        return np.sin(4 * gain) * 0.2 * x + gain * x

    runs = pd.DataFrame(space_filling(9, 2, seed=0) * [3.8, 1] + 0.2, columns=["x", "gain"])
    stated = problem(simulator=None, runs=runs.assign(y=bent(**runs)))
    best, x = dt.calibrate(stated, **QUICK).best_fit().loc["gain"], stated.measurements["x"]
    true = least_squares(lambda gain: bent(x, gain) - friction(x), [0.3]).x[0]
    assert abs(best["mean"] - true) < 3 * best["sd"] < 0.3
    assert best["sd"] > 3 * 0.01 / np.linalg.norm(x)


@pytest.mark.slow
def test_several_experiments_are_fitted_together_or_each_alone():
    stated = {"near": problem(15, 1.0), "far": problem(15, 4.0)}
    fit = dt.calibrate(stated, **QUICK)
    rows = {name: each.measurements for name, each in stated.items()} | {
        "both": pd.concat(each.measurements for each in stated.values())
    }
    found = {
        "near": fit["near"].best_fit(),
        "far": fit.best_fit({"far": rows["far"]}),
        "both": fit.best_fit(),
    }
    for name, best in found.items():
        assert best.loc["gain", "mean"] == pytest.approx(
            through_zero(rows[name]["x"], rows[name]["y"]), abs=best.loc["gain", "sd"]
        )
    with pytest.raises(dt.InputError, match="dict of tables by experiment"):
        fit.best_fit(rows["far"])


@pytest.mark.slow
def test_a_slow_misfit_that_passes_for_noise_in_a_series_still_counts():
    """Errors with a memory fit the steps, where the gain is 1. Least squares fits the levels too."""
    t = np.arange(300.0)
    load = (t // 10 % 2) + t / 100
    rows = {"t": t, "y": load + t / 200 + np.random.default_rng(0).normal(0, 0.002, 300)}
    stated = dt.Problem(
        series="t",
        calibration={"gain": (0.5, 2)},
        outputs="y",
        simulator=lambda t, gain: gain * ((t + 1e-6) // 10 % 2 + t / 100),
        measurements=rows,
        discrepancy=False,
    )
    fit = dt.calibrate(stated, **QUICK)
    assert fit.summary().loc["gain", "mean"] == pytest.approx(1, abs=0.02)
    assert fit.best_fit().loc["gain", "q50"] == pytest.approx(through_zero(load, rows["y"]), abs=0.08)


def test_with_nothing_measured_it_needs_settings():
    with pytest.raises(dt.InputError, match="nothing was measured"):
        dt.calibrate(problem(measurements=None), **QUICK).best_fit()
