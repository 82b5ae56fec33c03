"""A journal that a release left unfinished is resumed, and none of its runs is made again."""

import shutil

import pytest

import dcto_torch as dt
from tests.release import cases, journals
from tests.release.archives import SAVED, record
from tests.release.journals import FINISHED, JOURNALS, TARGET
from tests.release.observe import differences, plain

FOLDER = SAVED / "journals"


def copied(name, folder):
    return shutil.copy(FOLDER / f"{name}.jsonl", folder)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", JOURNALS)
def test_the_same_call_makes_only_the_missing_runs(name, tmp_path):
    (function, call), calls = JOURNALS[name], []
    journal = copied(name, tmp_path)
    runs = call(cases.counted(function, calls), journal)
    inverts = name.startswith("invert")
    assert len(calls) == (len(runs) if inverts else 8) - FINISHED > 0
    kept = runs[:FINISHED] if inverts else runs
    assert differences(record(FOLDER)[name], plain(kept.assign(failure=kept.failure != ""))) == []

    calls.clear()
    assert call(cases.counted(function, calls), journal).equals(runs)
    assert calls == []


@pytest.mark.slow
def test_an_expensive_simulator_keeps_its_finished_runs(tmp_path):
    calls = []
    fit = journals.expensive(cases.counted(cases.sag, calls), copied("expensive", tmp_path))
    runs = fit.problem.runs[list(cases.RANGES)].to_dict("records")
    assert len(calls) == len(runs) - FINISHED
    assert all(any(run == pytest.approx(then) for run in runs) for then in record(FOLDER)["expensive"])
    assert fit.summary()["mean"]["softness"] == pytest.approx(cases.SOFTNESS, abs=0.05)


def test_a_campaign_has_its_results_its_failure_and_what_was_pending(tmp_path):
    campaign, then = journals.campaign(copied("campaign", tmp_path)), record(FOLDER)["campaign"]
    assert differences(then, plain({name: getattr(campaign, name) for name in then})) == []
    campaign.tell(campaign.pending.assign(sag=0.4))
    assert len(journals.campaign(tmp_path / "campaign.jsonl").measurements) == 3


def test_its_failed_runs_can_be_retried(tmp_path):
    def fragile_beam(**inputs):
        return cases.beam(**inputs)

    assert any(record(FOLDER)["simulate"]["cells"]["failure"])
    runs = dt.simulate(fragile_beam, cases.RANGES, 8, None, copied("simulate", tmp_path), retry_failed=True)
    assert runs.sag.notna().all()


def test_a_sobol_journal_can_be_extended(tmp_path):
    calls, variables = [], cases.TANK | {"start": dt.Integer(1, 10)}
    journal = copied("simulate_series", tmp_path)
    runs = dt.simulate(
        cases.counted(cases.tank, calls), variables, 12, journal=journal, design="sobol", seed=4
    )
    assert (len(calls), runs.rate.nunique()) == (12 - FINISHED, 12)


def test_an_inverter_takes_over_the_run_that_was_pending(tmp_path):
    study = dt.Inverter(cases.TANK, TARGET, 40, 6, "auto", copied("invert", tmp_path))
    assert study.pending.index.tolist() == [FINISHED]
    while not study.done:
        study.ask()
        for run, inputs in study.pending.iterrows():
            study.tell(run, cases.tank(**inputs))
    assert study.result().best == pytest.approx(cases.TANK_TRUTH, rel=1e-2)


def test_a_journal_of_another_study_is_refused_and_left_alone(tmp_path):
    with pytest.raises(dt.InputError):
        dt.simulate(cases.fragile_beam, cases.RANGES, 8, journal=copied("simulate", tmp_path), seed=1)
    assert (tmp_path / "simulate.jsonl").read_bytes() == (FOLDER / "simulate.jsonl").read_bytes()
