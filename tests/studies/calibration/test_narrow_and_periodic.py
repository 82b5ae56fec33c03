"""A mode that few starts lead to, a constant that comes round again, and stock priors."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as pyro
import pytest
import torch
from scipy import stats
from torch.distributions import VonMises

import dcto_torch as dt
from dcto_torch.models.density import calibration_density
from dcto_torch.simulation.designs import space_filling
from tests.cases import codes, compiled_of

X = np.linspace(0.5, 2, 10)


def dip(x, k, at=6.1, exp=np.exp):
    return x * (1 + 0.3 * exp(-((k - 2) ** 2)) + exp(-(((k - at) / 0.003) ** 2)))


def well(**changes):
    arguments = {
        "calibration": {"k": (0, 10)},
        "outputs": "y",
        "simulator": lambda x, k: dip(x, k),
        "measurements": {"x": X, "y": 2 * X + np.random.default_rng(0).normal(0, 0.05, 10)},
        "noise_sd": 0.05,
        "discrepancy": False,
    }
    return dt.Problem(controls=["x"], **arguments | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({"noise_sd": None}, {}),
        ({}, {"sampler": "smc"}),
        ({}, {"method": "map", "resamples": 2}),
        ({"simulator": lambda x, k: dip(x, k, exp=math.exp)}, {}),
        ({"calibration": {"k": (0, 10), "c": (-1, 1)}, "simulator": lambda x, k, c: dip(x, k) + c}, {}),
        (
            {
                "outputs": ["y", "z"],
                "simulator": lambda x, k: {"y": dip(x, k), "z": dip(x, k) ** 2},
                "measurements": {"x": X, "y": 2 * X, "z": 4 * X**2},
                "discrepancy": dt.Discrepancy(sd=0.02),
            },
            {},
        ),
    ],
    ids=["plain", "learned noise", "smc", "map", "floats", "two constants", "two outputs"],
)
def test_a_narrow_well_that_holds_the_posterior_is_found(changes, options):
    fit = dt.calibrate(well(**changes), ess=100, seed=0, **options)
    assert (abs(fit.draws["k"] - 6.1) < 0.005).all() and "not-converged" not in codes(fit)


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_narrow_well_is_found_within_a_wide_mode(seed):
    """A learned noise makes the flat stretch about the well a mode of its own."""
    fit = dt.calibrate(well(noise_sd=None), ess=20, seed=seed)
    assert (abs(fit.draws["k"] - 6.1) < 0.005).all()


def test_beside_a_bias_a_narrow_well_gets_the_share_that_quadrature_gives():
    problem = well(discrepancy=dt.Discrepancy(sd=0.42, lengthscale=1.0))
    density, k = calibration_density(compiled_of(problem)), torch.linspace(1e-4, 10 - 1e-4, 40_001).double()
    u = torch.special.ndtri(k / 10)[:, None]
    share = float((density(u) + u[:, 0] ** 2 / 2).softmax(0)[abs(k - 6.1) < 0.01].sum())
    assert 0.1 < share < 0.9
    assert (abs(dt.calibrate(problem, ess=1000, seed=0).draws["k"] - 6.1) < 0.01).mean() == pytest.approx(
        share, abs=0.07
    )


def wave(prior, true, turn=2 * np.pi, **changes):
    t = np.linspace(0, 6, 25)
    arguments = {"simulator": lambda t, phase: np.sin(t + phase * 2 * np.pi / turn)} | changes
    measured = {"t": t, "y": np.sin(t + true * 2 * np.pi / turn)}
    return dt.Problem(
        controls=["t"],
        calibration={"phase": prior},
        outputs="y",
        measurements=measured,
        noise_sd=0.2,
        discrepancy=False,
        **arguments,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "true", "turn"),
    [
        (VonMises(0.0, 0.01), np.pi, 2 * np.pi),
        (VonMises(0.0, 0.01), 1.0, 2 * np.pi),
        (pyro.VonMises(2.0, 0.01), 2.03 - np.pi, 2 * np.pi),
        (stats.vonmises(0.01, 0, 180 / np.pi), 180, 360),
    ],
)
def test_a_phase_is_summarised_on_the_turn_about_it(prior, true, turn):
    fit = dt.calibrate(wave(prior, true, turn), ess=1000, seed=0)
    row, sd = fit.summary().loc["phase"], 0.2 / 12.5**0.5 * turn / (2 * np.pi)
    assert abs((row["mean"] - true + turn / 2) % turn - turn / 2) < 0.2 * sd
    assert [row["sd"], (row["q95"] - row["q05"]) / 3.29] == pytest.approx([sd, sd], rel=0.15) and codes(
        fit
    ) == []


def test_a_phase_at_the_seam_is_plugged_in_and_saved_as_itself(tmp_path):
    def shifted(t, d, phase):
        return np.sin(t + phase) + d

    seen = wave(VonMises(0.0, 0.01), np.pi)
    problem = seen.replace(
        simulator=shifted, design={"d": (-2, 2)}, measurements=seen.measurements.assign(d=0)
    )
    design = dt.dcto(problem, {"y": dt.Target(0)}, {"t": [np.pi / 2]}, "two-step", ess=100, seed=0)
    assert design.recommended["d"] == pytest.approx(1, abs=0.01)
    design.save(tmp_path / "wave.dcto")
    pd.testing.assert_frame_equal(dt.load(tmp_path / "wave.dcto", shifted).summary(), design.summary())


def test_a_phase_keeps_to_the_turn_that_the_runs_cover():
    runs = pd.DataFrame(space_filling(80, 2, seed=0) * [6, 2 * np.pi], columns=["t", "phase"])
    problem = wave(VonMises(0.0, 0.01), -1.5, simulator=None, runs=runs.assign(y=np.sin(runs.sum(axis=1))))
    fit = dt.calibrate(problem, ess=100, seed=0)
    assert fit.summary().loc["phase", "mean"] == pytest.approx(2 * np.pi - 1.5, abs=0.04) and codes(fit) == []


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (VonMises(3.0, 2.0), stats.vonmises(2, 3)),
        (
            pyro.TransformedDistribution(pyro.Beta(2.0, 5.0), [pyro.transforms.AffineTransform(10.0, 5.0)]),
            stats.beta(2, 5, 10, 5),
        ),
        (
            pyro.TransformedDistribution(pyro.Uniform(0.0, 3.0), [pyro.transforms.ExpTransform()]),
            stats.loguniform(1, np.e**3),
        ),
        (
            pyro.TransformedDistribution(pyro.Exponential(1.0), [pyro.transforms.AffineTransform(4.0, -2.0)]),
            stats.weibull_max(1, 4, 2),
        ),
        (pyro.AffineBeta(2.0, 5.0, 10.0, 5.0), stats.beta(2, 5, 10, 5)),
    ],
)
def test_a_stock_prior_comes_back_as_it_went_in(prior, law, tmp_path):
    fit = dt.calibrate(
        dt.Problem(calibration={"k": prior}, outputs="y", simulator=lambda k: k), ess=2000, seed=0
    )
    assert stats.kstest(fit.draws["k"], law.cdf).statistic < 0.05
    fit.save(tmp_path / "prior.dcto")
    assert dt.load(tmp_path / "prior.dcto", lambda k: k).verdict() == fit.verdict()
