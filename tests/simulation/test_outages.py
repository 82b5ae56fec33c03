"""A simulator that stops working is told from one that fails in a region, and costs no budget."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path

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


@pytest.mark.slow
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


@pytest.mark.slow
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


SOLVER = """
import pathlib, types
FLAGS, OPTIONS, SERVER, GAIN, CALLS = [True], {"down": True}, "old", 1, []
LICENCE = types.SimpleNamespace(expired=True)

def solver(k):
    CALLS.append(k)
    is_down = FLAGS[0] and OPTIONS["down"] and SERVER == "old" and LICENCE.expired
    if len(CALLS) > 3 and is_down and pathlib.Path("licence.dat").read_text() == "old":
        raise ConnectionError("no licence")
    return GAIN * k**2
"""


def simulated(function, budget, **more):
    return dt.simulate(function, {"k": (0, 3)}, budget, retry_failed=True, **more).dropna()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("licence.dat").write_text("old")


def after_an_outage(verb):
    exec(SOLVER, module := {})
    with suppress(dt.InputError):
        verb(module["solver"], 14, journal="runs.jsonl")
    assert Path("runs.jsonl").read_text().count("no licence") >= 6
    return module


@pytest.mark.parametrize(("verb", "mend"), [
    (calibrated, "FLAGS[0] = False"), (inverted, "OPTIONS['down'] = False"), (simulated, "SERVER = 'new'"),
    (simulated, "LICENCE.expired = False"), (simulated, "pathlib.Path('licence.dat').write_text('new')"),
])  # fmt: skip
def test_an_outage_that_is_mended_by_a_value_or_a_file_keeps_its_runs(folder, verb, mend):
    module = after_an_outage(verb)
    calls, before = module["CALLS"], len(module["CALLS"])
    exec(mend, module)
    runs = verb(module["solver"], 14, journal="runs.jsonl")
    assert calls[before] == calls[0] and sorted(calls[:3] + calls[before + 1 :]) == sorted(runs.k)
    before = len(calls)
    assert verb(module["solver"], 14, journal="runs.jsonl").equals(runs) and len(calls) == before


@pytest.mark.parametrize(("change", "message", "calls"), [
    ("SERVER, GAIN = 'new', 2", "now gives other outputs", 1),
    ("GAIN = 2", "now raised ConnectionError: no licence", 1),
    ("def solver(k):\n    CALLS.append(k)\n    return k**2", "code of simulator has changed since. To", 0),
])  # fmt: skip
def test_an_outage_lets_no_other_simulator_have_the_runs(folder, change, message, calls):
    module = after_an_outage(simulated)
    journal, before = Path("runs.jsonl").read_bytes(), len(module["CALLS"])
    exec(change, module)
    with pytest.raises(dt.InputError, match=message):
        simulated(module["solver"], 14, journal="runs.jsonl")
    assert Path("runs.jsonl").read_bytes() == journal and len(module["CALLS"]) == before + calls


def test_with_no_outage_a_changed_list_of_booleans_is_refused_without_a_run(folder):
    switches, calls = [True, False], []

    def solver(k):
        calls.append(k)
        return k * sum(switches)

    simulated(solver, 3, journal="runs.jsonl")
    switches.reverse()
    with pytest.raises(dt.InputError, match="switches has changed"):
        simulated(solver, 3, journal="runs.jsonl")
    assert len(calls) == 3


@pytest.mark.skipif(os.name != "posix", reason="uses a shell")
def test_a_programs_outage_is_mended_by_a_copied_licence_but_not_by_a_copied_script(folder):
    def runs():
        program = dt.Program(["sh", "solver.sh", "{k}"], copy=["solver.sh", "licence.dat"], keep="none")
        return dt.simulate(program, {"k": dt.Integer(1, 9)}, 9, journal="runs.jsonl", retry_failed=True)

    calls = Path("calls").absolute()
    script = f"echo >> {calls}; {{ [ $(wc -l < {calls}) -lt 3 ] || grep -q new licence.dat; }} && echo $1"
    Path("solver.sh").write_text(script)
    assert runs().y.count() == 2
    Path("licence.dat").write_text("new")
    Path("solver.sh").write_text("echo $1")
    with pytest.raises(dt.InputError, match="has changed"):
        runs()
    Path("solver.sh").write_text(script)
    assert runs().y.count() == 9 and len(calls.read_text()) == 9 + 1 + 7


def test_runs_that_fail_again_at_each_retry_are_no_outage(folder):
    cap = [3.0]

    def solver(k):
        return None if 1 < k < 2 else min(k, cap[0])

    for _ in range(4):
        simulated(solver, 9, journal="runs.jsonl")
    cap[0] = 2.7
    with pytest.raises(dt.InputError, match=r"cap has changed since\. To"):
        simulated(solver, 9, journal="runs.jsonl")
