"""Waves of runs for a problem with groups."""

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp

import dcto_torch as dt
from tests.studies.test_expensive import Counted, X, problem
from tests.studies.test_expensive_pairs import NOISE, RATES, curve, grouped


def test_with_groups_the_runs_go_to_each_groups_constants(monkeypatch):
    # One wave and short pilots, since each costs a fit of the groups.
    monkeypatch.setattr("dcto_torch.inference.groups.sampler._WINDOWS", ((48, 8, 8), (128, 8, 8)))
    monkeypatch.setattr("dcto_torch.active.focus.pilot._MOST_DRAWS", 8)
    monkeypatch.setattr("dcto_torch.active.waves._LARGEST_SHARE", 1)
    monkeypatch.setattr("dcto_torch.active.waves._WAVE_RUNS", 10)
    runs = dt.simulate(curve, {"x": (0, 1), "rate": dt.Log(0.1, 20)}, 30)
    stated = grouped(dt.Expensive(counted := Counted(curve), 24), runs=runs)
    fit, direct = (dt.calibrate(each, max_draws=48, seed=0) for each in (stated, grouped(curve)))
    assert all(ks_2samp(fit.draws[name], direct.draws[name]).statistic < 0.17 for name in direct.draws)
    rates = np.array([each["rate"] for each in counted.calls])
    # The groups lie from 1.2 to 3.3, and 37% of the prior from 0.7 to 5. The median alone would keep near 2.
    near = rates[(rates > 0.7) & (rates < 5)]
    assert len(near) > 0.55 * len(rates) and near.max() > 2 * near.min()


def test_with_groups_the_emulators_share_is_what_the_simulator_itself_removes():
    def bent(x, rate, base):
        return base + rate * x + 0.3 * np.sin(3 * x + rate)

    ranges = {"x": (0, 1), "rate": (0, 5), "base": (-1, 1)}
    x, rates = np.tile(X, 5), np.repeat(list(RATES.values()), 6)
    stated = problem(
        None,
        calibration={"rate": dt.PerGroup(torch.distributions.Normal(2.5, 0.5), 0.7), "base": (-1, 1)},
        runs=dt.simulate(bent, ranges, 24),
        measurements={"x": x, "lot": np.repeat(list(RATES), 6), "y": bent(x, rates, 0.2) + NOISE},
        group="lot",
    )
    problems = stated, stated.replace(runs=None, simulator=bent)
    fit, exact = (dt.calibrate(each, max_draws=64, seed=0) for each in problems)
    lots = [f"rate[{lot}]" for lot in RATES]
    for name, rows in (("base", ["base"]), ("rate", lots)):
        removed = 1 - exact.draws[rows].var().sum() / fit.draws[rows].var().sum()
        assert 0.25 < fit.emulator_share()[name] == pytest.approx(removed, abs=0.2)
