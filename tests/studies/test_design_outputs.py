"""Several outputs: priorities, limits, constraints and listed values, mostly against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Exponential, Gamma, Normal

import dcto_torch as dt
from dcto_torch.problem.problem import specification_of

pytestmark = pytest.mark.slow

SQUARE = {"a": (0, 1), "b": (0, 1)}


def plate(design=SQUARE, **changes):
    def simulator(a, b):
        return {"error": (a - 0.8) ** 2 + (b - 0.7) ** 2, "cost": a + b}

    return dt.Problem(design=design, outputs=["error", "cost"], simulator=simulator, **changes)


def seesaw():
    return dt.Problem(design={"t": (0, 1)}, outputs=["u", "v"], simulator=lambda t: {"u": t, "v": 100 * t})


def solve(problem, goals, **arguments):
    return dt.dcto(problem, goals, **{"ess": 50, "seed": 0} | arguments)


def messages(result, code):
    return [finding.message for finding in result.verdict() if finding.code == code]


@settings(max_examples=5)
@given(st.floats(0.1, 10), st.floats(0.01, 1))
def test_priorities_and_variances_weigh_targets_whatever_their_units(priority, variance):
    goals = {"u": dt.Target(0.2, priority), "v": dt.Target(80)}
    design = solve(seesaw(), goals, gap=dt.Gap(variance={"u": 0.1, "v": variance}))
    weighted = np.average([0.2, 0.8], weights=[priority / 0.1, 1 / variance])
    assert design.recommended["t"] == pytest.approx(weighted, abs=1e-3)


def test_a_target_that_loses_to_another_goal_says_so():
    design = solve(seesaw(), {"u": dt.Target(0.2, priority=1000), "v": dt.Target(80)})
    (said,) = messages(design, "target-unreachable")
    assert said.startswith("v cannot be held")
    assert "Raise its priority" in said
    assert design.expected.probability.tolist() == [1, 0]


def test_a_gap_is_sampled_by_output_or_shared():
    goals, prior = {"u": dt.Target(0.5), "v": dt.Target(500)}, Gamma(2.0, 1.0)
    each, shared = (
        solve(seesaw(), goals, gap=dt.Gap(variance=prior, shared=one)).draws for one in (False, True)
    )
    assert list(shared) == ["t", "gap_sd"]
    assert each["gap_sd[v]"].median() / 100 > 1.5 * each["gap_sd[u]"].median()


def test_placed_targets_lie_beyond_the_best_of_many_variables():
    names = [f"x{index}" for index in range(8)]

    def simulator(**x):
        return {"first": sum(x[name] for name in names[:7]), "second": x["x7"]}

    problem = dt.Problem(
        design=dict.fromkeys(names, (0, 1)), outputs=["first", "second"], simulator=simulator
    )
    design = solve(problem, {"first": dt.Maximize(), "second": dt.Minimize()})
    assert list(design.recommended.values()) == [1] * 7 + [0]


def test_a_placed_target_lies_just_beyond_what_the_limits_allow():
    draws = solve(seesaw(), {"u": dt.Maximize(), "v": dt.Below(30)}, ess=400).draws
    # The target is 0.2 sd past the wall and the gap's sd is 0.1, which leaves a mean of 0.037 sd inside it.
    assert (0.3 - draws.t.mean()) * 12**0.5 == pytest.approx(0.037, abs=0.01)


@pytest.mark.parametrize(
    ("problem", "limits", "best"),
    [
        (plate(), {"cost": dt.Below(1)}, (0.55, 0.45)),
        (plate(), {"cost": dt.Above(1.7)}, (0.9, 0.8)),
        (plate(), {"cost": [dt.Above(1), dt.Below(1.9)]}, (0.8, 0.7)),
        (plate(constraints=[dt.Linear({"a": 2, "b": 1}, high=1.3)]), {}, (0.4, 0.5)),
        (plate(constraints=[dt.Linear({"a": 1, "b": 1}, low=0.999, high=1)]), {}, (0.55, 0.45)),
        (plate({"a": dt.Choice([0.1, 0.5, 0.9]), "b": (0, 1)}), {"cost": dt.Below(1)}, (0.5, 0.5)),
        (plate({"a": dt.Choice([0.5]), "b": (0, 1)}), {}, (0.5, 0.7)),
        (plate({"a": dt.Integer(-3, 3), "b": dt.Integer(-3, 3)}), {"cost": dt.Below(1)}, (1, 0)),
        (plate({"a": dt.Integer(-40, 40), "b": dt.Integer(-40, 40)}), {"cost": dt.Above(9)}, (5, 4)),
    ],
)
def test_the_design_is_the_best_that_is_allowed(problem, limits, best):
    design = solve(problem, {"error": dt.Minimize(), **limits})
    assert tuple(design.recommended.values()) == pytest.approx(best, abs=1e-3)
    assert design.optimum.mean().tolist() == pytest.approx(best, abs=1e-3)
    assert design.expected.probability.dropna().eq(1).all()
    assert not messages(design, "infeasible")


def test_draws_keep_to_listed_values_and_linear_constraints():
    stock = [0.1, 0.5, 0.9]
    problem = plate({"a": dt.Choice(stock), "b": (0, 1)}, constraints=[dt.Linear({"a": 1, "b": 1}, high=1)])
    draws = solve(problem, {"error": dt.Minimize()}, gap=dt.Gap(variance=1.0), ess=200).draws
    assert sorted(draws.a.unique()) == stock
    assert (draws.a + draws.b).max() <= 1


@pytest.mark.parametrize("variable", [(0, 1), dt.Integer(0, 3)])
def test_linear_constraints_that_leave_no_room_are_refused(variable):
    problem = plate(
        {"a": variable, "b": variable}, constraints=[dt.Linear({"a": 1, "b": 1}, low=2.2, high=2.8)]
    )
    with pytest.raises(dt.InputError, match="linear constraints"):
        solve(problem, {"error": dt.Minimize()})


def test_a_prior_on_the_design_pulls_as_far_as_the_algebra_says():
    problem = dt.Problem(design={"t": Exponential(2.0)}, outputs=["y"], simulator=lambda t: t)
    variance = 0.1 * specification_of(problem).output_scaling.width[0] ** 2
    design = solve(problem, {"y": dt.Target(1.5)}, gap=dt.Gap(variance=0.1), ess=400)
    assert design.recommended["t"] == pytest.approx(1.5 - 2 * variance, abs=2e-3)
    assert design.draws.t.mean() == pytest.approx(1.5 - 2 * variance, abs=0.2 * variance**0.5)


@pytest.fixture(scope="module")
def uncertain():
    """The stress is normal, with an sd of 0.1, and greatest at the greatest load."""
    problem = dt.Problem(
        controls={"load": (0, 1)},
        design={"t": (0, 1)},
        calibration={"c": Normal(0.0, 0.1)},
        outputs=["stress", "gain"],
        simulator=lambda load, t, c: {"stress": t + c + 0.2 * load, "gain": t + 0 * c},
    )
    return dt.calibrate(problem, seed=0)


@pytest.mark.parametrize("probability", [0.5, 0.9, 0.99999])
def test_a_limit_holds_at_every_setting_with_its_probability(uncertain, probability):
    design = solve(uncertain, {"gain": dt.Maximize(), "stress": dt.Below(1, probability)})
    margin = (0.8 - design.recommended["t"]) / 0.1
    assert margin == pytest.approx(stats.norm.ppf(probability), abs=0.3 if probability < 0.99 else 0.9)
    assert probability <= design.expected.probability["stress"] <= probability + 0.01
    assert design.expected.worst["stress"] == pytest.approx(1, abs=1e-3)
    assert design.expected["mean"]["stress"] == pytest.approx(design.recommended["t"] + 0.1, abs=0.02)
    assert "The goals apply at load = 0 to 1." in design._answer()[-1]
    assert design.optimum.t.std() == pytest.approx(0.1, rel=0.2)


def test_limits_alone_give_the_design_with_the_widest_margin():
    assert solve(seesaw(), {"u": dt.Above(0.2), "v": dt.Below(60)}).recommended["t"] == pytest.approx(
        0.4, abs=1e-3
    )


def test_limits_that_exclude_each_other_are_told_from_one_that_is_out_of_reach():
    both = messages(solve(seesaw(), {"u": dt.Above(0.8), "v": dt.Below(20)}), "infeasible")
    assert both
    assert all("together with the other limits" in said for said in both)
    design = solve(plate(), {"cost": dt.Below(-1), "error": dt.Below(0.01)})
    assert "can be reached is 0. The design shown gives" in messages(design, "infeasible")[0]
    assert str(design).startswith("No design keeps the limits")


def test_a_constant_output_and_half_measured_rows_do_no_harm():
    runs = pd.DataFrame({"t": np.linspace(0, 1, 12), "fixed": 5.0}).eval("y = (t - 0.3) ** 2")
    measurements = runs[::2].assign(fixed=[5, np.nan] * 3, y=lambda rows: rows.y.mask(rows.index == 4))
    problem = dt.Problem(
        design=["t"], outputs=["y", "fixed"], runs=runs, measurements=measurements, noise_sd=0.005
    )
    design = solve(problem, {"y": dt.Minimize(), "fixed": [dt.Target(5), dt.Below(6)]})
    assert design.recommended["t"] == pytest.approx(0.3, abs=0.05)
    assert design.expected["mean"]["fixed"] == pytest.approx(5, abs=0.02)
    trusted = solve(
        problem.replace(measurements=None, noise_sd=None), {"y": dt.Minimize(), "fixed": dt.Minimize()}
    )
    assert trusted.recommended["t"] == pytest.approx(0.3, abs=0.01)


@pytest.fixture(scope="module")
def blade(shared_data):
    problem = dt.Problem(
        controls=["temperature"],
        design=["volume_fraction", "thickness"],
        outputs=["deflection", "rotation", "cost"],
        runs=shared_data / "blade_runs.csv",
    )
    return dt.calibrate(problem, seed=0)


def test_the_blade_spends_its_budget_on_fibre_first(blade):
    design = solve(blade, {"deflection": dt.Minimize(), "cost": dt.Below(200)})
    assert design.recommended["volume_fraction"] > 0.57
    assert 13.5 < design.recommended["thickness"] < 14.25
    (said,) = messages(solve(blade, {"deflection": dt.Minimize(), "cost": dt.Below(50)}), "infeasible")
    assert "96.8" in said


def test_the_priority_of_cost_lowers_the_blades_cost(blade):
    designs = [solve(blade, {"deflection": dt.Minimize(), "cost": dt.Minimize(p)}) for p in (0.5, 50)]
    assert (np.diff([design.expected["mean"]["cost"] for design in designs]) < -10).all()
    goals = {"deflection": dt.Target(0.65), "rotation": dt.Target(0.077), "cost": dt.Target(96)}
    published = solve(blade, goals, gap=dt.Gap(variance={"cost": 1e-6}))
    assert published.recommended == {"volume_fraction": 0.1, "thickness": 10}


def test_the_blades_sweep_follows_its_true_front(blade):
    levels = [120, 140.8, 211.2, 281.6, 340]
    bands = dt.pareto(
        blade, {"deflection": dt.Minimize(), "rotation": dt.Minimize()}, {"cost": levels}, seed=0
    )
    costs, deflections = [96.8, 140.8, 211.2, 281.6, 352], [0.819, 0.7505, 0.7166, 0.6863, 0.6588]
    for table in (bands.table, bands.front):
        assert table.cost_mean.tolist() == pytest.approx(table.cost_level.tolist(), rel=0.02)
        assert table.deflection_mean.tolist() == pytest.approx(
            np.interp(table.cost_level, costs, deflections), rel=0.005
        )
    assert (bands.table.volume_fraction[1:] > 0.57).all()
    assert bands.verdict() == []
