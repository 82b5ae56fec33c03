"""The probability of failure, against closed forms, quadrature and plain sampling."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import dcto_torch as dt
from tests.cases import codes

NORMAL = stats.norm()
QUICK = {"seed": 0, "ess": 100}


def rod(**changes):
    stated = {
        "controls": {"load": (0, 20)},
        "design": {"area": (1, 3)},
        "outputs": "stress",
        "simulator": lambda load, area: load / area,
    }
    return dt.Problem(**stated | changes)


def chance(problem, limits, inputs=None):
    return dt.reliability(problem, limits, inputs, **QUICK).probability


def test_a_linear_margin_has_its_design_point_and_importance_factors():
    problem = dt.Problem(
        controls={"a": stats.norm(10, 3), "b": stats.norm(5, 2)},
        outputs="y",
        simulator=lambda a, b: a + 2 * b,
    )
    risk = dt.reliability(problem, {"y": dt.Below(50)}, seed=0)
    assert risk.probability == pytest.approx(NORMAL.sf(6), rel=0.03)
    assert risk.failure_point == pytest.approx({"a": 10 + 3 * 6 * 0.6, "b": 5 + 2 * 6 * 0.8}, rel=1e-3)
    assert risk.sensitivity()["share"].to_dict() == pytest.approx({"b": 0.64, "a": 0.36}, abs=0.02)
    assert risk.draws["probability"].mean() == pytest.approx(risk.summary().loc["probability", "mean"])
    assert risk.uncertainty["Monte Carlo"] == 1 and not risk.verdict()
    assert "9.9e-10, or 1 in 1,000,000,000" in str(risk) and "on trust" in " ".join(str(risk).split())


@pytest.mark.parametrize(
    ("load", "limit", "truth"),
    [
        ((0, 10), 9.99, 1e-3),
        (dt.Choice([1, 2, 3, 12]), 10, 0.25),
        (dt.Log(1, 100), 50, np.log(2) / np.log(100)),
        (stats.gumbel_r(5, 1), 24, stats.gumbel_r(5, 1).sf(24)),
        (torch.distributions.Gamma(3.0, 1.0), 25, stats.gamma(3).sf(25)),
        (torch.distributions.StudentT(4.0), 100, stats.t(4).sf(100)),
        (torch.distributions.Weibull(2.0, 2.0), 9, np.exp(-(4.5**2))),
    ],
)
def test_an_input_takes_any_distribution(load, limit, truth):
    assert chance(rod(), {"stress": dt.Below(limit)}, {"load": load, "area": 1}) == pytest.approx(
        truth, rel=0.05
    )


def test_inputs_may_go_together():
    joint = stats.multivariate_normal([10, 2], [[1, 0.15], [0.15, 0.04]])
    found = chance(rod(), {"stress": dt.Below(7)}, {("load", "area"): joint})
    assert found == pytest.approx(NORMAL.sf(4 / (1 + 49 * 0.04 - 14 * 0.15) ** 0.5), rel=0.05)


def test_a_category_takes_a_name_or_a_choice():
    problem = rod(
        controls={"load": (0, 20), "alloy": dt.Choice(["soft", "hard", "cast"])},
        simulator=lambda load, area, alloy: load + (alloy == "soft"),
    )
    inputs, limits = {"load": stats.norm(5), "area": 1}, {"stress": dt.Below(9)}
    assert chance(problem, limits, inputs | {"alloy": "hard"}) == pytest.approx(NORMAL.sf(4), rel=0.05)
    either = dt.reliability(problem, limits, inputs | {"alloy": dt.Choice(["cast", "soft"])}, seed=0)
    assert either.probability == pytest.approx((NORMAL.sf(3) + NORMAL.sf(4)) / 2, rel=0.05)
    assert either.failure_point["alloy"] == "soft"


def test_breaking_any_of_several_limits_is_failure():
    problem = dt.Problem(
        controls={"a": NORMAL, "b": NORMAL},
        outputs=["p", "q"],
        simulator=lambda a, b: {"p": a, "q": np.exp(9 * b)},
    )
    risk = dt.reliability(
        problem, {"p": [dt.Below(5), dt.Above(-5.2)], "q": dt.Below(np.exp(9 * 5.1))}, seed=0
    )
    each = NORMAL.sf([5, 5.2, 5.1])
    assert risk.probability == pytest.approx(each.sum(), rel=0.05)
    assert risk.by_limit["mean"].tolist() == pytest.approx(each, rel=0.08)


@pytest.mark.parametrize(("gauge", "variance"), [(False, 1 + 0.25 + 0.09), (True, 1 + 0.25)])
def test_the_scatter_counts_and_the_noise_unless_it_is_the_gauges(gauge, variance):
    problem = rod(
        simulator=lambda load, area: load + area, scatter={"area": 0.5}, noise=dt.Noise(0.3, gauge=gauge)
    )
    risk = dt.reliability(problem, {"stress": dt.Below(12)}, {"load": stats.norm(5), "area": 2}, seed=0)
    assert risk.probability == pytest.approx(NORMAL.sf(5 / variance**0.5), rel=0.05)
    assert list(risk.sensitivity().index) == ["load", "area", "noise[stress]"][: 3 - gauge]


def measured_offset(**changes):
    """An offset with a normal prior, measured eight times. Returns its conjugate posterior too."""
    loads = np.linspace(-1, 1, 8)
    seen = loads + 0.4 + np.random.default_rng(0).normal(0, 0.5, 8)
    stated = {
        "controls": {"load": NORMAL},
        "calibration": {"k": NORMAL},
        "outputs": "y",
        "simulator": lambda load, k: load + k,
        "measurements": {"load": loads, "y": seen},
        "noise": dt.Noise(0.5, gauge=True),
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes), stats.norm((seen - loads).sum() * 4 / 33, 33**-0.5)


def test_the_interval_is_that_of_the_conjugate_posterior():
    problem, offset = measured_offset()
    risk = dt.reliability(problem, {"y": dt.Below(4)}, seed=0, ess=1000)
    assert risk.probability == pytest.approx(
        NORMAL.sf((4 - offset.mean()) / (1 + offset.var()) ** 0.5), rel=0.1
    )
    ends = risk.summary().loc["probability", ["q05", "q95"]]
    assert ends.tolist() == pytest.approx(NORMAL.sf(4 - offset.ppf([0.05, 0.95])), rel=0.2)
    assert np.log(risk.draws["probability"]).tolist() == pytest.approx(
        NORMAL.logsf(4 - risk.draws["k"]), abs=0.25
    )
    assert risk.uncertainty["measurements"] > 0.95


def test_with_a_bias_the_mean_is_that_of_the_predictions():
    fit = dt.calibrate(measured_offset(discrepancy=dt.Discrepancy(sd=0.3, lengthscale=0.3))[0], **QUICK)
    loads = np.linspace(-3, 4, 141)
    with pytest.warns(match="extrapolation"):
        real = fit.predict({"load": loads})
    truth = integrate.trapezoid(NORMAL.pdf(loads) * NORMAL.sf((2.5 - real["y_mean"]) / real["y_sd"]), loads)
    assert chance(fit, {"y": dt.Below(2.5)}) == pytest.approx(truth, rel=0.15)


def test_if_nothing_varies_each_function_fails_or_does_not():
    problem, offset = measured_offset()
    risk = dt.reliability(problem, {"y": dt.Below(offset.ppf(0.8))}, {"load": 0}, seed=0, ess=1000)
    assert risk.probability == pytest.approx(0.2, abs=0.05) and set(risk.draws["probability"]) == {0, 1}
    assert risk.sensitivity().empty and "Nothing differs" in " ".join(str(risk).split())


@pytest.mark.parametrize(
    ("simulator", "load", "truth"),
    [
        (lambda load, area: load, (0, 10), 0),
        (lambda load, area: load, stats.norm(0, 1), NORMAL.sf(20)),
        (lambda load, area: area, NORMAL, 0),
    ],
    ids=["bounded", "far", "flat"],
)
def test_no_failure_gives_an_upper_bound(simulator, load, truth):
    risk = dt.reliability(
        rod(simulator=simulator), {"stress": dt.Below(20)}, {"load": load, "area": 1}, seed=0
    )
    assert truth < risk.probability < 1e-2 and risk.failure_point is None
    assert codes(risk) == ["no-failure-found"] and " is below " in str(risk)


def test_the_bound_allows_for_functions_beyond_those_drawn():
    problem, offset = measured_offset()
    risk = dt.reliability(problem, {"y": dt.Below(offset.isf(1e-7))}, {"load": (-1e-3, 0)}, **QUICK)
    assert "no-failure-found" in codes(risk) and 1e-10 < risk.probability < 1e-4


def test_a_mean_that_rests_on_a_few_functions_is_a_finding():
    problem, offset = measured_offset()
    risk = dt.reliability(problem, {"y": dt.Below(offset.isf(1e-5))}, {"load": stats.norm(0, 0.05)}, **QUICK)
    assert codes(risk) == ["rare-draws"]


def test_a_part_that_cannot_be_simulated_fails():
    problem = rod(simulator=lambda load, area: np.sqrt(load))
    risk = dt.reliability(problem, {"stress": dt.Below(9)}, {"load": stats.norm(3), "area": 1}, seed=0)
    assert risk.probability == pytest.approx(NORMAL.sf(3), rel=0.05) and codes(risk) == ["simulator-failed"]


def pulse(time, size, delay):
    return size * np.exp(-((time - delay) ** 2) / 0.5)


@pytest.mark.parametrize("simulator", [pulse, dt.Curve(lambda time, size, delay: pulse(time, size, delay))])
def test_a_limit_holds_all_along_a_series(simulator):
    problem = dt.Problem(
        controls={"time": (0, 10), "size": stats.norm(5), "delay": stats.uniform(3, 2)},
        outputs="y",
        series="time",
        simulator=simulator,
    )
    risk = dt.reliability(problem, {"y": dt.Below(8)}, seed=0)
    assert risk.probability == pytest.approx(NORMAL.sf(3), rel=0.15)
    assert risk.failure_point["time"] == pytest.approx(risk.failure_point["delay"], abs=0.1)


def test_a_limit_may_have_its_own_settings():
    problem = rod(controls={"load": (0, 20), "heat": NORMAL}, simulator=lambda load, heat, area: load + heat)
    limits = {"stress": [dt.Below(14, at={"load": [2, 10]}), dt.Above(-2.5, at={"load": [1]})]}
    assert chance(problem, limits, {"area": 1}) == pytest.approx(NORMAL.sf(4) + NORMAL.sf(3.5), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["function", "runs", "Expensive"])
def test_a_formula_may_use_a_constant_of_each_group_that_the_simulator_lacks(source):
    def stress(load):
        return 2 * load

    sources = {
        "function": {"simulator": stress},
        "runs": {"runs": {"load": np.linspace(0, 10, 20), "stress": stress(np.linspace(0, 10, 20))}},
        "Expensive": {"simulator": dt.Expensive(stress, 40)},
    }
    problem = dt.Problem(
        controls={"load": stats.lognorm(0.1, scale=5)},
        calibration={"strength": dt.PerGroup((19.999, 20.001), spread=0.1)},
        outputs="stress",
        group="batch",
        derived={"margin": "strength - stress"},
        **sources[source],
    )
    risk = dt.reliability(problem, {"margin": dt.Above(0)}, **QUICK)
    assert risk.probability == pytest.approx(NORMAL.sf(np.log(2) / 0.02**0.5), rel=0.2)
    assert risk.failure_point == pytest.approx({"load": 50**0.5, "strength": 200**0.5}, rel=0.01)


def test_a_design_may_limit_a_formula_of_a_constant():
    problem = rod(
        controls={"load": 10},
        calibration={"strength": stats.norm(6, 0.5)},
        derived={"margin": lambda strength, stress: strength - stress},
    )
    best = dt.dcto(problem, {"area": dt.Minimize(), "margin": dt.Above(0)}, seed=0, ess=1000)
    assert best.recommended["area"] == pytest.approx(10 / stats.norm(6, 0.5).ppf(0.1), rel=0.02)


def test_a_design_for_one_failure_in_a_million_has_it():
    problem = rod(
        controls={"load": 1}, simulator=lambda load, area: area**3, scatter={"area": 0.05}, noise_sd=0.1
    )
    area = dt.dcto(
        problem, {"area": dt.Minimize(), "stress": dt.Above(1, share=0.999999)}, **QUICK
    ).recommended["area"]
    truth = integrate.quad(
        lambda a: stats.norm(area, 0.05).pdf(a) * NORMAL.cdf((1 - a**3) / 0.1), area - 0.5, area
    )[0]
    assert truth == pytest.approx(1e-6, rel=0.15)
    assert chance(problem, {"stress": dt.Above(1)}, {"area": area}) == pytest.approx(truth, rel=0.05)


def four_branches(a, b):
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


@pytest.mark.slow
def test_the_runs_of_an_expensive_simulator_go_to_every_branch_of_the_contour():
    problem = dt.Problem(
        controls=dict.fromkeys("ab", NORMAL), outputs="g", simulator=dt.Expensive(four_branches, 100)
    )
    risk = dt.reliability(problem, {"g": dt.Above(0)}, seed=0)
    runs = risk.calibration.problem.runs
    near = runs[runs["g"].abs() < 0.3]
    assert risk.probability == pytest.approx(2.22e-3, rel=0.2) and len(runs) <= 100
    assert len(near) > len(runs) / 3 and len(near.groupby([near["a"] > 0, near["b"] > 0])) == 4


@pytest.mark.slow
def test_runs_serve_the_constants_and_the_contour_and_stop_when_the_interval_is_tight():
    problem, offset = measured_offset(simulator=dt.Expensive(lambda load, k: load + k, 200))
    risk = dt.reliability(problem, {"y": dt.Below(4)}, seed=0)
    assert risk.summary().loc["probability", "q50"] == pytest.approx(NORMAL.sf(4 - offset.mean()), rel=0.25)
    assert len(risk.calibration.problem.runs) < 80 and risk.uncertainty["emulator"] < 0.05


def test_too_few_runs_are_named_as_the_cause_of_a_wide_interval():
    runs = dt.simulate(four_branches, dict.fromkeys("ab", (-5, 5)), 12, seed=0)
    risk = dt.reliability(
        dt.Problem(controls=["a", "b"], outputs="y", runs=runs),
        {"y": dt.Above(0)},
        dict.fromkeys("ab", NORMAL),
        seed=0,
    )
    assert risk.uncertainty["emulator"] > 0.9 and "emulator-dominates" in codes(risk)


@pytest.mark.slow
def test_it_is_saved_reported_and_repeated(tmp_path, leaves_global_state_alone):
    problem, limits = measured_offset()[0], {"y": [dt.Below(4), dt.Above(-3)]}
    inputs = {"load": stats.norm(0, 0.9)}
    risk = leaves_global_state_alone(lambda: dt.reliability(problem, limits, inputs, **QUICK))
    pd.testing.assert_frame_equal(dt.reliability(problem, limits, inputs, **QUICK).draws, risk.draws)
    risk.save(tmp_path / "risk.dcto")
    loaded = dt.load(tmp_path / "risk.dcto", simulator=lambda load, k: load + k)
    assert str(loaded) == str(risk) and loaded.failure_point == risk.failure_point
    assert len(loaded.plot().axes) == 3 and "probability" in loaded.to_arviz().posterior
    loaded.report(tmp_path / "risk.html")
    assert "The probability of failure" in (tmp_path / "risk.html").read_text()


@pytest.mark.parametrize(
    ("limits", "inputs", "message"),
    [
        ({"stress": dt.Below(1)}, {"area": 1}, 'control "load" has no value and no distribution'),
        ({"stress": dt.Below(1)}, {"load": 1}, 'design variable "area" has no value'),
        ({"stress": dt.Below(1)}, {"lood": 1}, 'names "lood".*"load"'),
        ({"stress": dt.Below(1)}, {"k": 1}, "calibration parameter"),
        ({"stress": dt.Below(1)}, [1, 2], "inputs must be a dict"),
        ({"stress": dt.Below(1)}, {"load": float("nan"), "area": 1}, '"load".*finite'),
        ({"stress": dt.Below(1)}, {"load": "heavy", "area": 1}, "load"),
        ({"stres": dt.Below(1)}, None, 'limits names "stres"'),
        ({"stress": dt.Minimize()}, None, "A limit is Below"),
        ({"stress": dt.Below(1, share=0.9)}, None, "has a share"),
        ({"stress": [dt.Below(1), dt.Above(2)]}, None, "contradict"),
        ({}, None, "limits must be a dict"),
    ],
)
def test_bad_input_is_refused_by_name(limits, inputs, message):
    with pytest.raises(dt.InputError, match=message):
        dt.reliability(rod(calibration={"k": (0, 1)}, simulator=lambda load, area, k: load), limits, inputs)


def test_a_table_of_runs_needs_no_column_for_a_constant_of_a_formula(tmp_path):
    runs = dt.simulate(lambda load, k: load + k, {"load": (-5, 5), "k": (-3, 3)}, 20, seed=0)
    stated = {
        "calibration": {"k": NORMAL, "strength": stats.norm(4, 0.1)},
        "derived": {"margin": "strength - y"},
    }
    problem, offset = measured_offset(simulator=None, runs=runs, **stated)
    dt.calibrate(problem, seed=0).save(tmp_path / "fit.dcto")
    fit = dt.load(tmp_path / "fit.dcto")
    assert "strength" not in fit.problem.runs and "strength" not in fit.next_runs(2)
    assert fit.draws["strength"].std() == pytest.approx(0.1, rel=0.15)
    assert codes(fit) == ["not-identified"]
    truth = NORMAL.sf((4 - offset.mean()) / (1.01 + offset.var()) ** 0.5)
    assert chance(fit, {"margin": dt.Above(0)}) == pytest.approx(truth, rel=0.15)
