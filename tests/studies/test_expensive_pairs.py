"""`Expensive` beside other features, against the posterior of the same function called directly."""

import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp

import dcto_torch as dt
from tests.cases import codes
from tests.studies.test_expensive import Counted, X, decay, problem

pytestmark = pytest.mark.slow

NOISE = np.random.default_rng(0).normal(0, 0.02, 30)
RATES = {"a": 1.2, "b": 1.7, "c": 2.0, "d": 2.6, "e": 3.3}


def curve(x, rate):
    return decay(x, rate, 3)


def varying(simulator):
    calibration = {"rate": dt.Varying((0.5, 5), "x", lengthscale=1)}
    return problem(
        simulator, calibration=calibration, measurements={"x": X, "y": curve(X, 1.2 + 2 * X) + NOISE[:6]}
    )


def robust(simulator):
    measured = {"x": X, "y": curve(X, 2) + 0.2 * X + NOISE[:6]}
    return problem(simulator, calibration={"rate": (0.5, 5)}, measurements=measured, discrepancy="robust")


def grouped(simulator, **changes):
    x, rates = np.tile(X, 5), np.repeat(list(RATES.values()), 6)
    measured = {"x": x, "lot": np.repeat(list(RATES), 6), "y": curve(x, rates) + NOISE}
    calibration = {"rate": dt.PerGroup(dt.Log(0.1, 20))}
    return problem(simulator, calibration=calibration, measurements=measured, group="lot", **changes)


def plain(simulator, **changes):
    return problem(simulator, calibration={"rate": dt.Log(0.1, 20)}, **changes)


def assert_alike(fit, direct):
    """With these draws, chance alone passes 0.17 under once in 10,000. A shift of half an sd does."""
    assert codes(fit) == codes(direct)
    for ours, theirs in zip(fit.draws, direct.draws, strict=False):
        assert ks_2samp(fit.draws[ours], direct.draws[theirs]).statistic < 0.17, ours


@pytest.mark.parametrize("stated", [varying, robust])
def test_it_finds_the_same_posterior_and_goes_on_by_hand(stated):
    fit = dt.calibrate(stated(dt.Expensive(counted := Counted(curve), 60)), seed=0)
    assert_alike(fit, dt.calibrate(stated(curve), seed=0))
    assert fit.emulator_share().max() < 0.05 and len(fit.plot("settling").axes) == 2
    if stated is not robust:
        # The average over x is about 2. The simulator is needed from 1.2 to 3.3.
        rates = np.r_[[each["rate"] for each in counted.calls[18:]], fit.next_runs(20)["rate"]]
        assert rates.min() < 1.5 and rates.max() > 3 and np.mean((rates > 0.7) & (rates < 5)) > 0.7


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


@pytest.mark.parametrize(
    ("method", "emulator"),
    [("full", None), ("modular", dt.Emulator(kernel="matern52"))],
    ids=["full", "stated"],
)
def test_one_gp_of_the_runs_serves_where_it_is_asked_for(method, emulator):
    fit = dt.calibrate(plain(dt.Expensive(curve, 40), emulator=emulator), method, seed=0)
    assert_alike(fit, dt.calibrate(plain(curve), seed=0))
    assert (
        "emulator_sd[y]" in fit.draws if method == "full" else "matern52 kernel" in " ".join(str(fit).split())
    )


def test_a_map_fit_finds_the_same_estimate_and_spread():
    fit, direct = (
        dt.calibrate(plain(each), "map", uncertainty="jackknife", seed=0).summary().loc["rate"]
        for each in (dt.Expensive(curve, 40), curve)
    )
    assert fit["mean"] == pytest.approx(direct["mean"], abs=0.1 * direct["sd"])
    assert fit["sd"] == pytest.approx(direct["sd"], rel=0.1)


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
