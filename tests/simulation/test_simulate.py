import functools
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import dcto_torch as dt
from dcto_torch.simulation import time_limit
from dcto_torch.simulation.outcome import Outcome

UNIT = {"a": (0, 1)}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="a run gets its own process only on Linux")


def test_an_xarray_result_keeps_its_times():
    xarray = pytest.importorskip("xarray")
    flow = xarray.DataArray([[1.0, 2.0]], {"hour": [0.5, 4.0]}, ("site", "hour"), name="flow")
    for returned in (flow, flow.to_dataset(), {"flow": flow}):
        runs = dt.simulate(lambda x, returned=returned: returned, {"x": 1}, 1)
        assert runs[["hour", "flow"]].to_numpy().tolist() == [[0.5, 1], [4, 2]]


def test_the_table_has_the_inputs_then_the_outputs(leaves_global_state_alone):
    simulate, variables = dt.simulate, {"a": (0, 1), "b": (10, 20)}
    runs = leaves_global_state_alone(lambda: simulate(lambda a, b: {"s": a + b, "p": a * b}, variables, 8))
    assert list(runs) == ["a", "b", "s", "p", "failure"]
    assert (runs.s == runs.a + runs.b).all()
    assert sorted((runs.b - 10) // 1.25) == list(range(8))
    assert (runs.failure == "").all()


@pytest.mark.parametrize("wrap", [float, np.float32, torch.tensor, lambda a: np.array([a])])
def test_one_number_in_any_wrapping_is_one_column(wrap):
    runs = dt.simulate(lambda a: wrap(a), UNIT, 4, output="lift")
    assert np.allclose(runs.lift, runs.a)


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        (torch.distributions.Normal(3.0, 2.0), scipy.stats.norm(3, 2)),
        (torch.distributions.Gamma(2.0, 0.5), scipy.stats.gamma(2, scale=2)),
        (scipy.stats.beta(2, 5), scipy.stats.beta(2, 5)),
    ],
)
def test_a_distribution_gets_one_run_in_each_slice_of_equal_probability(given, reference):
    runs = dt.simulate(lambda a: a, {"a": given}, 10)
    assert sorted(reference.cdf(runs.a)) == pytest.approx(np.arange(0.05, 1, 0.1), abs=0.005)


def test_each_kind_of_failure_is_kept_with_its_reason_and_the_rest_go_on():
    results = [
        lambda: 1 / 0,
        lambda: None,
        lambda: np.nan,
        lambda: np.inf,
        lambda: "oops",
        sys.exit,
        lambda: 2,
    ]
    runs = dt.simulate(lambda a: results[int(a)](), {"a": (0, 7)}, 7).sort_values("a")
    assert runs.failure.tolist() == [
        "raised ZeroDivisionError: division by zero",
        "returned None",
        "returned NaN",
        "returned infinity",
        "returned a str that is not numbers",
        "raised SystemExit",
        "",
    ]
    assert runs.y.notna().tolist() == [False] * 6 + [True]


def test_one_bad_output_does_not_lose_the_others():
    results = [{"p": 1, "q": np.nan}, {"p": 2}, {"p": 3, "q": 4}]
    runs = dt.simulate(lambda a: results[int(a)], {"a": (0, 3)}, 3).sort_values("a")
    assert runs.p.tolist() == [1, 2, 3]
    assert runs.failure.tolist() == ['returned NaN for "q"', 'did not return "q"', ""]


def test_an_output_named_like_an_input_does_not_overwrite_it():
    runs = dt.simulate(lambda a: {"a": -a}, UNIT, 3)
    assert (runs.a_ == -runs.a).all()


def test_series_come_in_long_format_with_rows_for_failed_runs():
    days = pd.date_range("2020-01-01", periods=3, name="day")
    runs = dt.simulate(lambda a: pd.Series([a, np.nan, 3 * a], days, name="q") if a > 0.25 else None, UNIT, 4)
    assert list(runs) == ["a", "day", "q", "failure"]
    assert runs.day.tolist() == days.tolist() * 4
    assert runs.q[runs.a < 0.25].isna().all()
    last = runs[(runs.day == days[2]) & (runs.failure == "")]
    assert len(last) == 3
    assert (last.q == 3 * last.a).all()


def test_plain_arrays_are_timed_by_position_and_series_by_their_own_index():
    assert dt.simulate(lambda a: [a, a], UNIT, 2).time.tolist() == [0, 1, 0, 1]
    runs = dt.simulate(lambda a: {"p": pd.Series({1: 10, 2: 20}), "q": pd.Series({2: 2, 1: 1})}, UNIT, 1)
    assert runs[["time", "p", "q"]].to_numpy().tolist() == [[1, 10, 1], [2, 20, 2]]


@pytest.mark.parametrize("threads", [0, 2])
def test_a_run_past_its_time_limit_fails_alone(threads):
    with ThreadPoolExecutor(2) as pool:
        executor = pool if threads else None
        runs = dt.simulate(lambda a: time.sleep(60) if a < 0.3 else a, UNIT, 3, executor, timeout=2)
    assert runs.sort_values("a").failure.tolist() == ["passed its time limit of 2 s", "", ""]


def test_where_there_is_no_fork_an_overrun_is_left_behind():
    assert time_limit._in_thread(0.01, lambda: time.sleep(1)) is None
    assert time_limit._in_thread(30, lambda: Outcome(failure="mine")).failure == "mine"


@linux_only
def test_the_time_limit_also_stops_the_program_that_a_run_started():
    reader, writer = os.pipe()

    def solver(a):
        return subprocess.run(["sleep", "600"], pass_fds=[writer]) if a < 0.5 else a

    dt.simulate(solver, UNIT, 2, timeout=1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        # The pipe ends only when no process holds it.
        assert pipe.read() == b""


@linux_only
def test_with_a_time_limit_a_crash_fails_one_run():
    runs = dt.simulate(lambda a: os._exit(3) if a < 0.5 else a, UNIT, 2, timeout=60)
    assert sorted(runs.failure) == ["", "crashed with exit code 3"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"function": lambda b: b}, "cannot be called with the keywords a"),
        ({"function": lambda a: {}["key"]}, "Every run .* raised KeyError"),
        ({"variables": ["a"]}, "dict of name to range"),
        ({"variables": {"a": (1, 0)}}, "low below high"),
        ({"variables": {"a": (0, np.inf)}}, "finite"),
        ({"variables": {"a": "3"}}, "low, high"),
        ({"n": 0}, "whole number"),
        ({"design": "sobel"}, 'Did you mean "sobol"'),
        ({"executor": 4}, "submit method"),
        ({"timeout": -1}, "above zero"),
        ({"journal": True}, "path of a file"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    with pytest.raises(dt.InputError, match=message):
        functools.partial(dt.simulate, function=lambda a: a, variables=UNIT, n=3)(**change)


def test_progress_goes_to_standard_error_and_only_when_asked_for(capsys):
    dt.simulate(lambda a: a, UNIT, 2)
    assert capsys.readouterr() == ("", "")
    dt.simulate(lambda a: a, UNIT, 2, progress=True)
    assert "Simulating" in capsys.readouterr().err


def test_simulating_does_not_load_torch():
    call = "dt.simulate(lambda a: a, {'a': (0, 1)}, 2)"
    code = f"import sys, dcto_torch as dt; {call}; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
