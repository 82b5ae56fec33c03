"""`log_evidence`, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from torch.distributions import LogNormal, Normal

import dcto_torch as dt

X = np.linspace(0, 1, 8)
Y = 300 + 200 * X + np.random.default_rng(0).normal(0, 10, 8)


def line(x, level, slope):
    return level + slope * x


def conjugate(**changes):
    stated = {
        "controls": ["x"],
        "calibration": {"level": Normal(250.0, 80.0), "slope": Normal(0.0, 150.0)},
        "outputs": "y",
        "simulator": line,
        "measurements": {"x": X, "y": Y},
        "noise_sd": 10.0,
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def closed_form(bias=0.0):
    covariance = 80**2 + 150**2 * np.outer(X, X) + 100 * np.eye(8) + bias
    return stats.multivariate_normal(np.full(8, 250.0), covariance).logpdf(Y)


@pytest.mark.parametrize(
    "arguments", [{}, {"sampler": "hmc"}, {"sampler": "smc"}, {"method": "map"}, {"ess": 50}], ids=str
)
def test_it_matches_a_conjugate_case_in_physical_units(arguments):
    fit = dt.calibrate(conjugate(), seed=0, **arguments)
    assert fit.log_evidence == pytest.approx(closed_form(), abs=0.1)


def test_a_loaded_fit_gives_it_too(tmp_path):
    dt.calibrate(conjugate(), seed=0).save(tmp_path / "fit")
    assert dt.load(tmp_path / "fit", line).log_evidence == pytest.approx(closed_form(), abs=0.1)


def test_it_integrates_over_the_size_of_a_bias():
    fit = dt.calibrate(conjugate(discrepancy=dt.Discrepancy(sd=LogNormal(3.0, 0.8), lengthscale=0.3)), seed=0)
    correlation = np.exp(-((X[:, None] - X) ** 2) / (2 * 0.3**2))
    sds = np.exp(3 + 0.8 * stats.norm.ppf((np.arange(400) + 0.5) / 400))
    exact = logsumexp([closed_form(sd**2 * correlation) for sd in sds]) - np.log(400)
    assert fit.log_evidence == pytest.approx(exact, abs=0.1)


def test_it_matches_quadrature_over_two_modes_and_compare_shows_it():
    y = np.sin(1.5**2 * X) + np.random.default_rng(1).normal(0, 0.03, 8)
    fits, exact = {}, {}
    for name, bounds in {"both signs": (-2, 3), "one": (1, 2)}.items():
        problem = conjugate(
            calibration={"t": bounds},
            simulator=lambda x, t: np.sin(t**2 * x),
            measurements={"x": X, "y": y},
            noise_sd=0.03,
        )
        fits[name], grid = dt.calibrate(problem, seed=0), np.linspace(*bounds, 20_001)[:, None]
        exact[name] = logsumexp(stats.norm(np.sin(grid**2 * X), 0.03).logpdf(y).sum(1)) - np.log(len(grid))
    assert dt.compare(fits)["log_evidence"].to_dict() == pytest.approx(exact, abs=0.1)


def test_an_emulator_that_is_sampled_too_gives_nearly_the_functions_value():
    grid = np.array(np.meshgrid(np.linspace(0, 1, 5), np.linspace(100, 300, 5))).reshape(2, -1)
    runs = {"x": grid[0], "slope": grid[1], "y": line(grid[0], 300, grid[1])}
    problem = conjugate(calibration={"slope": (100, 300)}, simulator=None, runs=runs)
    slopes = np.linspace(100, 300, 2001)[:, None]
    exact = logsumexp(stats.norm(line(X, 300, slopes), 10).logpdf(Y).sum(1)) - np.log(2001)
    assert dt.calibrate(problem, "full", seed=0).log_evidence == pytest.approx(exact, abs=0.1)
