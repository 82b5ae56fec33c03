"""The average of three bias models, against dense formulas that are written out here."""

from itertools import product

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm, qmc
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.points import Points
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from dcto_torch.models.pyro_model import PyroModel
from tests.cases import codes, compiled_of, coordinates, small

X, NEW, NOISE = np.linspace(0.1, 0.9, 5), 0.6, 0.05
# ρ's mean and sd, c's sd, and the median and log sd of δ's sd and of β.
MODELS = {
    "trusted": (1, 0, 0, 0.35, 0.8, 1, 1.2),
    "rough": (1, 0.5, 2, 0.7, 0.8, 6, 0.9),
    "ignored": (0, 0, 3, 1, 1, 4, 1),
}


def simulator(x, k):
    return np.sin(5 * x) + k * x


def problem(y, x=X, **changes):
    arguments = {"controls": {"x": (0, 1)}, "calibration": {"k": (0, 1)}, "outputs": "y", "noise_sd": NOISE}
    arguments |= {"simulator": simulator, "measurements": {"x": x, "y": y}, "discrepancy": "robust"}
    return dt.Problem(**arguments | changes)


def dense(spec, y, model, k, size, roughness):
    """The likelihood, and reality's mean and mean square at `NEW`."""
    gain, gain_sd, offset_sd, sd, sd_doubt, beta, beta_doubt = MODELS[model]
    x, centre, spread = np.r_[X, NEW], spec.scale_of("y").unscale(0.0), spec.spread("y")
    g = simulator(x, k) - centre
    bias = np.exp(2 * sd_doubt * size - beta * np.exp(beta_doubt * roughness) * np.subtract.outer(x, x) ** 2)
    mean, covariance = (
        centre + gain * g,
        np.outer(g, g) * gain_sd**2 + spread**2 * (offset_sd**2 + sd**2 * bias),
    )
    seen = covariance[:-1, :-1] + NOISE**2 * np.eye(len(X))
    weights = np.linalg.solve(seen, covariance[-1, :-1])
    new = mean[-1] + weights @ (y - mean[:-1])
    square = new**2 + covariance[-1, -1] - weights @ covariance[-1, :-1]
    return multivariate_normal(mean[:-1], seen).pdf(y), new, square


def test_the_shares_and_the_predictions_are_those_of_quadrature(monkeypatch):
    # The rare models have far larger variances, so the usual share of the draws leaves the sd 5% in doubt.
    monkeypatch.setattr("dcto_torch.models.fit.PREDICTION_DRAWS", 10_000)
    y = 0.55 * simulator(X, 0.5) + 0.2
    fit = dt.calibrate(problem(y), ess=1000, seed=0)
    spec, cube = fit._fit.spec, qmc.Sobol(3, rng=0).random(512)
    terms = np.array([[dense(spec, y, m, k, *norm.ppf(rest)) for k, *rest in cube] for m in MODELS])
    weights = terms[..., 0] / terms[..., 0].sum()
    assert weights.sum(1).max() < 0.9
    np.testing.assert_allclose(list(fit._fit.model_shares["y"].values()), weights.sum(1), atol=0.05)
    assert fit.log_evidence == pytest.approx(np.log(terms[..., 0].mean()), abs=0.1)
    mean, square = (weights * terms[..., 1]).sum(), (weights * terms[..., 2]).sum()
    found = fit.predict({"x": [NEW]}).iloc[0]
    assert found["y_mean"] == pytest.approx(mean, abs=0.01)
    assert found["y_sd"] == pytest.approx(np.sqrt(square - mean**2), rel=0.1)


def test_a_mirrored_simulator_is_said_to_mislead_and_a_good_one_is_not(tmp_path):
    x = np.linspace(0, 1, 12)
    good, bad = (dt.calibrate(problem(sign * simulator(x, 0.4), x), ess=100, seed=0) for sign in (1, -1))
    assert codes(bad) == ["simulator-misleads"] and str(bad).startswith("Not learned: k.")
    assert "simulator-misleads" not in codes(good) and good.summary().loc["k", "q05"] < 0.4
    bad.save(tmp_path / "fit.dcto")
    again = dt.load(tmp_path / "fit.dcto", simulator=simulator)
    assert str(again) == str(bad)
    pd.testing.assert_frame_equal(again.predict({"x": X}), bad.predict({"x": X}))
    truth, predicted = -simulator(X, 0.4), bad.model.posterior(torch.tensor(X)[:, None]).mixture_mean
    np.testing.assert_allclose(predicted.flatten().detach(), truth, atol=0.05)


def test_drawn_functions_have_each_models_moments():
    compiled = compiled_of(problem(simulator(X, 0.5)))
    sampled = compiled.parameters.unpack(coordinates(compiled, 1))[0]
    sites = Points.of(torch.tensor([[0.0], [0.6], [1.2]], dtype=torch.float64))
    for place in range(3):
        conditional = Conditional(compiled, compiled.robust.under(torch.full((1, 1), place), sampled))
        mean, variance = conditional.marginal(sites)
        paths = torch.cat([conditional.draw(torch.Generator().manual_seed(s), 200)(sites) for s in range(10)])
        assert ((paths.mean(0) - mean[0]) / variance[0].sqrt()).abs().max() < 0.1
        assert_close(paths.std(0), variance[0].sqrt(), rtol=0.15, atol=0)
        assert_close(conditional.expectation()(sites), mean)


FORMS = {
    "runs and gaps": {},
    "Student errors": {"noise": dt.Noise(tails="student")},
    "relative noise": {"noise": dt.Noise(relative=None)},
    "a series": {"series": "x", "simulator": lambda x, d, a, b: {"y": a * x + d, "z": b * x}},
    "a Varying parameter": {"calibration": {"a": dt.Varying((0, 1), "x"), "b": (0, 1)}},
}


@pytest.mark.parametrize("form", FORMS)
def test_the_sampled_density_is_the_sum_over_each_outputs_models(form):
    changes = FORMS[form] | ({"runs": None} if "simulator" in FORMS[form] else {})
    compiled = compiled_of(small(discrepancy="robust").replace(**changes))
    at = coordinates(compiled, 4)
    sampled, log_prior = compiled.parameters.unpack(at)
    each = [
        Conditional(compiled, compiled.robust.under(torch.tensor(places).expand(4, 2), sampled))
        .given.log_likelihoods()
        .sum(-1)
        for places in product(range(3), repeat=2)
    ]
    density, gradient = calibration_density(compiled).with_gradient(at)
    assert_close(density, log_prior + torch.stack(each).logsumexp(0) - np.log(9), atol=1e-4, rtol=0)
    assert (gradient != 0).all()


def test_an_output_that_was_never_measured_trusts_the_simulator():
    stated = small(discrepancy="robust")
    compiled = compiled_of(stated.replace(measurements=stated.measurements.drop(columns="z")))
    places = compiled.values_at(coordinates(compiled, 200, spread=1))["bias_model"]
    assert places[:, 1].max() == 0 < places[:, 0].max()


def test_the_pyro_model_sums_over_the_models():
    y = 0.5 * simulator(X, 0.5)
    compiled = compiled_of(problem(y))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        nodes = pyro.poutine.trace(PyroModel(compiled)).get_trace().nodes
    drawn = [
        nodes[n]["value"].item()
        for n in ("k", "discrepancy_variance_weights", "discrepancy_roughness_weights")
    ]
    expected = np.mean([dense(compiled.spec, y, model, *drawn)[0] for model in MODELS])
    assert nodes["measurements"]["fn"].log_factor.item() == pytest.approx(np.log(expected))


def test_a_map_fit_maximises_the_average_of_the_three_likelihoods():
    y = simulator(X, 0.7) + 0.02 * np.cos(9 * X)
    stated = problem(y)
    spec = compiled_of(stated).spec

    def loss(point):
        k, *normals = point
        return np.square(normals).sum() / 2 - np.log(
            sum(dense(spec, y, model, k, *normals)[0] for model in MODELS)
        )

    best = minimize(loss, [0.5, 0, 0], bounds=[(0, 1), (-5, 5), (-5, 5)]).x[0]
    fit = dt.calibrate(stated, "map", resamples=3, seed=0)
    assert fit.summary().loc["k", "mean"] == pytest.approx(best, abs=0.005)


def test_it_goes_with_an_emulator_whose_hyperparameters_are_sampled():
    runs = dt.simulate(simulator, {"x": (0, 1), "k": (0, 1)}, 25).set_axis(["x", "k", "y", "failure"], axis=1)
    stated = problem(simulator(X, 0.7), simulator=None, runs=runs)
    fit = dt.calibrate(stated, "full", ess=20, max_draws=40, seed=0)
    assert "emulator_sd[y]" in fit.draws
    assert fit.predict({"x": [NEW]})["y_mean"][0] == pytest.approx(simulator(NEW, 0.7), abs=2 * NOISE)
