from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.stats import ks_2samp

import dcto_torch as dt
from dcto_torch.active.experiments import strategy as module
from dcto_torch.examples.isolator import damping_ratio, vibration
from dcto_torch.problem.problem import specification_of

LOWEST = {"y": dt.Minimize()}


def bowl(x, t, k):
    return (t - k) ** 2 + 0.2 * x


def rig(x, t):
    return bowl(x, t, 0.7) + 0.05 * x


def problem(**changes):
    arguments = {"controls": {"x": (0, 1)}, "design": {"t": (0, 1)}, "calibration": {"k": (0, 1)}}
    return dt.Problem(**arguments | {"outputs": "y", "simulator": bowl, "noise_sd": 0.01} | changes)


def campaign(goals=LOWEST, at=None, rule="posterior", **changes):
    return dt.Campaign(problem(**changes), goals, at, rule, ess=50, seed=0)


def stock(values=(0.2, 0.5, 0.7), **changes):
    return campaign(
        controls=None, design={"t": dt.Choice(values)}, simulator=lambda t, k: bowl(0, t, k), **changes
    )


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["posterior", "optimum"])
def test_from_no_measurements_it_gathers_at_the_optimum_and_spreads_the_controls(rule):
    finished = campaign(rule=rule).run(rig, 10)
    rows, result = finished.measurements, finished.result()
    assert len(rows) == 10 and finished.pending.empty
    assert np.diff(np.sort(rows["x"])).min() > 0.03
    assert (rows["t"][5:] - 0.7).abs().mean() < (0.05 if rule == "optimum" else 0.25)
    assert result.recommended["t"] == pytest.approx(0.7, abs=0.04)
    assert "not-converged" not in [finding.code for finding in result.verdict()]
    assert "discrepancy_sd[y]" in result.calibration.draws


@pytest.mark.slow
def test_the_asked_designs_follow_the_posterior_of_a_cold_dcto():
    rows = pd.DataFrame({"x": [0.1, 0.5, 0.9, 0.3], "t": [0.1, 0.9, 0.4, 0.6]})
    goals, warm = {"y": dt.Target(0.25)}, campaign({"y": dt.Target(0.25)})
    for row in rows.assign(y=rig(**rows)).to_dict("records"):
        warm.ask()
        warm.tell(row)
    asked = warm.ask(150)["t"]
    assert ks_2samp(asked, dt.dcto(warm.problem, goals, seed=1).draws["t"]).pvalue > 0.01
    assert ks_2samp(asked, np.linspace(0, 1, 500)).pvalue < 1e-3


@pytest.mark.slow
def test_the_emulator_is_fitted_once_and_the_bias_of_the_rig_is_learned(monkeypatch):
    calls, simulator_model_for = [], module.simulator_model_for
    monkeypatch.setattr(
        module, "simulator_model_for", lambda *arguments: calls.append(1) or simulator_model_for(*arguments)
    )
    isolator = vibration().replace(measurements=None)
    tuning = dt.Campaign(isolator, {"damping": dt.Target(0.3)}, {"mass": [0.9, 1.0]}, ess=50, seed=0)
    gain = (
        tuning.run(lambda mass, gain: 1.5 * damping_ratio(mass, gain, 6e10), 6).result().recommended["gain"]
    )
    assert 1.5 * damping_ratio(0.95, gain, 6e10) == pytest.approx(0.3, abs=0.01)
    # The masses take turns, except where that would repeat an experiment.
    for count, (mass, gain) in enumerate(tuning.measurements[["mass", "gain"]].to_numpy()):
        earlier = tuning.measurements[:count]
        others = earlier[earlier["mass"] != mass]
        assert 2 * len(others) >= count or (others["gain"] - gain).abs().min() < 0.01 * gain
    assert len(calls) == 1


@pytest.mark.slow
def test_the_state_alone_decides_the_next_experiments(leaves_global_state_alone, tmp_path):
    first = leaves_global_state_alone(lambda: campaign().run(rig, 2))
    first.ask()
    first.save(tmp_path / "first.dcto")
    twin = dt.load(tmp_path / "first.dcto", simulator=bowl)
    assert_frame_equal(twin.ask(2), first.ask(2), check_exact=True)
    assert_frame_equal(campaign().run(rig, 2).measurements, first.measurements, check_exact=True)


@settings(max_examples=4)
@given(st.lists(st.integers(1, 2), min_size=2, max_size=3), st.sampled_from(["posterior", "optimum"]))
def test_a_pending_point_is_never_asked_for_twice(batches, rule):
    few = stock(np.linspace(0, 1, 6), rule=rule, measurements={"t": [0.2, 0.9], "y": [0.25, 0.04]})
    asked = pd.concat([few.ask(size) for size in batches])["t"]
    assert asked.is_unique and few.pending["t"].tolist() == asked.tolist()


def test_asking_for_more_than_can_be_built_is_refused_and_changes_nothing():
    few = stock()
    few.ask(2)
    with pytest.raises(dt.InputError, match="pending or has failed"):
        few.ask(2)
    assert len(few.pending) == 2 and len(few.ask()) == 1


def test_every_experiment_keeps_the_linear_constraints():
    narrow = campaign(
        design={"t": (0, 1), "u": dt.Integer(0, 5)},
        simulator=lambda x, t, u, k: bowl(x, t, k) - 0.1 * u,
        constraints=[dt.Linear({"t": 5, "u": 1}, high=2)],
    )
    asked = narrow.ask(12)
    assert (5 * asked["t"] + asked["u"] <= 2).all() and (asked["u"] % 1 == 0).all()


def test_a_rounded_result_answers_its_experiment_and_an_unasked_one_is_taken_too(tmp_path):
    running = campaign()
    asked = running.ask(3)
    asked[:2].round(2).assign(y=0.1, note="by hand").to_csv(tmp_path / "results.csv", index=False)
    running.tell(tmp_path / "results.csv")
    running.tell({"x": 1.5, "t": 0.5, "y": 0.3})
    running.tell(asked[:0].assign(y=0.0))
    assert_frame_equal(running.pending, asked[2:].reset_index(drop=True))
    assert len(running.problem.measurements) == 3
    with pytest.warns(UserWarning, match="repeat earlier measurements"):
        running.tell(tmp_path / "results.csv")


def test_ranges_taken_from_the_data_do_not_drift():
    rows = {"x": [0.2, 0.8], "t": [0.1, 0.9], "y": [0.4, 0.2]}
    for design in (["t"], {"t": torch.distributions.Normal(0.5, 1.0)}):
        running = campaign(controls=["x"], design=design, measurements=rows)
        running.tell({"x": 3.0, "t": 2.0, "y": 2.3})
        asked = running.ask(6)
        assert asked["x"].between(0.2, 0.8).all() and asked["t"].between(0.1, 0.9).all()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"x": 0.5, "t": 0.5, "why": 0.1}, 'no column "y"'),
        ({"x": 0.5, "tt": 0.5, "y": 0.1}, 'no column "t"'),
        ({"x": [0.5, 0.6], "t": [0.5, 0.6], "y": [0.1, "0.2l"]}, "0.2l"),
        ({"x": [0.5, None], "t": 0.5, "y": 0.1}, "is empty"),
        (0.1, "must be a table"),
    ],
)
def test_a_refused_table_loses_nothing_and_adds_nothing(table, words):
    running = campaign()
    running.tell({"x": 0.1, "t": 0.2, "y": 0.3})
    before = repr(running)
    with pytest.raises(dt.InputError, match=words):
        running.tell(table)
    assert repr(running) == before and running.measurements.to_numpy().tolist() == [[0.1, 0.2, 0.3]]


def test_a_misspelt_output_is_not_taken_for_one_that_was_not_measured():
    running = campaign(
        outputs=["y", "cost"], simulator=lambda x, t, k: {"y": bowl(x, t, k), "cost": t + 0 * k}
    )
    for column in ("costs", "Cost (total)"):
        with pytest.raises(dt.InputError, match='no column "cost"'):
            running.tell({"x": 0.1, "t": 0.2, "y": 0.3, column: 1.0})
    running.tell({"x": 0.1, "t": 0.2, "y": 0.3})
    assert running.measurements["cost"].isna().all() and len(running.ask()) == 1


@pytest.mark.slow
def test_an_experiment_that_raises_is_recorded_and_reported():
    def fragile(x, t):
        if x > 0.7:
            raise OSError("the rig tripped")
        return rig(x, t)

    running = campaign()
    running.tell({"x": 0.75, "t": 0.1, "y": np.nan})
    with pytest.warns(UserWarning, match="rig tripped"):
        running.run(fragile, 6, batch=3)
    failures = running.failures
    assert len(failures) + len(running.measurements) == 7 and (failures["x"] > 0.7).all()
    assert failures["reason"].iloc[-1] == "raised OSError: the rig tripped"
    assert "experiments-failed" in [finding.code for finding in running.result().verdict()]


def test_the_neighbourhood_of_a_failure_is_left_alone():
    running = campaign()
    running.tell({"x": 0.5, "t": 0.5, "y": None})
    assert ((running.ask(20)["t"] - 0.5).abs() >= 0.1).all()


def test_an_interrupt_keeps_what_was_measured_and_the_next_run_takes_up_the_pending_experiment():
    calls = []

    def interrupted(x, t):
        calls.append([x, t])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return rig(x, t)

    running = campaign()
    with pytest.raises(KeyboardInterrupt):
        running.run(interrupted, 5)
    assert len(running.measurements) == 2
    running.run(interrupted, 1)
    assert calls[3] == calls[2] and len(running.measurements) == 3 and running.pending.empty


def test_a_broken_rig_or_a_misnamed_result_does_not_use_up_the_budget():
    running = campaign()
    with pytest.raises(dt.InputError, match=r"5 experiments in a row.*ZeroDivisionError"):
        running.run(lambda x, t: 1 / 0, 50)
    with pytest.raises(dt.InputError, match='no column "y"'):
        running.run(lambda x, t: {"why": 0.123456789}, 50)
    assert len(running.failures) == 6 and "0.123456789" in running.failures["reason"].iloc[-1]
    with pytest.raises(dt.InputError, match="keywords x, t"):
        running.run(lambda t: 0.0, 50)


def test_a_batch_runs_on_an_executor():
    with ThreadPoolExecutor(2) as pool:
        rows = campaign().run(rig, 5, batch=3, executor=pool).measurements
    assert len(rows) == 5
    np.testing.assert_allclose(rows["y"], rig(rows["x"], rows["t"]))


def test_noise_may_come_in_a_column_or_as_a_matrix_for_the_first_measurements():
    by_column = campaign(noise_sd="sd")
    with pytest.raises(dt.InputError, match='"sd" is missing'):
        by_column.tell({"x": 0.1, "t": 0.2, "y": 0.3})
    assert specification_of(by_column.run(lambda x, t: {"y": rig(x, t), "sd": 0.02}, 2).problem).noise[
        0
    ].sd == pytest.approx(0.02)

    rows, matrix = {"x": [0.9, 0.1], "t": [0.2, 0.8], "y": [0.5, 0.03]}, [[3e-4, 5e-5], [5e-5, 1e-4]]
    correlated = campaign(measurements=rows, noise_sd=None, noise_covariance=matrix)
    correlated.tell({"x": 0.5, "t": 0.5, "y": 0.17})
    by_rising_x = [[1e-4, 0, 5e-5], [0, 2e-4, 0], [5e-5, 0, 3e-4]]
    np.testing.assert_allclose(specification_of(correlated.problem).noise[0].covariance, by_rising_x)


@pytest.mark.slow
def test_one_experiment_gives_a_whole_series():
    times = np.linspace(0, 1, 5)
    running = campaign(series="x").run(lambda t: pd.Series(rig(times, t), times), 2)
    assert list(running.ask()) == ["t"] and len(running.measurements) == 10
    running.tell({"t": running.pending["t"][0], "x": times, "y": [np.nan, 0.1, 0.1, 0.2, 0.2]})
    assert running.pending.empty and running.failures.empty


def test_a_problem_with_nothing_to_learn_still_gets_experiments():
    exact = campaign(calibration=None, simulator=lambda x, t: bowl(x, t, 0.7), discrepancy=False)
    assert exact.run(rig, 2).result().recommended["t"] == pytest.approx(0.7, abs=0.01)


def test_bad_arguments_are_refused_in_words():
    with pytest.raises(dt.InputError, match='Did you mean "optimum"'):
        campaign(rule="optima")
    with pytest.raises(dt.InputError, match="whole number"):
        campaign().ask(0)
    with pytest.raises(dt.InputError, match="takes a Problem"):
        dt.Campaign("runs.csv", LOWEST)
