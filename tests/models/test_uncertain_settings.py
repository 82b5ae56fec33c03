"""Errors in the recorded controls, against quadrature over the true ones."""

import numpy as np
import pytest
import torch
from scipy import stats

import dcto_torch as dt
from tests.models.test_counts import compiled

RANDOM = np.random.default_rng(0)
X, W = RANDOM.uniform(0, 1, (2, 12))
SDS = RANDOM.uniform(0.02, 0.06, 12)


def curve(x, w, k):
    return np.tanh(k * (x - 0.5)) + 0.5 * w


Y = RANDOM.normal(curve(RANDOM.normal(X, SDS), W, 6), 0.05)


def problem(**changes):
    stated = {
        "controls": ["x", "w"],
        "calibration": {"k": (1, 12)},
        "outputs": "y",
        "simulator": curve,
        "measurements": {"x": X, "w": W, "y": Y, "dx": SDS},
        "noise_sd": {"y": 0.05, "x": "dx", "w": 0.01},
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def true_values(recorded, sds):
    """Their posterior, if they are Gaussian with the mean and the variance that the recorded ones imply."""
    prior = recorded.var() - np.mean(sds**2)
    variance = 1 / (1 / prior + 1 / sds**2)
    return variance * (recorded.mean() / prior + recorded / sds**2), variance**0.5


@pytest.mark.parametrize("coordinate", [-1.0, 0.0, 1.0])
def test_the_likelihood_is_the_average_over_the_true_settings(coordinate):
    model = compiled(problem())
    values = model.parameters.unpack(torch.tensor([[coordinate]], dtype=torch.float64))[0]
    (x, x_sd), (w, w_sd) = true_values(X, SDS), true_values(W, np.full(12, 0.01))
    nodes = np.linspace(-7, 7, 2001)[:, None]
    means = curve(x + x_sd * nodes, w, float(model.report(values)["k"]))
    rows = (stats.norm.pdf(Y, means, np.hypot(0.05, 0.5 * w_sd)) * stats.norm.pdf(nodes)).sum(0) * 0.007
    assert float(model.log_likelihood(values)) + model.log_unit_jacobian == pytest.approx(
        np.log(rows).sum(), abs=0.1, rel=0.01
    )


def test_a_straight_line_beside_a_bias_is_one_gaussian():
    bias = dt.Discrepancy(sd=0.2, lengthscale=0.5)
    model = compiled(
        problem(
            controls={"x": (0, 1)},
            simulator=lambda x, k: k * (x - 0.5),
            noise_sd={"y": 0.05, "x": "dx"},
            discrepancy=bias,
        )
    )
    values = model.parameters.unpack(torch.tensor([[-0.8]], dtype=torch.float64))[0]
    k, (x, sds) = float(model.report(values)["k"]), true_values(X, SDS)
    covariance = 0.04 * np.exp(-2 * np.subtract.outer(x, x) ** 2) + np.diag(0.05**2 + (k * sds) ** 2)
    expected = stats.multivariate_normal(k * (x - 0.5), covariance).logpdf(Y)
    assert float(model.log_likelihood(values)) + model.log_unit_jacobian == pytest.approx(expected, abs=0.05)


def test_a_slope_is_not_flattened():
    random = np.random.default_rng(0)
    true = random.normal(0, 1, 2000)
    rows = {"x": random.normal(true, 0.5), "y": random.normal(6 * true, 0.5)}
    line = problem(
        controls=["x"], simulator=lambda x, k: k * x, measurements=rows, noise_sd={"y": 0.5, "x": 0.5}
    )
    model = compiled(line)
    values = model.parameters.unpack(torch.linspace(-0.6, 0.3, 40).double()[:, None])[0]
    # Least squares gives 4.8.
    assert float(model.report(values)["k"][model.log_likelihood(values).argmax()]) == pytest.approx(
        6, abs=0.25
    )


def test_an_empty_or_negative_error_is_refused():
    with pytest.raises(dt.InputError, match='row 2: "dx" is empty or negative'):
        problem(measurements={"x": X, "w": W, "y": Y, "dx": np.where(np.arange(12) == 2, np.nan, SDS)})
    with pytest.raises(dt.InputError, match="cannot be negative"):
        problem(noise_sd={"x": -1})
