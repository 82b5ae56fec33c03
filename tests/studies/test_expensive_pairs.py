"""`Expensive` beside other features, against the posterior of the same function called directly."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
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


def draws_of(fit, label):
    """The knots of a varying constant span the runs, so those of two fits may not coincide."""
    if label in fit.draws:
        return fit.draws[label]
    *knots, place = (float(each.split("=")[1][:-1]) for each in (*fit.draws, label))
    return CubicSpline(knots, fit.draws, axis=1)(place)


def assert_alike(fit, direct):
    """With these draws, chance alone passes 0.17 under once in 10,000. A shift of half an sd does."""
    assert codes(fit) == codes(direct)
    for label in fit.draws.columns[: direct.draws.shape[1]]:
        assert ks_2samp(fit.draws[label], draws_of(direct, label)).statistic < 0.17, label


@pytest.mark.parametrize("stated", [varying, robust])
def test_it_finds_the_same_posterior_and_goes_on_by_hand(stated):
    fit = dt.calibrate(stated(dt.Expensive(counted := Counted(curve), 60)), seed=0)
    assert_alike(fit, dt.calibrate(stated(curve), seed=0))
    assert fit.emulator_share().max() < 0.05 and len(fit.plot("settling").axes) == 2
    if stated is not robust:
        # The average over x is about 2. The simulator is needed from 1.2 to 3.3.
        rates = np.r_[[each["rate"] for each in counted.calls[18:]], fit.next_runs(20)["rate"]]
        assert rates.min() < 1.5 and rates.max() > 3 and np.mean((rates > 0.7) & (rates < 5)) > 0.7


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
