"""A simulator's budget in a study file, and runs chosen for the user to make by hand."""

import io
from pathlib import Path

import pandas as pd
import pytest

import dcto_torch as dt

STUDY = """format = 1
ess = 50
measurements = "measured.csv"
calibration = ["k"]
outputs = ["y"]
noise_sd = 0.01
discrepancy = false
{top}
[ranges]
k = [0, 4]
{rest}
"""
BY_HAND = 'runs = "runs.csv"'
FUNCTION = '[simulator]\nfunction = "model.py:grow"\n'


def write(top="", rest=""):
    Path("model.py").write_text("def grow(k):\n    print(k, file=open('calls', 'a'))\n    return 2**k\n")
    Path("measured.csv").write_text("y\n3\n")
    Path("study.toml").write_text(STUDY.format(top=top, rest=rest))


@pytest.mark.slow
def test_a_larger_budget_goes_on_from_the_runs_of_a_smaller_one(dcto, no_report):
    for budget in (5, 12):
        write(rest=f"{FUNCTION}budget = {budget}")
        result = dcto("run", "study.toml", "--json").data
        calls = Path("calls").read_text().split()
        assert len(calls) == len(set(calls)) == len(pd.read_csv("study-results/simulator-runs.csv")) <= budget
    assert len(calls) > 5 and result["summary"]["k"]["mean"] == pytest.approx(1.585, abs=0.003)
    assert dcto("check", "study.toml", "--json").data["runs"] == 12


def test_next_spends_half_of_a_budget_once(dcto):
    write('design = ["d"]', f"d = [0, 1]\n{FUNCTION}budget = 20\n[goals]\ny = {{ target = 1 }}")
    Path("model.py").write_text("def grow(d, k):\n    print(k, file=open('calls', 'a'))\n    return d * k\n")
    Path("measured.csv").write_text("d,y\n0.5,1.5\n")
    for _ in range(2):
        assert len(dcto("next", "study.toml", "-n", 2, "--json").data["experiments"]) == 2
        assert len(Path("calls").read_text().split()) == 10


def test_runs_by_hand_start_spread_out_and_then_gather_at_the_posterior(dcto):
    write(BY_HAND)
    Path("runs.csv").write_text("k,y\n")
    first = pd.read_csv(io.StringIO(dcto("next", "study.toml", "--runs", "-n", 8).out))
    assert sorted(2 * first["k"] // 1) == list(range(8))
    first.eval("y = 2**k").to_csv("runs.csv", index=False)
    second = pd.DataFrame(dcto("next", "study.toml", "--runs", "-n", 3, "--json").data["runs"])
    assert second["k"].nunique() == 3 and second["k"].between(1.5, 1.67).all()


@pytest.mark.parametrize(
    ("command", "top", "rest", "message"),
    [
        (["run"], "", f"{FUNCTION}budget = 9\ncount = 9", 'both "count" and "budget"'),
        (["run"], 'method = "map"', f"{FUNCTION}budget = 9", '"budget" cannot go with "method"'),
        (["run"], "", f"{FUNCTION}budget = 2", "at least 4 runs"),
        (["next", "--runs"], "", f"{FUNCTION}budget = 9", "runs that you make by hand"),
    ],
)
def test_what_cannot_go_with_a_budget_is_refused_before_any_run(dcto, command, top, rest, message):
    write(top, rest)
    outcome = dcto(*command, "study.toml")
    assert outcome.status == 2 and message in outcome.err and not Path("calls").exists()


def test_the_table_of_runs_has_the_failures_and_an_edit_stops_a_second_command(dcto, no_report):
    write(rest=f"{FUNCTION}budget = 9")
    Path("model.py").write_text("def grow(k):\n    assert k < 3, 'too steep'\n    return 2**k\n")
    assert dcto("run", "study.toml").status == 0
    runs = pd.read_csv("study-results/simulator-runs.csv").fillna({"failure": ""})
    assert len(runs) == 9 and runs.y.isna().any()
    assert runs.failure.str.contains("too steep").tolist() == runs.y.isna().tolist() == (runs.k >= 3).tolist()
    assert len(dt.load("study-results/result.dcto").problem.runs) == runs.y.count()
    Path("model.py").write_text("def grow(k):\n    return 3**k\n")
    assert "keep_runs" in dcto("run", "study.toml").err
