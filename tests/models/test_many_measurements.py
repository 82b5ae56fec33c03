"""Series, autocorrelated errors, and the interpolation that takes over when there are many measured sites."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.inference.search.modes import find_modes
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from dcto_torch.models.observations import gathering
from dcto_torch.simulation.designs import space_filling
from tests.cases import CPU, codes, compiled_of, coordinates


def response(time, rate, gain=1.0):
    return gain * (1 - np.exp(-rate * time)) + 0.2 * np.sin(time) * rate


def long_runs(times, count=25):
    settings = pd.DataFrame(
        [0.1, 0.5] + space_filling(count, 2, seed=0) * [0.9, 1.5], columns=["rate", "gain"]
    )
    runs = settings.merge(pd.DataFrame({"time": times}), how="cross")
    return runs.assign(y=response(**runs))


@pytest.fixture(scope="module", params=["function", "runs"])
def compiled(request):
    """Two series with gaps, and a repeat of one time."""
    rows = pd.DataFrame({"time": [0, 1, 2, 5, 6, 9, 0, 3, 4, 4.0], "gain": [1.0] * 6 + [1.5] * 4})
    rows["y"] = response(rows["time"], 0.4, rows["gain"]) + np.random.default_rng(0).normal(0, 0.1, 10)
    source = {"simulator": response} if request.param == "function" else {"runs": long_runs(np.arange(10.0))}
    variables = {"design": ["gain"], "calibration": {"rate": (0.1, 1)}, "outputs": "y", "series": "time"}
    return compiled_of(dt.Problem(**variables, **source, measurements=rows))


def dense_rows(compiled, values):
    """The residuals of the rows and their covariance, with the autocorrelation written out."""
    problem = compiled.spec
    sites = problem.input_tensor(problem.measurements, problem.sites, CPU)
    same = (sites[:, None] == sites).all(-1)
    mean, covariance = 0, 0
    for part in compiled.reality.parts(values):
        at = part.source.locate(part.embed(Points.of(sites)))
        mean, covariance = (
            mean + at.mean,
            covariance + part.source.covariance(at, at) + part.source.nugget * same,
        )
    repeat = torch.tensor(problem.measurements.groupby(["gain", "time"]).cumcount().to_numpy())
    series = (sites[:, None, 1] == sites[:, 1]) & (repeat[:, None] == repeat)
    noise = (
        values["noise_scale"]
        * series
        * torch.exp(-(sites[:, None, 0] - sites[:, 0]).abs() / values["noise_memory"])
    )
    return (problem.output_tensor(problem.measurements, CPU) - mean)[0, 0], (covariance + noise)[0, 0]


def test_autocorrelated_errors_give_the_dense_likelihood_and_leave_one_out(compiled):
    values = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    residual, covariance = dense_rows(compiled, values)
    conditional, precision = Conditional(compiled, values), covariance.inverse()
    assert float(conditional.given.log_likelihoods().sum(-1)) == pytest.approx(
        stats.multivariate_normal(cov=covariance).logpdf(residual), rel=1e-8
    )
    errors, variances, _ = conditional.given.leave_one_out()
    assert_close(
        (errors[0, 0], variances[0, 0]), (precision @ residual / precision.diag(), 1 / precision.diag())
    )
    simulated = conditional.given.simulate(20_000, torch.Generator().manual_seed(0))[:, 0]
    assert_close(simulated.T.cov(), covariance, rtol=0, atol=0.04 * float(covariance.max()))


def test_a_series_without_a_row_links_the_rows_around_it(compiled):
    values = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    (residual, covariance), observations = dense_rows(compiled, values), compiled.observations
    for row in range(10):
        rest = torch.arange(10) != row
        block = replace(
            compiled.measurements, observations=observations.without(row), reality=compiled.reality
        )
        expected = stats.multivariate_normal(cov=covariance[rest][:, rest]).logpdf(residual[rest])
        assert float(block.log_likelihoods(values).sum(-1)) == pytest.approx(expected, rel=1e-8)


def test_drawn_series_have_the_conditional_moments(compiled):
    conditional = Conditional(compiled, compiled.parameters.unpack(coordinates(compiled, 1))[0])
    sites = Points.of(torch.tensor([[0.2], [0.75], [1.0]]).double(), torch.tensor([[[0.9]]]).double())
    mean, covariance = conditional.joint(sites)
    generator = torch.Generator().manual_seed(0)
    paths = torch.cat([conditional.draw(generator, 40)(sites) for _ in range(50)])[:, 0]
    assert_close(conditional.expectation()(sites), mean)
    assert ((paths.mean(0) - mean[0, 0]) / paths.std(0)).abs().max() < 0.1
    assert_close(paths.var(0), covariance[0, 0].diag(), rtol=0.2, atol=0)


def test_interpolation_from_inducing_points_agrees_with_the_exact_likelihood(monkeypatch):
    x, z = np.random.default_rng(0).uniform(size=(2, 250))
    y = np.sin(3 * 0.6 * x) + 0.3 * np.cos(4 * x * z) + np.random.default_rng(1).normal(0, 0.05, 250)
    problem = dt.Problem(
        controls=["x", "z"],
        calibration={"t": (0, 1)},
        outputs="y",
        simulator=lambda x, z, t: np.sin(3 * t * x),
        measurements={"x": x, "z": z, "y": y},
    )
    exact = calibration_density(compiled_of(problem))
    monkeypatch.setattr(gathering, "MOST_EXACT_SITES", 100)
    compiled = compiled_of(problem)
    approximate = calibration_density(compiled)
    modes = find_modes(approximate, 4, torch.Generator().manual_seed(0)).modes
    positions = (
        modes.centres[0] + coordinates(compiled, 10, spread=1) @ torch.linalg.cholesky(modes.covariances[0]).T
    )
    assert "interpolated from" in compiled.approximations[0]
    assert_close(approximate(positions), exact(positions), rtol=0, atol=0.05)


@pytest.mark.slow
def test_a_dated_series_is_calibrated_predicted_and_designed_for():
    days = np.arange(150) / 10
    dates = pd.Series(pd.date_range("2020-01-01", periods=150), days)
    errors = signal.lfilter(
        [0.02 * (1 - 0.7**2) ** 0.5], [1, -0.7], np.random.default_rng(0).normal(size=150)
    )
    truth = response(days, 0.4, 1.2)
    measured = pd.DataFrame({"time": dates.to_numpy(), "gain": 1.2, "y": truth + errors}).drop(range(40, 50))
    runs = long_runs(days).assign(time=lambda table: table["time"].map(dates))
    problem = dt.Problem(
        design=["gain"],
        calibration={"rate": (0.1, 1)},
        outputs="y",
        series="time",
        runs=runs.drop(index=7).sample(frac=1, random_state=0),
        measurements=measured,
    )
    fit = dt.calibrate(problem, ess=200, seed=0)
    summary = fit.summary()
    assert summary.loc["rate", "mean"] == pytest.approx(0.4, abs=3 * summary.loc["rate", "sd"])
    assert summary.loc["rate", "sd"] < 0.03
    assert summary.loc["noise_memory[y]", "q05"] < -1 / np.log(0.7) < summary.loc["noise_memory[y]", "q95"]
    # The simulator is exact, so little is left to be unsure of but the emulator.
    assert set(codes(fit)) <= {"emulator-dominates"}
    assert "SVD vectors" in " ".join(str(fit).split())
    assert list(fit.predict({"time": dates, "gain": 1.2})["y_mean"]) == pytest.approx(truth, abs=0.03)

    wanted = dt.Target(response(days[::15], 0.4, 1.3))
    design = dt.dcto(fit, {"y": wanted}, at={"time": dates.iloc[::15]}, ess=100, seed=0)
    assert design.recommended["gain"] == pytest.approx(1.3, abs=0.03)
