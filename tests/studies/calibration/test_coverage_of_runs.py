"""What a table of runs covers, and runs that lack an output."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.gp.coverage import gaps, unseen_interactions
from dcto_torch.simulation.designs import space_filling
from tests.cases import codes


def one_at_a_time(size, levels, base):
    runs = np.full((size * levels, size), float(base))
    for j in range(size):
        runs[j * levels : (j + 1) * levels, j] = np.linspace(0, 1, levels)
    return pd.DataFrame(runs, columns=list("abcde"[:size]))


def emulated(runs, function):
    return dt.calibrate(
        dt.Problem(design=list(runs), outputs="y", runs=runs.assign(y=function(**runs))), seed=0
    )


def predicted(fit, **point):
    with warnings.catch_warnings(action="ignore"):
        table = fit.predict(pd.DataFrame([point]))
    return table.iloc[0], " ".join(each.message for each in table.attrs["findings"])


@pytest.mark.parametrize(("size", "levels", "base"), [(2, 7, 0), (2, 3, 0.5), (3, 6, 0.2), (5, 5, 0.5)])
def test_off_the_axes_an_interaction_is_allowed_for_and_is_an_extrapolation(size, levels, base, tmp_path):
    def simulator(a, b, **rest):
        return a + b + 0.8 * (a - base) * (b - base) + sum(rest.values())

    runs = one_at_a_time(size, levels, base)
    fit, corner = emulated(runs, simulator), dict.fromkeys(runs, 1.0)
    far, finding = predicted(fit, **corner)
    assert far["y_lower"] < simulator(**corner) < far["y_upper"] and "in a and b taken together" in finding
    near, finding = predicted(fit, **dict.fromkeys(runs, base) | {"a": 0.9})
    assert near["y_sd"] < far["y_sd"] / 3 and finding == ""
    fit.save(tmp_path / "fit.dcto")
    pd.testing.assert_series_equal(predicted(dt.load(tmp_path / "fit.dcto"), **corner)[0], far)


def test_a_design_and_a_control_that_never_changed_together_are_an_extrapolation():
    runs = one_at_a_time(2, 7, 0)
    problem = dt.Problem(controls=["a"], design=["b"], outputs="y", runs=runs.assign(y=runs["a"] + runs["b"]))
    assert "extrapolation" in codes(dt.dcto(problem, {"y": dt.Maximize()}, seed=0))
    assert codes(dt.dcto(problem, {"y": dt.Maximize()}, {"a": [0]}, seed=0)) == []


def test_a_constant_that_was_varied_at_one_setting_only_is_an_extrapolation():
    runs, x = one_at_a_time(2, 8, 0), np.linspace(0.1, 1, 6)
    problem = dt.Problem(
        controls=["a"],
        calibration=["b"],
        outputs="y",
        runs=runs.assign(y=runs["a"] + runs["b"]),
        measurements={"a": x, "y": x + 0.7},
        noise_sd=0.01,
        discrepancy=False,
    )
    assert "extrapolation" in codes(dt.calibrate(problem, ess=50, seed=0))


def test_a_corner_that_spread_runs_leave_empty_is_an_extrapolation():
    runs = pd.DataFrame(space_filling(90, 2, seed=0), columns=["a", "b"]).query("a + b < 1")
    fit = emulated(runs, lambda a, b: np.sin(3 * a) * b)
    assert "taken together" in predicted(fit, a=0.85, b=0.85)[1] and predicted(fit, a=0.3, b=0.5)[1] == ""


@given(st.lists(st.integers(2, 9), min_size=2, max_size=3))
def test_so_does_a_grid(levels):
    runs = np.stack(np.meshgrid(*(np.linspace(0, 1, each) for each in levels)), -1).reshape(-1, len(levels))
    owners, points = list(range(len(levels))), np.random.default_rng(0).uniform(size=(200, len(levels)))
    assert unseen_interactions(runs, owners) == () and list(gaps(runs, points, owners)) == []


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("levels", [4, 7])
def test_smooth_sweeps_have_no_jump(size, levels):
    for simulator in (
        lambda a, b, **rest: (a - 0.3) ** 2 + 3 * b + np.exp(sum(rest.values())),
        lambda **x: sum(x.values()),
    ):
        assert not any(
            "jump" in each.message for each in emulated(one_at_a_time(size, levels, 0), simulator).verdict()
        )


def test_a_jump_along_a_sweep_is_still_named():
    fit = emulated(one_at_a_time(2, 14, 0), lambda a, b: a + np.sin(b) + (a > 0.5))
    assert "jump in y" in fit.verdict()[0].message


def two(x, k):
    return {"y": np.sin(6 * x + 5 * k), "z": np.exp(x * k)}


def test_each_output_is_emulated_as_from_its_own_runs_alone(tmp_path):
    runs = pd.DataFrame(space_filling(50, 2, seed=1), columns=["x", "k"])
    runs = runs.assign(**two(**runs))
    runs.loc[:14, "y"], runs.loc[30:, "z"] = np.nan, np.nan
    form, points = (
        dt.Emulator(kernel="gaussian", mean="constant"),
        {"x": [0.2, 0.5, 0.8], "k": [0.7, 0.2, 0.5]},
    )

    def fitted(outputs):
        return dt.calibrate(dt.Problem(design=["x", "k"], outputs=outputs, runs=runs, emulator=form), seed=0)

    both = fitted(["y", "z"])
    both.save(tmp_path / "fit.dcto")
    assert len(both.problem.runs) == 50 and both.cross_validate().scores["count"].tolist() == [35, 30]
    for name in "yz":
        alone = fitted([name]).predict(points)
        for each in (both, dt.load(tmp_path / "fit.dcto")):
            np.testing.assert_allclose(each.predict(points)[alone.columns], alone, rtol=0.02, atol=1e-3)
    seen = both.emulator.posterior(torch.tensor(pd.DataFrame(points).to_numpy())).mean
    np.testing.assert_allclose(seen.detach(), both.predict(points)[["y_mean", "z_mean"]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["modular", "full", "map"])
def test_runs_that_lack_one_output_still_teach_the_other(method):
    runs, x = pd.DataFrame(space_filling(40, 2, seed=2), columns=["x", "k"]), np.array([0.1, 0.4, 0.7])
    runs = runs.assign(**two(**runs))
    runs.loc[runs["k"] > 0.4, "z"] = np.nan
    measured = pd.DataFrame({"x": x, **two(x, 0.8)}).assign(z=[np.exp(0.08), np.nan, np.nan])
    problem = dt.Problem(
        controls=["x"],
        calibration=["k"],
        outputs=["y", "z"],
        runs=runs,
        measurements=measured,
        noise_sd=0.02,
        discrepancy=False,
    )
    fit = dt.calibrate(problem, method, ess=30, resamples=4, seed=0)
    assert fit.summary().loc["k", "q50"] == pytest.approx(0.8, abs=0.01)
    assert len(fit.next_runs(3)) == 3


@pytest.mark.slow
def test_a_series_that_lacks_one_output_still_teaches_the_other(tmp_path):
    def curves(time, k):
        return {"y": np.exp(-k * time), "z": k * time**2}

    runs = pd.DataFrame({"k": np.linspace(0.2, 2, 16)}).merge(
        pd.DataFrame({"time": np.linspace(0, 2, 11)}), "cross"
    )
    runs, time = runs.assign(**curves(**runs)), np.linspace(0.2, 2, 5)
    runs.loc[runs["k"] > 0.9, "z"] = np.nan
    measured = pd.DataFrame({"time": time, **curves(time, 1.6)}).assign(z=[0.064, *[np.nan] * 4])
    problem = dt.Problem(
        series="time",
        calibration=["k"],
        outputs=["y", "z"],
        runs=runs,
        measurements=measured,
        noise_sd=0.005,
        discrepancy=False,
    )
    fit = dt.calibrate(problem, ess=50, seed=0)
    assert fit.summary().loc["k", "q50"] == pytest.approx(1.6, abs=0.03) and "rows-dropped" not in codes(fit)
    fit.save(tmp_path / "fit.dcto")
    pd.testing.assert_frame_equal(
        dt.load(tmp_path / "fit.dcto").predict({"time": [1]}), fit.predict({"time": [1]})
    )


def test_an_output_with_too_few_runs_is_named():
    runs = pd.DataFrame({"x": range(6), "y": range(6), "z": [1, 2, *[np.nan] * 4]})
    with pytest.raises(dt.InputError, match='2 complete runs of "z"'):
        dt.Problem(design=["x"], outputs=["y", "z"], runs=runs)
