"""A campaign with no goals, and a laboratory's limits on any campaign."""

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt
from tests.cases import codes
from tests.studies.test_planning import line, mixture, variances

QUICK = {"seed": 0, "ess": 100}


def rig(x):
    return 0.3 + 1.5 * x


def test_it_learns_the_constants_and_stops_when_little_is_left():
    campaign = dt.Campaign(line(), **QUICK).run(rig, 40, min_gain=0.1)
    x, fit = campaign.measurements["x"], campaign.result()
    assert set(x) == {-1, 1} and 8 <= len(x) <= 13 and isinstance(fit, dt.Calibration)
    assert fit.summary().loc[["a", "b"], "mean"].tolist() == pytest.approx([0.3, 1.5], abs=0.1)
    best = max(1 - (variances([*x, end]) / variances(x)).mean() for end in (-1, 1))
    assert campaign.expected_gain() == pytest.approx(best, rel=0.1)


def test_pending_experiments_are_allowed_for():
    campaign = dt.Campaign(line(), **QUICK)
    assert sorted(campaign.ask()["x"].item() for _ in range(4)) == [-1, -1, 1, 1]


def test_it_keeps_away_from_a_failure_and_reports_it(tmp_path):
    campaign = dt.Campaign(line(noise_sd=None, discrepancy=None), **QUICK)
    campaign.tell({"x": [1, -1, 0, 0.5], "y": [np.nan, -1.2, 0.3, 1.0]})
    assert campaign.ask(4)["x"].max() < 0.97
    assert "experiments-failed" in codes(campaign.result())
    campaign.report(tmp_path / "campaign.html")
    assert "expected to remove" in (tmp_path / "campaign.html").read_text()


def test_it_goes_on_from_its_journal_and_its_archive(tmp_path):
    problem, journal = line(), tmp_path / "lab.jsonl"
    first = dt.Campaign(problem, at={"x": [-0.5, 0, 0.7]}, journal=journal, **QUICK).run(rig, 3)
    first.save(tmp_path / "lab.dcto")
    again = dt.Campaign(problem, at={"x": [-0.5, 0, 0.7]}, journal=journal)
    pd.testing.assert_frame_equal(again.measurements, first.measurements)
    assert set(dt.load(tmp_path / "lab.dcto", simulator=lambda x, a, b: a + b * x).ask(2)["x"]) == {-0.5, 0.7}


def test_an_experiment_on_a_series_gives_all_of_it():
    def cooling(time, start, rate):
        return start * np.exp(-rate * time)

    stated = {
        "controls": {"time": (0, 4), "start": (1, 5)},
        "calibration": {"rate": (0.2, 2)},
        "series": "time",
    }
    campaign, time = (
        dt.Campaign(line(simulator=cooling, noise_sd=0.05, **stated), **QUICK),
        np.linspace(0, 4, 9),
    )
    campaign.run(lambda start: pd.Series(cooling(time, start, 0.7), time), 2)
    assert set(campaign.measurements["start"]) == {5}
    assert campaign.result().draws["rate"].mean() == pytest.approx(0.7, rel=0.05)


@pytest.mark.parametrize("goals", [None, {"y": dt.Maximize()}])
def test_conditions_are_held_and_a_batch_shares_others(goals):
    campaign = dt.Campaign(mixture(), goals, **QUICK)
    held = campaign.ask(3, at={"heat": 0.6, "q": 0.25})
    shared = campaign.ask(3, same=["oven", "r"], at={"heat": 0.1})
    assert set(held["heat"]) == {0.6} and set(held["q"]) == {0.25} and set(shared["heat"]) == {0.1}
    assert shared["oven"].nunique() == shared["r"].nunique() == 1
    assert campaign.pending[list("pqr")].sum(axis=1).tolist() == pytest.approx([1] * 6)
    assert campaign.pending["p"].max() < 0.7 + 1e-9


def test_a_shared_value_suits_the_whole_batch():
    """The heat that is best for one experiment hides the other constant, which a batch can also learn."""
    stated = {"controls": {"heat": (0, 1), "x": (-1, 1)}, "noise_sd": 0.05}
    problem = line(simulator=lambda heat, x, a, b: a * heat + b * x * (1 - heat), **stated)
    assert 0.3 < dt.Campaign(problem, **QUICK).ask(4, same="heat")["heat"].unique().item() < 0.7


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"at": {"haet": 0.5}}, 'at names "haet".*"heat"'),
        ({"same": ["ovn"]}, 'same names "ovn"'),
        ({"at": {"heat": 3}}, "outside its range"),
        ({"at": {"heat": [0.1, 0.2]}}, "one value of each"),
        ({"at": {"oven": "cold"}}, "cold"),
        ({"at": {"p": 0.9}}, "leaves no design"),
        ({"at": {"p": 0.6, "q": 0.6}}, "leaves no design"),
    ],
)
def test_bad_conditions_are_refused_and_nothing_is_asked(asked, message):
    campaign = dt.Campaign(mixture(), **QUICK)
    with pytest.raises(dt.InputError, match=message):
        campaign.ask(2, **asked)
    assert campaign.pending.empty


def test_a_rule_needs_goals():
    with pytest.raises(dt.InputError, match="Give goals"):
        dt.Campaign(line(), rule="optimum")
