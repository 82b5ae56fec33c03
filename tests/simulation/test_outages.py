"""A simulator that stops working is told from one that fails in a region, and costs no budget."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

import dcto_torch as dt


def calibrated(function, budget, **more):
    problem = dt.Problem(
        calibration={"k": (0, 3)}, outputs="y", measurements={"y": [1.0]}, noise_sd=1e-4, discrepancy=False,
        simulator=dt.Expensive(function, budget, **more),
    )  # fmt: skip
    return dt.calibrate(problem, ess=10, seed=0).problem.runs


def inverted(function, budget, **more):
    runs = dt.invert(
        lambda k: function(k) * np.ones(3), {"k": (0, 3)}, [1, 1.1, 0.9], budget, 12, **more
    ).runs
    return runs[runs.failure == ""]


def licensed(tmp_path, lasts):
    """A simulator whose licence goes after that many calls, and comes back once a file is made."""
    calls = []

    def solver(k):
        calls.append(k)
        if len(calls) > lasts and not (tmp_path / "mended").exists():
            raise ConnectionError("no licence")
        return k**2

    return solver, calls


@pytest.mark.parametrize(("verb", "lasts", "workers"), [
    (calibrated, 3, 0), (calibrated, 8, 0), (calibrated, 0, 0), (calibrated, 8, 1),
    (inverted, 3, 0), (inverted, 0, 1),
])  # fmt: skip
def test_an_outage_stops_the_study_and_its_runs_are_made_at_the_next_call(tmp_path, verb, lasts, workers):
    (solver, calls), journal = licensed(tmp_path, lasts), tmp_path / "runs.jsonl"
    with ThreadPoolExecutor(workers) if workers else nullcontext() as executor:
        for _ in range(2):
            before = max(len(calls), lasts)
            with pytest.raises(dt.InputError, match=r"no licence.*call again"):
                verb(solver, 30, journal=journal, executor=executor)
            assert len(calls) - before <= 12
        good, failed = calls[:lasts], set(calls[lasts:]) - set(calls[:lasts])
        (tmp_path / "mended").touch()
        before = len(calls)
        runs = verb(solver, 30, journal=journal, executor=executor)
    assert failed <= set(runs.k) and sorted(good + calls[before:]) == sorted(runs.k)


def test_a_region_that_fails_is_no_outage_and_the_look_is_paid_from_the_budget(tmp_path):
    calls, journal = [], tmp_path / "runs.jsonl"

    def solver(k):
        calls.append(k)
        return np.nan if 5 < len(calls) <= 11 else k**2

    calibrated(solver, 16, journal=journal)
    assert len(calls) == 16 and calls[11] == calls[0]
    assert sum("checked" in json.loads(line) for line in journal.read_text().splitlines()) == 1
    calibrated(solver, 16, journal=journal)
    assert len(calls) == 16
