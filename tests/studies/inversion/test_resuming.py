import shutil
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import dcto_torch as dt


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.jsonl"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "batch"), [("auto", 1), ("auto", 3), ("msce", 2), ("history-matching", 3)]
)
def test_killed_at_every_run_it_repeats_none_and_ends_as_an_unbroken_call(decay, journal, method, batch):
    def call(journal=None):
        def model(a, k):
            series = decay(a, k)
            return series if k < 1.7 else None

        return dt.invert(model, decay.variables, decay.target, 18, 6, method, journal=journal, batch=batch)

    whole, calls = call(), decay.calls
    decay.calls = []
    for finished in range(len(calls)):
        decay.dies_at = finished
        with pytest.raises(KeyboardInterrupt):
            call(journal)
        with journal.open("a") as file:
            file.write('{"run": 7, "outp')
    resumed = call(journal)
    assert decay.calls == calls
    for table in ("runs", "series", "plausible"):
        assert_frame_equal(getattr(resumed, table), getattr(whole, table), check_exact=True)


def test_a_larger_budget_carries_on(decay, journal):
    first, second = (dt.invert(decay, decay.variables, decay.target, n, journal=journal) for n in (6, 25))
    assert len(decay.calls) == len(second.runs)
    assert second.rmse < 1e-6 < first.rmse


def test_the_journal_of_another_problem_is_refused(decay, journal):
    call = {"function": decay, "variables": decay.variables, "target": decay.target, "budget": 5}
    dt.invert(**call, journal=journal)
    for change in [
        {"target": decay.target * 1.001},
        {"target": decay.target.shift(1, freq="D")},
        {"variables": {"a": (0.5, 3.0), "k": (0.1, 3.0)}},
        {"method": "msce"},
    ]:
        with pytest.raises(dt.InputError, match=f'another problem: "{next(iter(change))}"'):
            dt.invert(**call | change, journal=journal)
    with pytest.raises(dt.InputError, match="another problem"):
        dt.simulate(decay, decay.variables, 5, journal=journal)


def test_a_broken_executor_gives_the_answer_so_far_and_costs_no_budget(decay, journal):
    class Breaking(ThreadPoolExecutor):
        left = 8

        def submit(self, *call):
            self.left -= 1
            if self.left < 0:
                raise BrokenExecutor("the cluster is gone")
            return super().submit(*call)

    arguments = (decay, decay.variables, decay.target, 20, 6, "auto")
    with Breaking(2) as pool:
        broken = dt.invert(*arguments, pool, journal)
    assert broken.runs.rmse.count() == 8
    assert "The executor broke" in str(broken)
    assert_frame_equal(
        dt.invert(*arguments, None, journal, batch=4).runs, dt.invert(*arguments, batch=4).runs
    )


def test_an_inversion_journal_of_format_1_still_opens(journal):
    shutil.copy(Path(__file__).parent / "journal_format_1.jsonl", journal)
    study = dt.Inverter({"a": (0, 1)}, [0.3, 0.6, 0.9], 6, journal=journal)
    assert study.pending.index.tolist() == [1]
    assert study.result().series[0].tolist() == [0.5, 1.0, 1.5]


def test_ask_and_tell_in_separate_sittings_equals_invert(decay, journal):
    def reopened():
        return dt.Inverter(decay.variables, decay.target, 15, 6, journal=journal)

    while not reopened().done:
        reopened().ask()
        ((run, inputs),) = reopened().pending.iterrows()
        reopened().tell(run, decay.series(**inputs))
    assert_frame_equal(reopened().result().runs, dt.invert(decay, decay.variables, decay.target, 15, 6).runs)


@pytest.mark.parametrize("method", ["auto", "msce", "history-matching"])
def test_runs_can_stay_pending_be_rounded_and_be_told_in_any_order(decay, method):
    study = dt.Inverter(decay.variables, decay.target, 30, 8, method)
    while not study.done:
        study.ask(3)
        for _, inputs in study.pending[::-1][:2].round(3).iterrows():
            study.tell(inputs, decay.series(**inputs))
    result = study.result()
    assert len(result.runs) <= 30
    assert "given" not in set(result.runs.stage)
    assert result.rmse < result.runs.rmse[:8].min() / 5
    assert result.best == {name: round(value, 3) for name, value in result.best.items()}


def test_pending_runs_are_not_asked_for_twice(decay):
    study = dt.Inverter(decay.variables, decay.target, 30, 6)
    for run, inputs in study.ask(6).iterrows():
        study.tell(run, decay.series(**inputs))
    assert [len(study.ask(n)) for n in (1, 1, 5, 50, 1)] == [1, 1, 5, 17, 0]
    assert not study.pending.duplicated().any()


def test_a_mistaken_tell_loses_nothing_and_can_be_put_right(decay):
    study = dt.Inverter(decay.variables, decay.target, 10)
    study.ask(2)
    study.tell(0, decay.target + 1)
    for run, series, message in [
        (0, decay.target, "already been told"),
        (9, decay.target, "never asked for"),
        (1, [1, 2], "Nothing was recorded"),
        ({"a": 1}, decay.target, "dict of its inputs"),
        ({"a": 9, "k": 1}, decay.target, "outside its range"),
    ]:
        with pytest.raises(dt.InputError, match=message):
            study.tell(run, series)
    study.tell(1, None)
    study.tell(1, decay.target + 2)
    assert study.result().runs.rmse.tolist() == pytest.approx([1, 2])
