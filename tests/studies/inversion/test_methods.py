import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy.stats import ncx2

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.active.matching.whole_series import expected_improvement

METHODS = ["auto", "msce", "history-matching"]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("example", "initial", "budget", "goal"),
    [
        (examples.easom(), 15, 50, 1e-9),
        (examples.harari_steinberg(), 18, 66, 1e-5),
        (examples.bliznyuk(), 30, 120, 1e-6),
    ],
)
def test_the_default_matches_the_test_problems(example, initial, budget, goal, seed):
    result = dt.invert(example.function, example.variables, example.target, budget, initial, seed=seed)
    assert np.sqrt(np.mean((example.function(**result.best) - example.target) ** 2)) < goal
    findings = result.verdict()
    assert [finding.code for finding in findings] == ["confounded"] * ("x5" in example.variables)
    assert all('"x1", "x2", "x3" and "x5" trade off' in finding.message for finding in findings)


@pytest.mark.slow
def test_the_default_calibrates_the_real_catchment(shared_data):
    days = pd.read_csv(shared_data / "hymod_catchment.csv", index_col="date", parse_dates=True)
    model = examples.hymod(days.rainfall, days.evaporation)
    result = dt.invert(model.function, model.variables, days.discharge, 120)
    assert result.rmse < 7.51
    assert '[on-bound] "bexp" is on its lower bound' in str(result)


@pytest.mark.parametrize("method", METHODS)
def test_every_call_counts_and_the_answer_is_a_run_that_was_made(decay, method, leaves_global_state_alone):
    invert = dt.invert
    result = leaves_global_state_alone(lambda: invert(decay, decay.variables, decay.target, 16, 8, method))
    assert result.runs[["a", "k"]].to_numpy().tolist() == [list(call) for call in decay.calls]
    assert len(decay.calls) <= 16
    assert result.best == result.runs.loc[result.runs.rmse.idxmin(), ["a", "k"]].to_dict()
    assert result.rmse < result.runs.rmse[:8].min() / 5


def test_msce_shares_its_runs_evenly_and_puts_them_near_each_contour():
    example = examples.easom()
    result = dt.invert(example.function, example.variables, example.target, 50, 15, "msce")
    assert result.runs.stage.value_counts(sort=False).tolist() == [15, 12, 11, 11, 1]
    for turn, time in enumerate(result.knots.time[result.knots.used], 1):
        misses = (result.series.loc[time] - example.target[time]).abs().groupby(result.runs.stage).median()
        assert misses[f"contour {turn}"] < misses["initial"] / 2
    assert result.rmse < 1e-6


def test_history_matching_stops_when_no_candidate_is_plausible(decay):
    result = dt.invert(decay, decay.variables, decay.target + 10, 60, 12, "history-matching")
    assert result.runs.stage.tolist() == ["initial"] * 12 + ["intersection"]


def test_the_search_stops_at_the_tolerance(decay):
    runs = dt.invert(decay, decay.variables, decay.target, 60, 8, tolerance=1e-3).runs
    assert runs.rmse.iloc[-1] <= 1e-3 < runs.rmse.iloc[:-1].min()


def test_the_improvement_of_the_distance_matches_the_noncentral_chi_square():
    mean, variance = torch.tensor([[[1.0, -0.5]], [[0.25, 0.25]]], dtype=torch.float64)
    normals = torch.tensor(np.random.default_rng(0).normal(size=(2, 100_000)))
    exact = ncx2(2, 1.25 / 0.25, scale=0.25).expect(lambda distance: 1.5 - distance, ub=1.5)
    assert expected_improvement(mean, variance, 1.5, normals).item() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_an_executor_gets_batches_and_the_order_in_which_they_end_does_not_matter(decay, method):
    arguments = (decay.series, decay.variables, decay.target, 18, 6, method)
    with ThreadPoolExecutor(3) as pool:
        parallel = dt.invert(*arguments, pool)
    assert not parallel.runs.duplicated(["a", "k"]).any()
    assert_frame_equal(parallel.runs, dt.invert(*arguments, batch=4).runs)
    assert not parallel.runs.equals(dt.invert(*arguments, batch=1).runs)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_one_run_in_ten_failing_does_not_stop_the_match(seed):
    example = examples.harari_steinberg()

    def flaky(**inputs):
        return 1 / 0 if zlib.crc32(repr(inputs).encode()) % 10 == 0 else example.function(**inputs)

    result = dt.invert(flaky, example.variables, example.target, 66, 18, seed=seed)
    assert result.rmse < 1e-3
    assert (result.runs.rmse.isna() == result.runs.failure.str.contains("ZeroDivision")).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_search_stays_out_of_a_failing_region_even_if_the_answer_is_inside(decay, method):
    result = dt.invert(
        lambda a, k: decay.series(a, k) if a > 1.9 else None, decay.variables, decay.target, 40, 14, method
    )
    chosen = result.runs[result.runs.stage != "initial"]
    # More than half of the space fails, and all the best of it.
    assert chosen.rmse.isna().sum() <= 8
    assert result.best["a"] < 2.1
    assert "rows-dropped" in [finding.code for finding in result.verdict()]


@pytest.mark.parametrize(
    ("spoil", "goal"),
    [
        (lambda series, k: series if k < 1.6 else series * 1e40, 1e-9),
        (lambda series, k: series.round(4), 1e-4),
        (lambda series, k: series + 0.01 * np.random.default_rng(int(1e15 * k)).normal(size=40), 0.012),
    ],
    ids=["blows up", "prints four digits", "is noisy"],
)
def test_an_awkward_simulator_is_still_matched(decay, spoil, goal):
    result = dt.invert(lambda a, k: spoil(decay.series(a, k), k), decay.variables, decay.target, 30)
    assert result.rmse < goal


@pytest.mark.parametrize("method", METHODS)
def test_a_simulator_that_ignores_its_inputs_is_survived(decay, method):
    result = dt.invert(lambda a, k: decay.target + 1, decay.variables, decay.target, 8, method=method)
    assert "not-identified" in [finding.code for finding in result.verdict()]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 3}, "4 or more"),
        ({"initial": 30}, "includes those runs"),
        ({"method": "msec"}, 'Did you mean "msce"'),
        ({"batch": 0}, "batch"),
        ({"noise_sd": -1}, "above zero"),
        ({"device": "abacus"}, "device"),
        ({"variables": {"a": (0, 1)}}, "cannot be called"),
    ],
)
def test_bad_settings_are_refused_before_any_run(decay, change, message):
    with pytest.raises(dt.InputError, match=message):
        dt.invert(
            **{"function": decay, "variables": decay.variables, "target": decay.target, "budget": 20} | change
        )
    assert decay.calls == []


def test_a_simulator_that_always_fails_stops_after_the_design(decay):
    with pytest.raises(dt.InputError, match=r"6 in all\. The first raised KeyError"):
        dt.invert(lambda a, k: {}["key"], decay.variables, decay.target, 50, 6)
