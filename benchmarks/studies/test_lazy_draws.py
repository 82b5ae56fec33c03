"""A design's draws, sampled when they are first asked for."""

import pandas as pd

import dcto_torch as dt
from tests.cases import small


def test_costly_draws_wait_until_asked_for_and_are_the_same_whenever_that_is(tmp_path):
    fit = dt.calibrate(small(runs=60, discrepancy=False), ess=50, seed=0)
    goals = {"y": dt.Minimize()}
    waiting, at_once = (dt.dcto(fit, goals, ess=50, seed=0, max_seconds=each) for each in (None, 1e6))
    waiting.report(tmp_path / "report.html")
    waiting.save(tmp_path / "design.dcto")
    assert "The design was sampled" not in " ".join(repr(waiting).split())
    assert "The design was sampled" in " ".join(repr(at_once).split())
    pd.testing.assert_frame_equal(waiting.draws, at_once.draws)
    pd.testing.assert_frame_equal(dt.load(tmp_path / "design.dcto").draws, at_once.draws, rtol=1e-6)
    assert repr(waiting) == repr(at_once)
