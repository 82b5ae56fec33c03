"""Relative, Student t and censored errors, against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import dcto_torch as dt
from dcto_torch.models.density import calibration_density
from tests.cases import codes, compiled_of

X = np.linspace(0.1, 1, 12)
Y = 1 + 2 * X + 0.25 * np.random.default_rng(0).standard_t(4, 12)
SLOPES = np.linspace(0.5, 4, 401)
LOW, HIGH = 1.7, 2.8
CENSORED = [f"<{LOW}" if y < LOW else f">{HIGH}" if y > HIGH else y for y in Y]


def line(x, slope):
    return 1 + slope * x


def stated(cells, noise, discrepancy=False, x=X):
    return dt.Problem(
        controls={"x": (0, 1)},
        calibration={"slope": (0.5, 4)},
        outputs="y",
        simulator=line,
        measurements={"x": x, "y": cells},
        noise=noise,
        discrepancy=discrepancy,
    )


def fitted(*arguments, ess=3000):
    return dt.calibrate(stated(*arguments), seed=0, ess=ess)


def censored(law):
    return np.where(Y < LOW, law.logcdf(LOW), np.where(Y > HIGH, law.logsf(HIGH), law.logpdf(Y)))


KINDS = {
    "relative": (Y, dt.Noise(0.05, 0.12), lambda m: stats.norm(m, np.hypot(0.05, 0.12 * m)).logpdf(Y)),
    "student": (Y, dt.Noise(0.2, tails="student"), lambda m: stats.t(4, m, 0.2).logpdf(Y)),
    "censored": (CENSORED, dt.Noise(0.3), lambda m: censored(stats.norm(m, 0.3))),
    "all three": (
        CENSORED,
        dt.Noise(0.1, 0.1, "student"),
        lambda m: censored(stats.t(4, m, np.hypot(0.1, 0.1 * m))),
    ),
}


def assert_moments(found, values, logs, tolerance):
    weights = np.exp(logs - logs.max())
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert found["mean"] == pytest.approx(mean, abs=tolerance * sd)
    assert found["sd"] == pytest.approx(sd, rel=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_with_no_bias_the_posterior_and_the_evidence_are_those_of_quadrature(kind):
    cells, noise, log_density = KINDS[kind]
    fit, logs = fitted(cells, noise), log_density(line(X, SLOPES[:, None])).sum(-1)
    assert_moments(fit.summary().loc["slope"], SLOPES, logs, 0.06)
    assert fit.log_evidence == pytest.approx(np.log(np.exp(logs).mean()), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_with_a_bias_the_constant_and_reality_are_those_of_quadrature(kind):
    """So long a lengthscale leaves the bias one offset, which a grid can integrate."""
    cells, noise, log_density = KINDS[kind]
    slopes, offsets = (grid.ravel() for grid in np.meshgrid(SLOPES[::2], np.linspace(-1, 1, 101)))
    logs = log_density(line(X, slopes[:, None]) + offsets[:, None]).sum(-1) + stats.norm.logpdf(
        offsets, 0, 0.3
    )
    fit = fitted(cells, noise, dt.Discrepancy(sd=0.3, lengthscale=300), ess=1000)
    assert_moments(fit.summary().loc["slope"], slopes, logs, 0.12)
    at = fit.predict({"x": [0.3]}).iloc[0]
    assert_moments({"mean": at["y_mean"], "sd": at["y_sd"]}, line(0.3, slopes) + offsets, logs, 0.12)


def test_priors_on_both_sizes_give_the_posterior_of_quadrature():
    sd, relative = stats.lognorm(0.5, scale=0.1), stats.gamma(4, scale=0.03)
    middles = (np.arange(30) + 0.5) / 30
    slopes, sds, shares = (
        g.ravel() for g in np.meshgrid(SLOPES[::4], sd.ppf(middles), relative.ppf(middles))
    )
    means = line(X, slopes[:, None])
    logs = stats.norm.logpdf(Y, means, np.hypot(sds[:, None], shares[:, None] * means)).sum(-1)
    found = fitted(Y, dt.Noise(sd, relative)).summary()
    for name, values in (("slope", slopes), ("noise_sd[y]", sds), ("noise_relative[y]", shares)):
        assert_moments(found.loc[name], values, logs, 0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discrepancy", "row"), [(False, 4), (False, 19), (dt.Discrepancy(sd=0.1, lengthscale=0.5), 12)]
)
def test_one_wild_value_in_twenty_moves_the_constant_by_under_half_an_sd(discrepancy, row):
    x = np.linspace(0.1, 1, 20)
    clean = line(x, 2) + np.random.default_rng(row).normal(0, 0.05, 20)
    before, after = (
        fitted(y, dt.Noise(tails="student"), discrepancy, x, ess=400).summary().loc["slope"]
        for y in (clean, clean + 3 * (np.arange(20) == row))
    )
    assert abs(after["mean"] - before["mean"]) < before["sd"] / 2


@pytest.mark.parametrize("kind", ["student", "censored", "all three"])
def test_a_tiny_noise_makes_no_false_mode(kind):
    cells, noise, _ = KINDS[kind]
    problem = stated(cells, replace(noise, sd=None, relative=0), dt.Discrepancy(sd=0.1, lengthscale=0.5))
    positions = torch.cartesian_prod(*(torch.linspace(*ends, 30).double() for ends in ((-2, 2), (-5, 2))))
    values = calibration_density(compiled_of(problem))(positions)
    assert values[positions[:, 1] < -2].max() < values.max() - 10


def test_a_new_measurement_has_the_stated_law():
    fit = fitted(Y, dt.Noise(0.05, 0.12, "student"), ess=1000)
    means = line(0.9, fit.draws["slope"].to_numpy())
    law, band = stats.t(4, means, np.hypot(0.05, 0.12 * means)), fit.predict({"x": [0.9]}, of="measurement")
    assert law.cdf(band["y_lower"].item()).mean() == pytest.approx(0.05, abs=0.005)
    assert law.cdf(band["y_upper"].item()).mean() == pytest.approx(0.95, abs=0.005)
    assert "not-converged" not in codes(fit)
