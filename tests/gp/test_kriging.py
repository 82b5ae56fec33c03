import gpytorch
import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from dcto_torch.gp.kriging import Correlation, fit_correlation, krige, negative_log_posterior

POINTS = torch.tensor(np.random.default_rng(0).random((25, 3)))
OUTPUTS = torch.stack([torch.sin(4 * POINTS[:, 0]) + POINTS[:, 1], 5 + POINTS[:, 0] * POINTS[:, 1]], dim=1)
RATES = torch.tensor([3.0, 1.0, 0.5], dtype=torch.float64)
NEW = torch.tensor(np.random.default_rng(1).random((4, 3)))


def test_predictions_equal_those_of_a_dense_solve_with_gpytorchs_kernel():
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=3).double()
    kernel.lengthscale = (2 * RATES) ** -0.5
    inverse = np.linalg.inv(kernel(POINTS).to_dense().detach().numpy() + 1e-4 * np.eye(25))
    cross, y = kernel(NEW, POINTS).to_dense().detach().numpy(), OUTPUTS.numpy()
    level = inverse.sum(axis=0) @ y / inverse.sum()
    scale = np.diag((y - level).T @ inverse @ (y - level)) / 25
    mean, variance = krige(Correlation(RATES, 2.0, 1e-4), POINTS, OUTPUTS).predict(NEW)
    assert np.allclose(mean.numpy(), level + cross @ inverse @ (y - level))
    assert np.allclose(variance.numpy(), np.outer(1 - np.diag(cross @ inverse @ cross.T), scale))


@pytest.mark.parametrize("power", [1.0, 1.95, 2.0])
def test_the_closed_form_gradients_match_finite_differences(power):
    gaps = (POINTS[:, None] - POINTS).abs() ** power
    shares = torch.tensor([0.7, 0.3], dtype=torch.float64)

    def loss(logs):
        return negative_log_posterior(torch.tensor(logs), gaps, OUTPUTS, shares)

    logs = np.array([1.0, 0.0, -1.0, -5.0])
    assert np.allclose(loss(logs)[1], approx_fprime(logs, lambda x: loss(x)[0], 1e-6), atol=1e-4)
    fit = krige(Correlation(RATES, power, 1e-6), POINTS, OUTPUTS)
    slopes = approx_fprime(NEW[0].numpy(), lambda x: fit.predict_mean(torch.tensor(x)[None])[0].numpy(), 1e-7)
    assert np.allclose(fit.jacobian(NEW[0]).numpy(), slopes, atol=1e-4)


def test_a_fit_finds_the_input_that_does_nothing_and_the_noise():
    smooth = fit_correlation(POINTS, OUTPUTS, 2.0)
    assert smooth.rates[2] < 0.01 * smooth.rates[:2].min()
    noise = torch.tensor(np.random.default_rng(2).normal(0, 0.05, (25, 2)))
    assert fit_correlation(POINTS, OUTPUTS + noise, 2.0).nugget > 1e3 * smooth.nugget


def test_expecting_a_run_removes_its_variance_and_keeps_every_mean():
    fit = krige(Correlation(RATES, 1.95, 1e-10), POINTS, OUTPUTS)
    (before, doubt), (after, left) = fit.predict(NEW), fit.expecting(NEW[:1]).predict(NEW)
    assert torch.allclose(before, after)
    assert (left[0] < 1e-6 * doubt[0]).all()
