import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress

import dcto_torch as dt


def scored(target, simulated, **options):
    """The result of one run that returned `simulated`."""
    study = dt.Inverter({"a": (0, 1)}, target, 5, **options)
    study.tell({"a": 0.5}, simulated)
    return study.result()


def test_the_measures_of_fit_are_the_usual_ones():
    target, simulated = np.random.default_rng(0).normal(size=(2, 30)).cumsum(axis=1)
    result = scored(target, simulated)
    assert result.rmse == pytest.approx(np.sqrt(np.mean((simulated - target) ** 2)))
    assert result.norm_d == pytest.approx(result.rmse**2 / target.var())
    assert result.r_squared == pytest.approx(linregress(simulated, target).rvalue ** 2)


@given(st.permutations(range(12)), st.permutations(range(12)), st.sets(st.integers(0, 11), max_size=9))
def test_order_and_gaps_never_change_which_values_are_compared(first, second, gaps):
    days = pd.date_range("2020-01-01", periods=12)
    target, simulated = pd.Series(np.arange(12.0) ** 2, days), pd.Series(np.arange(12.0) + 1, days)
    weights = pd.Series(np.arange(1.0, 13), days)
    target.iloc[list(gaps)] = simulated.iloc[list(gaps)] = np.nan
    squares = ((np.log1p(simulated) - np.log1p(target)) ** 2).dropna()
    result = scored(target.iloc[first], simulated.iloc[second], weights=weights[::-1], transform="log1p")
    assert result.rmse == pytest.approx(np.sqrt(np.average(squares, weights=weights[squares.index])))


DAYS = pd.date_range("2020-01-01", periods=4)


@pytest.mark.parametrize(
    ("target_times", "run_times"),
    [
        (DAYS.strftime("%Y-%m-%d"), DAYS),
        (DAYS.date, DAYS.as_unit("s")),
        (DAYS.to_period(), DAYS),
        (DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"), DAYS.tz_localize("UTC")),
        ([0.0, 0.1, 0.2, 0.3], 0.1 * np.arange(4)),
        ([0, 1, 2, 3], [0.0, 1.0, 2.0, 3.0]),
        (pd.to_timedelta([0, 1, 2, 3], "h"), pd.to_timedelta([0, 60, 120, 180], "min")),
        (list("wxyz"), list("wxyz")),
    ],
)
def test_the_same_times_in_another_form_are_matched(target_times, run_times):
    values = [1.0, 5.0, 2.0, 7.0]
    target, run = pd.Series(values, target_times), pd.Series(values, run_times)
    assert scored(target.iloc[1:], run.iloc[::-1]).rmse == 0


def test_a_real_record_with_warm_up_gaps_and_unsorted_dates_gives_the_true_inputs(decay):
    target = decay.target.copy()
    target[:"2020-01-05"] = 99.0
    target["2020-01-20":"2020-01-23"] = np.nan

    def simulator(a, k):
        return decay.series(a, k).mask(decay.days == "2020-01-21")[2:]

    shuffled = target.drop(decay.days[30]).sample(frac=1, random_state=0)
    result = dt.invert(simulator, decay.variables, shuffled, 30, warmup_until="2020-01-06", transform="log")
    assert result.best == pytest.approx(decay.truth)
    assert result.verdict() == []
    assert len(result.fit) == 30


def test_a_target_can_be_a_file_or_a_table(decay, tmp_path):
    frame = decay.target.rename("level").to_frame()
    frame[::-1].to_csv(tmp_path / "target.csv")
    for target in (tmp_path / "target.csv", frame, frame.reset_index()):
        assert scored(target, decay.target + 2).rmse == pytest.approx(2)
    outputs = {"other": decay.target * np.nan, "level": decay.target + 2}
    assert scored(frame.assign(other=0), outputs, output="level").rmse == pytest.approx(2)


def test_a_run_with_no_usable_value_at_an_observed_time_fails_with_that_time():
    study = dt.Inverter({"a": (0, 1)}, [1.0, 2.0, 3.0], 5, transform="log")
    for a, series in enumerate([[1, np.nan, 3], [1, 2, -3], [1, 2, 4]]):
        study.tell({"a": a / 2}, series)
    first, second, third = study.result().runs.failure
    assert "no finite value at the observed time 1" in first
    assert "returned -3 at 2" in second
    assert third == ""


@pytest.mark.parametrize(
    ("target", "returned", "message"),
    [
        (lambda s: s, lambda s: s.reset_index(drop=True), "indexed by numbers"),
        (lambda s: s, lambda s: s.tz_localize("UTC"), "time zone"),
        (lambda s: s, lambda s: s.shift(1, freq="h"), "no value at 40 of"),
        (lambda s: s[::-1], lambda s: s.to_numpy(), "out of order"),
        (lambda s: s[5:], lambda s: s.to_numpy(), "40 values for a target of 35"),
        (lambda s: s, lambda s: {"p": s, "q": s}, "output="),
    ],
)
def test_series_that_do_not_line_up_stop_the_study_early(decay, target, returned, message):
    with pytest.raises(dt.InputError, match=message):
        dt.invert(lambda a, k: returned(decay(a, k)), decay.variables, target(decay.target), 50)
    assert len(decay.calls) == 3


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ([np.nan, np.nan], {}, "Nothing is left"),
        ([], {}, "Nothing is left"),
        ([1, np.inf], {}, "infinite at 1"),
        (np.ones((3, 3)), {}, "one series"),
        (["a", "b"], {}, "one series"),
        (pd.Series([1, 2], [5, 5]), {}, "appears twice"),
        ([1, 0], {"transform": "log"}, "is 0 at 1"),
        ([1, 2], {"transform": "logg"}, 'Did you mean "log"'),
        ([1, 2], {"weights": [1]}, "1 weights for a target of 2"),
        ([1, 2], {"weights": [1, -1]}, "weight at 1 is -1"),
        (pd.Series([1, 2], DAYS[:2]), {"warmup_until": 1}, "first time that counts"),
    ],
)
def test_a_bad_target_is_refused_with_its_cause(target, options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.Inverter({"a": (0, 1)}, target, 5, **options)
