import pickle
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import dcto_torch as dt

LESS_ERROR = {"error": dt.Minimize()}
LEVELS = [0.9, 0.3, 0.6, 1.2, 0.75]


def exact(a, b):
    return {"error": (a - 0.8) ** 2 + (b - 0.7) ** 2, "cost": a + b}


def shifted(a, b, c):
    """At a cost of s, the least error is (1.5 + c - s)² / 2."""
    return {"error": (a - 0.8 - c) ** 2 + (b - 0.7) ** 2, "cost": a + b + 0 * c}


def plate(**changes):
    arguments = {"design": {"a": (0, 1), "b": (0, 1)}, "outputs": ["error", "cost"], "simulator": exact}
    return dt.Problem(**arguments | changes)


class Pickling(Executor):
    """Sends each job through pickle, as a pool of processes would."""

    jobs = 0

    def submit(self, function, *arguments):
        self.jobs += 1
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function))(*arguments))
        return future


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(plate(simulator=shifted, calibration={"c": Normal(0.0, 0.05)}), seed=0)


@pytest.fixture(scope="module")
def bands(fit):
    return dt.pareto(fit, LESS_ERROR, {"cost": LEVELS}, seed=0)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.floats(0.1, 1.9), min_size=1, max_size=4))
def test_each_level_gets_the_best_design_that_holds_it(levels):
    result = dt.pareto(plate(), LESS_ERROR, {"cost": levels}, seed=0)
    assert result.table.cost_level.tolist() == levels
    assert result.table.a.tolist() == pytest.approx((np.array(levels) + 0.1) / 2, abs=2e-3)
    assert result.table.cost_mean.tolist() == pytest.approx(levels, abs=1e-3)
    assert result.verdict() == []


def test_the_table_agrees_with_predict(fit, bands):
    predicted = fit.predict(bands.table)
    assert list(bands.table) == ["cost_level", "a", "b", *predicted]
    for column in ("error_mean", "error_sd", "error_lower", "error_upper"):
        assert ((bands.table[column] - predicted[column]).abs() < 0.4 * predicted.error_sd).all()


def test_the_fronts_band_is_that_of_the_true_front(bands):
    middle = bands.front[bands.front.cost_level.between(0.3, 1.2)]
    for column, shift in {"error_lower": -1.645, "error_mean": 0, "error_upper": 1.645}.items():
        shifts = (np.sqrt(2 * middle[column]) + middle.cost_level - 1.5) / 0.05
        assert shifts.tolist() == pytest.approx([shift] * len(middle), abs=0.55)
    assert bands.front.cost_level.iloc[[0, -1]].tolist() == pytest.approx([0, 1.5], abs=0.02)
    assert (middle.probability == 1).all()


def test_no_point_of_a_drawn_front_beats_another(bands):
    assert bands.front_draws.index.nunique() == 128
    for _, points in bands.front_draws.groupby("draw"):
        assert len(points) > 10
        assert (points.error.diff().dropna() < 0).all()
        assert points.cost.tolist() == pytest.approx((points.a + points.b).tolist())


def test_the_front_lies_on_the_side_of_the_levels():
    front = dt.pareto(plate(), LESS_ERROR, {"cost": [1.7, 1.9]}, seed=0).front
    assert front.cost_level.iloc[[0, -1]].tolist() == pytest.approx([1.5, 2], abs=0.01)


def test_the_better_of_two_designs_at_a_level_is_chosen():
    problem = plate(design={"a": (-1, 1)}, simulator=lambda a: {"error": 0.01 * a + a**2, "cost": a**2})
    table = dt.pareto(problem, LESS_ERROR, {"cost": [0.09, 0.49]}, seed=0).table
    assert table.a.tolist() == pytest.approx([-0.3, -0.7], abs=1e-3)


def test_a_design_may_beat_its_level_when_the_goals_say_which_way_is_better():
    problem = plate(design={"a": dt.Choice([0.1, 0.5, 0.9]), "b": dt.Choice([0, 0.35, 0.7])})
    result = dt.pareto(problem, {**LESS_ERROR, "cost": dt.Minimize()}, {"cost": [0.3, 1, 1.5]}, seed=0)
    assert result.table[["a", "b"]].to_numpy().tolist() == [[0.1, 0], [0.5, 0.35], [0.5, 0.7]]
    assert result.verdict() == []
    (finding,) = dt.pareto(problem, LESS_ERROR, {"cost": [1]}, seed=0).verdict()
    assert "With listed values" in finding.message


def test_an_unreachable_level_is_a_finding_and_spoils_no_other():
    result = dt.pareto(plate(), LESS_ERROR, {"cost": [-1, 1, 3]}, seed=0)
    (finding,) = result.verdict()
    assert finding.code == "target-unreachable"
    assert "-1 (the nearest is 0) and 3 (the nearest is 2)" in finding.message
    assert result.table.a[1] == pytest.approx(0.55, abs=1e-3)


def test_limits_outrank_levels():
    result = dt.pareto(plate(), {"error": [dt.Minimize(), dt.Below(0.125)]}, {"cost": [0.3]}, seed=0)
    assert result.table.cost_mean[0] == pytest.approx(1, abs=2e-3)
    assert [finding.code for finding in result.verdict()] == ["target-unreachable"]
    hopeless = dt.pareto(plate(), {"error": [dt.Minimize(), dt.Below(-1)]}, {"cost": [1.5]}, seed=0)
    assert [finding.code for finding in hopeless.verdict()] == ["infeasible"]
    assert hopeless.front_draws.empty
    assert hopeless.plot().axes


@pytest.mark.slow
def test_workers_give_the_answer_of_one_batch(fit, bands):
    pickling = Pickling()
    with ThreadPoolExecutor(2) as threads:
        for executor in (pickling, threads):
            table = dt.pareto(fit, LESS_ERROR, {"cost": LEVELS}, executor=executor, seed=0).table
            pd.testing.assert_frame_equal(table, bands.table, atol=1e-3)
    assert pickling.jobs == 2


def test_a_problem_that_cannot_be_sent_to_workers_is_explained():
    problem = plate(simulator=lambda a, b: exact(a, b))
    with pytest.raises(dt.InputError, match="top level of a module"):
        dt.pareto(problem, LESS_ERROR, {"cost": [1]}, executor=Pickling(), seed=0)


def test_one_seed_gives_one_answer_and_changes_nothing_global(fit, bands, leaves_global_state_alone):
    again = leaves_global_state_alone(lambda: dt.pareto(fit, LESS_ERROR, {"cost": np.array(LEVELS)}, seed=0))
    assert str(again) == str(bands)
    assert again.table.equals(bands.table)
    assert again.front_draws.equals(bands.front_draws)


@pytest.mark.parametrize(
    ("goals", "sweep", "words"),
    [
        (LESS_ERROR, {}, "must name one output"),
        (LESS_ERROR, [1, 2], "must name one output"),
        (LESS_ERROR, {"cost": [1], "error": [1]}, "must name one output"),
        (LESS_ERROR, {"cost": []}, "is empty"),
        (LESS_ERROR, {"cots": [1]}, 'Did you mean "cost"'),
        (LESS_ERROR, {"cost": [1, np.nan]}, "finite"),
        (LESS_ERROR, {"cost": range(1000)}, "Too many levels"),
        (LESS_ERROR, {"error": [1]}, "nothing to push"),
        ({**LESS_ERROR, "cost": dt.Target(1)}, {"cost": [1]}, "contradict"),
    ],
)
def test_a_bad_sweep_is_refused(goals, sweep, words):
    with pytest.raises(dt.InputError, match=words):
        dt.pareto(plate(), goals, sweep)
