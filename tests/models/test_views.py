"""The GPyTorch and BoTorch objects of a calibration have the documented scales and shapes."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import dcto_torch as dt
from tests.release import cases

OUTPUTS = ["sag", "mass"]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


X = tensor([[0.75, 1.5], [0.6, 1.2], [0.9, 1.8]])
POINTS = {"load": X[:, 0], "depth": X[:, 1]}
SAG_ALONE = ScalarizedPosteriorTransform(tensor([1.0, 0.0]))


@pytest.fixture(scope="module")
def fit():
    bias = dt.Discrepancy(sd=0.02, lengthscale=0.5)
    return dt.calibrate(cases.emulated(outputs=OUTPUTS, noise_sd=0.02, discrepancy=bias), ess=200, seed=0)


def predicted(fit, part, of="reality"):
    return tensor(fit.predict(POINTS, of)[[f"{name}_{part}" for name in OUTPUTS]].to_numpy())


def test_the_emulator_takes_the_span_of_the_runs_and_gives_standardised_outputs(fit):
    runs = fit.problem.runs
    inputs, outputs = runs[["load", "depth", "softness"]], runs[OUTPUTS]
    standard = tensor(((outputs - outputs.mean()) / outputs.std(ddof=0)).to_numpy()).T
    unit = tensor(((inputs - inputs.min()) / (inputs.max() - inputs.min())).to_numpy())
    emulator = fit.emulator
    assert isinstance(emulator, gpytorch.models.ExactGP)
    assert_close(emulator.train_inputs[0], unit.expand(2, -1, -1))
    assert_close(emulator.train_targets, standard)
    normal = emulator(unit[:5])
    assert_close(normal.mean, standard[:, :5], atol=0.05, rtol=0)
    assert normal.covariance_matrix.shape == (2, 5, 5)
    assert (emulator.likelihood(normal).variance >= normal.variance).all()


def test_the_discrepancy_is_the_prior_on_that_scale_by_draw_and_output(fit):
    runs = cases.runs()
    assert isinstance(fit.discrepancy, gpytorch.models.ExactGP)
    normal = fit.discrepancy(tensor([[0.0, 0.2], [0.5, 0.2]]))
    assert_close(normal.mean, torch.zeros(len(fit.model.unpooled().posterior(X).mean), 2, 2).double())
    variance = tensor((0.02 / runs[OUTPUTS].std(ddof=0)).to_numpy() ** 2)
    assert_close(normal.covariance_matrix[0, :, 0], variance[:, None] * tensor([1, np.exp(-0.5)]))


def test_what_a_problem_lacks_is_none():
    fit = dt.calibrate(cases.direct(measurements=None), ess=1, max_draws=8)
    assert (fit.emulator, fit.discrepancy) == (None, None)


def test_each_view_of_the_model_has_the_moments_of_predict(fit):
    assert isinstance(fit.model, Model)
    assert_close(fit.bounds, tensor([[0.5, 1.0], [1.0, 2.0]]))
    mean, sd = predicted(fit, "mean"), predicted(fit, "sd")
    matched = fit.model.moment_matched().posterior(X)
    assert_close((matched.mean, matched.variance.sqrt()), (mean, sd))
    for model in (fit.model, fit.model.unpooled()):
        posterior = model.posterior(X.expand(4, -1, -1))
        assert (
            posterior.mean.shape == posterior.variance.shape == (4, *model.batch_shape, 3, model.num_outputs)
        )
        assert posterior.rsample(torch.Size([5])).shape == (5, *posterior.mean.shape)
        assert_close((posterior.mixture_mean[0], posterior.mixture_variance[0].sqrt()), (mean, sd))
        assert_close(posterior.mixture_covariance_matrix[0], matched.distribution.covariance_matrix)
    upper = fit.model.unpooled().posterior(X).quantile(tensor(0.95))
    assert_close(upper, predicted(fit, "upper"), atol=1e-4, rtol=0)


def test_the_posterior_takes_botorchs_arguments(fit):
    model, mean, sd = fit.model, predicted(fit, "mean"), predicted(fit, "sd")
    assert_close(model.posterior(X, output_indices=[1]).mixture_mean, mean[:, 1:])
    assert_close(model.subset_output(idcs=[1]).posterior(X).mixture_mean, mean[:, 1:])
    assert_close(model.posterior(X, posterior_transform=SAG_ALONE).mixture_mean, mean[:, :1])
    assert_close(model.posterior(X, observation_noise=True).mixture_variance, sd**2 + 0.02**2)
    assert_close(model.posterior(X, observation_noise=torch.ones_like(sd)).mixture_variance, sd**2 + 1)


def test_new_observations_move_the_model(fit):
    seen = predicted(fit, "mean")[:1] + tensor([0.005, np.nan])
    updated = fit.model.condition_on_observations(X=X[:1], Y=seen, noise=torch.full_like(seen, 1e-8))
    assert updated.posterior(X[:1]).mixture_mean[0, 0].item() == pytest.approx(seen[0, 0].item(), abs=1e-4)
    matched = fit.model.subset_output([0]).moment_matched()
    fantasy = matched.fantasize(X[:1], SobolQMCNormalSampler(torch.Size([3]), seed=0)).posterior(X[:1])
    assert fantasy.mean.shape == (3, 1, 1)
    assert (fantasy.variance < matched.posterior(X[:1]).variance).all()
