import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_index_equal

import dcto_torch as dt
from dcto_torch.simulation.outcome import Outcome, outcome_of

VARIABLES = {"a": (0, 1), "b": (2, 3)}


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.jsonl"


def counted():
    calls = []

    def model(a, b):
        calls.append(a)
        return a / b if a > 0.2 else None

    return model, calls


KILLED = """
import sys, dcto_torch as dt
dt.simulate(__import__("mortal").model, {"a": (0, 1), "b": (2, 3)}, 10, journal=sys.argv[1])
"""
MORTAL = """
import os, signal
calls = []
def model(a, b):
    calls.append(a)
    if len(calls) == int(os.environ.get("DIES_AT", 0)):
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    return a / b if a > 0.2 else None
"""


def test_a_killed_process_repeats_no_finished_run_and_ends_as_an_unbroken_one(journal):
    (file := journal.with_name("mortal.py")).write_text(MORTAL)
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, journal], cwd=file.parent, env=os.environ | {"DIES_AT": "5"}
    )
    assert killed.returncode != 0
    exec(compile(MORTAL, str(file), "exec"), mortal := {})
    resumed = dt.simulate(mortal["model"], VARIABLES, 10, journal=journal)
    assert mortal["calls"] == resumed.a[4:].tolist()
    assert_frame_equal(resumed, dt.simulate(mortal["model"], VARIABLES, 10), check_exact=True)


def test_a_journal_cut_at_any_byte_is_survived(journal):
    model, calls = counted()
    whole = dt.simulate(model, VARIABLES, 3, journal=journal)
    data = journal.read_bytes()
    ends = [at for at, byte in enumerate(data) if byte == ord("\n")]
    for size in [*range(0, len(data), 23), *ends]:
        journal.write_bytes(data[:size])
        calls.clear()
        assert_frame_equal(dt.simulate(model, VARIABLES, 3, journal=journal), whole)
        assert len(calls) == sum(end > size for end in ends[2:])
        assert journal.read_bytes() == data


@pytest.mark.parametrize(
    "change", [{"variables": {"a": (0, 1), "b": (2, 4)}}, {"n": 5}, {"seed": 1}, {"design": "maximin"}]
)
def test_the_journal_of_another_problem_is_refused_and_left_alone(journal, change):
    call = {"function": counted()[0], "variables": VARIABLES, "n": 4, "journal": journal}
    dt.simulate(**call)
    data = journal.read_bytes()[:-9]
    journal.write_bytes(data)
    with pytest.raises(dt.InputError, match=f'another problem: "{next(iter(change))}"'):
        dt.simulate(**call | change)
    assert journal.read_bytes() == data


def test_a_journal_with_no_digests_goes_by_the_name_once_and_by_the_code_from_then_on(journal):
    shutil.copy(Path(__file__).parent / "journal_format_1.jsonl", journal)
    with pytest.warns(UserWarning, match='runs of "model"'):
        dt.simulate(lambda a, b: None, VARIABLES, 3, journal=journal)
    with pytest.raises(dt.InputError, match="has changed"):
        dt.simulate(lambda a, b: a, VARIABLES, 3, journal=journal)


def test_a_second_study_is_turned_away_before_it_spoils_the_first(journal):
    def model(a, b):
        with pytest.raises(dt.InputError, match="in use by another study"):
            dt.simulate(model, VARIABLES, 2, journal=journal)
        return a

    assert dt.simulate(model, VARIABLES, 2, journal=journal).y.notna().all()
    assert list(journal.parent.iterdir()) == [journal]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "a,b\n1,2", "not a journal"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "later release"),
        (lambda text: text.replace('"outputs"', "", 1), "line 3: the journal is damaged"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_never_overwritten(journal, spoil, message):
    dt.simulate(counted()[0], VARIABLES, 4, journal=journal)
    journal.write_text(text := spoil(journal.read_text()))
    with pytest.raises(dt.InputError, match=message):
        dt.simulate(counted()[0], VARIABLES, 4, journal=journal)
    assert journal.read_text() == text


def test_a_second_writer_is_noticed(journal):
    def model(a, b):
        journal.write_text(journal.read_text() + "\n")
        return a

    with pytest.raises(dt.InputError, match="changed by something else"):
        dt.simulate(model, VARIABLES, 2, journal=journal)


def test_failed_runs_are_made_again_only_on_request(journal):
    model, calls = counted()
    for retry in (False, False, True):
        dt.simulate(model, VARIABLES, 10, journal=journal, retry_failed=retry)
    assert sorted(calls[10:]) == pytest.approx([0.05, 0.15])


def test_a_sobol_journal_grows_and_remembers_a_seed_that_it_drew(journal):
    model, calls = counted()
    for n in (4, 9):
        runs = dt.simulate(model, VARIABLES, n, journal=journal, design="sobol", seed=None)
    assert len(calls) == 9
    seed = json.loads(journal.read_text().splitlines()[0])["study"]["seed"]
    assert_frame_equal(runs, dt.simulate(model, VARIABLES, 9, design="sobol", seed=seed))


INDEXES = [
    pd.Index([0.1, 0.3], name="t"),
    pd.Index([7, 2]),
    pd.Index(["up", "down"]),
    pd.to_timedelta([1, 2], unit="h"),
    pd.date_range("2021-03-28", periods=2, tz="Europe/Paris"),
]


@given(st.floats(allow_infinity=False), st.sampled_from(INDEXES))
def test_a_series_comes_back_from_json_exactly(value, index):
    text = json.dumps(outcome_of(pd.Series([1.0, value], index)).to_record(), allow_nan=False)
    outcome = Outcome.from_record(json.loads(text))
    np.testing.assert_array_equal(outcome.outputs[""], [1.0, value])
    assert outcome.times.tolist() == index.tolist()
    assert_index_equal(outcome.times, outcome_of(pd.Series([1, 2], index)).times)


def test_a_journal_of_format_1_still_opens(journal):
    shutil.copy(Path(__file__).parent / "journal_format_1.jsonl", journal)

    def model(a, b):
        return pd.Series([-1.0, -1.0], pd.to_datetime(["2020-01-01", "2020-01-02"]), name="flow")

    runs = dt.simulate(model, VARIABLES, 3, journal=journal).set_index(["a", "day"])
    assert runs.flow.loc[0.5].tolist() == [0.5, 2.1666666666666665]
    assert set(runs.failure) == {"", "raised ValueError: diverged"}
    assert (runs.flow == -1).sum() == 2
