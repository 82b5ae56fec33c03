"""The documented arguments and members of a design, a sweep and a campaign, each on a small problem."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from torch.distributions import Gamma

import dcto_torch as dt
from dcto_torch.acquisition import LogContourExpectedImprovement
from tests.release import cases

AT = {"load": [0.75]}
QUICK = {"ess": 10, "seed": 0}


def line(**changes):
    arguments = {"design": {"x": (0, 1)}, "outputs": ["a", "b"], "simulator": lambda x: {"a": x, "b": 1 - x}}
    return dt.Problem(**arguments | changes)


def rig(load, depth):
    return cases.sag(load, depth, cases.SOFTNESS)


@pytest.fixture(scope="module")
def fit():
    problem = cases.direct(outputs=["sag", "mass"], simulator=cases.beam, discrepancy=False, noise_sd=0.03)
    return dt.calibrate(problem, ess=100, seed=0)


def test_a_design_meets_its_target_and_has_every_member(fit):
    goals = {"sag": dt.Target(value=0.4, priority=1, tolerance=0.1)}
    best = dt.dcto(
        problem_or_calibration=fit,
        goals=goals,
        at=AT,
        method="dcto",
        gap=None,
        ess=20,
        seed=4,
        device="cpu",
        progress=False,
    )
    assert isinstance(best, dt.Design)
    assert best.recommended == pytest.approx({"depth": 1.5}, abs=0.03)
    assert {"goal", "mean", "lower", "upper", "probability", "worst"} <= set(best.expected)
    assert best.expected.lower["sag"] < 0.4 < best.expected.upper["sag"]
    assert best.expected.probability["sag"] > 0.95
    assert best.optimum.depth.median() == pytest.approx(1.5, abs=0.03)
    assert best.draws[["depth", "softness"]].median().tolist() == pytest.approx([1.5, 1.2], abs=0.1)
    assert list(best.summary().loc[["depth", "softness"]]) == [
        "mean",
        "sd",
        "q05",
        "q50",
        "q95",
        "ess",
        "r_hat",
    ]
    assert (best.seed, best.calibration.draws.equals(fit.draws)) == (4, True)


def test_a_limit_has_a_margin_that_the_two_step_method_lacks(fit):
    goals = {
        "mass": dt.Minimize(),
        "sag": [dt.Below(limit=0.4, probability=0.99), dt.Above(limit=0.1, probability=0.5)],
    }
    careful, plain = (
        dt.dcto(fit, goals, AT, method, **QUICK).recommended["depth"] for method in ("dcto", "two-step")
    )
    assert plain == pytest.approx(1.5, abs=0.03)
    assert plain + 0.01 < careful < plain + 0.12


def test_a_target_for_each_setting_is_met_under_a_smooth_sampled_gap(fit):
    gap = dt.Gap(variance=Gamma(4.0, 80.0), shared=True, lengthscale=0.3)
    best = dt.dcto(fit, {"sag": dt.Target([0.32, 0.48])}, {"load": [0.6, 0.9]}, gap=gap, **QUICK)
    assert best.recommended["depth"] == pytest.approx(1.5, abs=0.03)


@pytest.mark.parametrize(
    ("goals", "gap", "x"),
    [
        ({"a": dt.Minimize(priority=3, target=0), "b": dt.Minimize(1, 0)}, None, 0.25),
        ({"a": dt.Maximize(priority=3, target=1), "b": dt.Maximize(1, 1)}, None, 0.75),
        ({"a": dt.Target(0), "b": dt.Target(0)}, dt.Gap(variance={"a": 0.1, "b": 0.4}), 0.2),
    ],
)
def test_priorities_and_the_gap_set_the_compromise(goals, gap, x):
    assert dt.dcto(line(), goals, gap=gap, **QUICK).recommended["x"] == pytest.approx(x, abs=0.01)


def test_a_sweep_holds_each_level_and_bounds_the_front(fit):
    with ThreadPoolExecutor(1) as pool:
        bands = dt.pareto(
            fit,
            goals={"sag": dt.Minimize()},
            sweep={"mass": [2.59, 3.09]},
            at=AT,
            gap=dt.Gap(variance=0.1),
            executor=pool,
            device="cpu",
            progress=False,
            **QUICK,
        )
    statistics = {f"{name}_{part}" for name in ("sag", "mass") for part in ("mean", "sd", "lower", "upper")}
    assert isinstance(bands, dt.ParetoBands)
    assert {"mass_level", "depth", *statistics} <= set(bands.table)
    assert bands.table.depth.tolist() == pytest.approx([1.25, 1.5], abs=0.01)
    assert {"mass_level", "probability", "sag_mean", "sag_lower"} <= set(bands.front)
    assert bands.front.sag_mean.dropna().is_monotonic_decreasing
    assert (bands.front_draws.index.names[0], set(bands.front_draws)) == ("draw", {"depth", "sag", "mass"})
    assert (bands.seed, cases.codes(bands), bands.calibration.draws.equals(fit.draws)) == (0, [], True)


def test_a_campaign_learns_from_what_it_is_told_and_what_it_runs(tmp_path):
    problem = cases.direct(measurements=None, discrepancy=False, noise_sd=0.01)
    campaign = dt.Campaign(
        problem,
        {"sag": dt.Target(0.4)},
        AT,
        "posterior",
        gap=dt.Gap(variance=0.01),
        device="cpu",
        progress=False,
        **QUICK,
    )
    asked = campaign.ask(n=3)
    assert (list(asked), len(campaign.pending), set(asked.load)) == (["load", "depth"], 3, {0.75})
    campaign.tell(table=asked[:2].assign(sag=rig(**asked[:2]) * [1, np.nan]))
    assert (len(campaign.measurements), len(campaign.pending), len(campaign.failures.reason)) == (1, 1, 1)
    with ThreadPoolExecutor(1) as pool:
        assert campaign.run(experiment=rig, budget=3, batch=2, executor=pool) is campaign
    assert (len(campaign.problem.measurements), len(campaign.pending), campaign.seed) == (4, 0, 0)
    assert campaign.result().recommended["depth"] == pytest.approx(1.5, abs=0.03)
    campaign.save(path=tmp_path / "campaign.dcto")
    assert dt.load(tmp_path / "campaign.dcto", simulator=cases.sag).ask().equals(campaign.ask())


@pytest.mark.parametrize("rule", ["optimum", lambda model: LogContourExpectedImprovement(model, 0.4)])
def test_each_rule_asks_near_the_answer(rule):
    problem = cases.direct(discrepancy=False, noise_sd=0.02)
    campaign = dt.Campaign(problem=problem, goals={"sag": dt.Target(0.4)}, at=AT, rule=rule, **QUICK)
    assert campaign.ask().depth.item() == pytest.approx(1.5, abs=0.1)
