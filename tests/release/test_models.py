"""Programs that use a calibration with BoTorch and GPyTorch, as written against release 0.1.0."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean, qLogExpectedImprovement
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from scipy.stats import norm
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch import acquisition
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


@pytest.mark.parametrize("make", [PosteriorMean, lambda model: qLogExpectedImprovement(model, tensor(0.9))])
def test_botorch_finds_the_largest_sag(fit, make):
    function = make(fit.model.subset_output([0]))
    point, _ = optimize_acqf(function, fit.bounds, q=1, num_restarts=1, raw_samples=16, options={"seed": 0})
    assert point[0].tolist() == pytest.approx([1.0, 1.0], abs=0.05)


def built(kind, **arguments):
    return kind(**get_acqf_input_constructor(kind)(**arguments))


def test_target_likelihood_is_the_normal_density_of_the_target(fit):
    model, mean, sd = fit.model.moment_matched(), predicted(fit, "mean")[:, 0], predicted(fit, "sd")[:, 0]
    arguments = {"model": model, "target": 0.4, "variance": 1e-3, "posterior_transform": SAG_ALONE}
    density = built(acquisition.TargetLikelihood, **arguments)(X[:, None])
    assert_close(density, tensor(norm.logpdf(0.4, mean, (sd**2 + 1e-3).sqrt())))
    noisy = acquisition.TargetLikelihood(**arguments, controls=[0.75], observation_noise=True)
    assert noisy(X[:1, None, 1:]).item() == pytest.approx(
        norm.logpdf(0.4, mean[0], (sd[0] ** 2 + 1.4e-3).sqrt())
    )


def test_contour_improvement_is_its_expectation(fit):
    mean, sd = predicted(fit, "mean")[0, 0].item(), predicted(fit, "sd")[0, 0].item()
    outputs = norm.ppf((np.arange(20_000) + 0.5) / 20_000, mean, sd)
    expected = np.maximum((2 * sd) ** 2 - (outputs - 0.41) ** 2, 0).mean()
    arguments = {
        "model": fit.model.moment_matched(),
        "level": 0.41,
        "alpha": 2,
        "posterior_transform": SAG_ALONE,
    }
    value = built(acquisition.ContourExpectedImprovement, **arguments)(X[:1, None])
    logarithm = built(acquisition.LogContourExpectedImprovement, **arguments)(X[:1, None])
    assert [value.item(), logarithm.exp().item()] == pytest.approx([expected] * 2, rel=1e-3)


def test_implausibility_is_the_largest_standardised_miss(fit):
    misses = (predicted(fit, "mean") - tensor([0.4, 3.0])).abs() / (predicted(fit, "sd") ** 2 + 1e-3).sqrt()
    both = built(acquisition.Implausibility, model=fit.model, target=[0.4, 3.0], variance=1e-3)
    assert_close(both(X[:, None]), misses.amax(-1))
    one = acquisition.Implausibility(fit.model, 0.4, 1e-3, posterior_transform=SAG_ALONE, maximize=False)
    assert_close(one(X[:, None]), -misses[:, 0])
