"""`fit.model`, `fit.emulator` and `fit.discrepancy` behave as BoTorch's and GPyTorch's own models do."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement, qSimpleRegret
from botorch.acquisition.risk_measures import CVaR, Expectation
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from botorch.utils.sampling import draw_sobol_samples
from gpytorch import kernels, priors
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from scipy.stats import norm
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.gp.points import Points
from tests.cases import small, two_outputs

pytestmark = pytest.mark.slow

QUICK = {"ess": 50, "seed": 0}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(examples.vibration(), seed=0)


@pytest.fixture(scope="module")
def several():
    return dt.calibrate(small(), **QUICK)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


POINTS = tensor([[0.2, 0.7, 0.5, 0.4], [0.9, 0.1, 0.3, 0.6], [0.5, 0.5, 0.9, 0.1]])
SEEN = tensor([[0.25, 0.7, 0.5, 0.4]])
VIEWS = {
    "mixture": lambda fit: fit.model,
    "one output": lambda fit: fit.model.subset_output([1]),
    "matched": lambda fit: fit.model.moment_matched(),
    "conditioned mixture": lambda fit: observed(fit.model, 2),
    "conditioned and matched": lambda fit: observed(fit.model.moment_matched(), 2),
    "emulator": lambda fit: fit.emulator,
    "conditioned emulator": lambda fit: observed(fit.emulator, 4),
}


def whole(posterior):
    if hasattr(posterior, "mixture_mean"):
        return posterior.mixture_mean, posterior.mixture_variance
    return posterior.mean, posterior.variance


def observed(model, inputs):
    mean, variance = whole(model.posterior(SEEN[:, :inputs]))
    return model.condition_on_observations(SEEN[:, :inputs], mean + 0.5 * variance.sqrt(), noise=variance)


def view_of(fit, name):
    return copy.deepcopy(VIEWS[name](fit)), POINTS[:, : 4 if "emulator" in name else 2]


@pytest.mark.parametrize("name", VIEWS)
def test_a_model_can_be_pickled_and_moved(several, name):
    model, X = view_of(several, name)
    expected = whole(model.posterior(X))
    assert_close(whole(pickle.loads(pickle.dumps(model)).posterior(X)), expected)
    single = whole(model.to(torch.float32).posterior(X.float()))
    assert_close(single, [each.float() for each in expected], rtol=1e-3, atol=1e-6)
    assert whole(VIEWS[name](several).posterior(X))[0].dtype == torch.float64


@pytest.mark.parametrize("name", VIEWS)
def test_an_input_transform_is_applied_and_an_outcome_transform_refused(several, name):
    (model, X), plain = view_of(several, name), VIEWS[name](several)
    moves = 0.1 * X[:2]
    model.input_transform = InputPerturbation(moves)
    expected = whole(plain.posterior((X[:, None] + moves).flatten(0, 1)))
    assert_close(whole(model.posterior(X)), expected)
    assert_close(whole(model.subset_output([0]).posterior(X))[0], expected[0][:, :1])
    model.subset_output([0]).input_transform = InputPerturbation(moves[:1])
    assert len(model.input_transform.perturbation_set) == 2
    model.outcome_transform = Standardize(model.num_outputs)
    with pytest.raises(dt.InputError, match="outcome_transform"):
        model.posterior(X)


@pytest.mark.parametrize("name", VIEWS)
def test_sample_paths_have_the_moments_of_the_posterior(several, name):
    model, X = view_of(several, name)
    count = 200 // model.batch_shape.numel()
    values = torch.cat([get_matheron_path_model(model, torch.Size([count]))(X) for _ in range(12)])
    assert values.shape == (12 * count, *model.batch_shape, 3, model.num_outputs)
    (mean, variance), values = whole(model.posterior(X)), values.flatten(0, -3)
    assert ((values.mean(0) - mean) / variance.sqrt()).abs().max() < 0.1
    assert_close(values.std(0), variance.sqrt(), rtol=0.3 if "emulator" in name else 0.12, atol=0)


def test_a_path_is_one_function_whatever_the_batch_and_serves_thompson_sampling(fit):
    path, X = (
        draw_matheron_paths(fit.model, torch.Size([3])),
        fit.bounds.mean(0) + tensor([[0.0, 0], [0.1, 9]]),
    )
    together = path(X)
    assert_close(path(X[1:])[..., 0], together[..., 1])
    assert_close(path(X.reshape(2, 1, 1, 2))[..., 0].movedim(0, -1), together)
    assert_close(path(X[[0, 1, 0]].unsqueeze(-2))[..., 0], together[[0, 1, 2], :, [0, 1, 0]])
    for model in (fit.model, fit.model.moment_matched()):
        sampling = PathwiseThompsonSampling(model)
        best, value = optimize_acqf(sampling, fit.bounds, 2, 4, 64, {"maxiter": 50})
        # Damping grows with the gain, though a drawn path may turn before the end.
        assert (best[:, 1] > fit.bounds[:, 1].mean()).all()
        assert value >= sampling(draw_sobol_samples(fit.bounds, 256, 2)).max()


def test_a_stock_risk_measure_matches_a_direct_calculation(fit):
    moves, X = tensor([[-0.1, -6.0], [0.0, 0], [0.1, 5], [0.05, -2]]), tensor([[[0.95, 45.0]]])
    model = fit.model.unpooled()
    model.input_transform = InputPerturbation(moves)
    sampler = SobolQMCNormalSampler(torch.Size([256]), seed=0)
    predicted = fit.predict(pd.DataFrame((X[0] + moves).numpy(), columns=["mass", "gain"]))
    average = qSimpleRegret(model, sampler, objective=Expectation(n_w=4))(X)
    assert float(average) == pytest.approx(predicted["damping_mean"].mean(), abs=2e-4)
    samples = fit.model.unpooled().posterior(X[0] + moves).rsample(torch.Size([2000]))[..., 0]
    # BoTorch counts the value at the quantile among the worst.
    worst = samples.sort(-1).values[..., :3].mean()
    risk = qSimpleRegret(model, sampler, objective=CVaR(alpha=0.5, n_w=4))(X)
    assert float(risk) == pytest.approx(float(worst), abs=3e-4)
    assert risk < average - 0.005


def test_the_emulator_is_a_botorch_model_in_physical_units_and_a_gpytorch_gp(fit):
    emulator, runs = fit.emulator, fit.problem.runs
    assert isinstance(emulator, Model) and isinstance(emulator, ExactGP)
    inputs, outputs = tensor(runs[["mass", "gain", "modulus"]].to_numpy()), tensor(runs["damping"].to_numpy())
    bounds = torch.stack(inputs.aminmax(dim=0))
    unit = POINTS[:, :3]
    X, called = bounds[0].lerp(bounds[1], unit), emulator(unit)
    posterior, spread = emulator.posterior(X), outputs.std(correction=0)
    assert_close(posterior.mean[:, 0], called.mean[0] * spread + outputs.mean())
    assert_close(posterior.covariance_matrix, called.covariance_matrix[0] * spread**2, rtol=1e-3, atol=1e-13)
    assert (emulator.posterior(inputs).mean[:, 0] - outputs).abs().max() < 0.02 * spread

    best, sd = posterior.mean[0, 0], posterior.variance[0, 0].sqrt()
    improvement = LogExpectedImprovement(emulator, best - sd)(X[:1, None]).exp()
    assert float(improvement) == pytest.approx(float(sd) * (norm.cdf(1) + norm.pdf(1)), rel=1e-3)
    point, _ = optimize_acqf(qLogNoisyExpectedImprovement(emulator, inputs[:9]), bounds, 1, 2, 32)
    assert emulator.posterior(point).mean > outputs.quantile(0.8)


def test_the_emulator_follows_its_own_hyperparameters_and_leaves_the_fit_alone(several):
    emulator, before = several.emulator, several.emulator.posterior(POINTS).mean
    likelihood = ExactMarginalLogLikelihood(emulator.likelihood, emulator.train())
    likelihood(emulator(*emulator.train_inputs), emulator.train_targets).sum().backward()
    torch.optim.Adam(emulator.parameters(), lr=0.5).step()
    after = emulator.eval().posterior(POINTS).mean
    spec = several._fit.spec
    assert_close(spec.output_scaling.unscale(emulator(spec.input_scaling.scale(POINTS)).mean.T), after)
    assert (after - before).abs().max() > 1e-4
    assert_close(several.emulator.posterior(POINTS).mean, before)


def test_the_emulator_of_a_series_takes_the_time_as_any_other_input():
    runs = small().runs[["d", "a", "b"]].merge(pd.DataFrame({"x": np.linspace(0, 2, 9)}), how="cross")
    runs = runs.assign(**two_outputs(**runs))
    emulator = dt.calibrate(small().replace(series="x", runs=runs, measurements=None), **QUICK).emulator
    inputs, outputs = tensor(runs[["x", "d", "a", "b"]].to_numpy()), tensor(runs[["y", "z"]].to_numpy())
    posterior, (low, high) = emulator.posterior(inputs[:20]), inputs.aminmax(dim=0)
    assert (posterior.mean - outputs[:20]).abs().max() < 0.1
    called, spread = emulator((inputs[:20] - low) / (high - low)), outputs.std(0, correction=0)
    assert_close(called.mean.T * spread + outputs.mean(0), posterior.mean)
    assert_close(called.covariance_matrix.diagonal(0, 1, 2).T * spread**2, posterior.variance)
    assert emulator(POINTS[:, :3]).mean.shape == (len(emulator.train_targets), 3)


@pytest.mark.parametrize(
    "options",
    [
        {"orthogonal": True},
        {"mean": {"y": 0.3}},
        {"mean": lambda x, d: {"y": x, "z": d * d}, "orthogonal": True},
        {"mean": "linear", "orthogonal": True, "kernel": "matern32"},
        {"kernel": kernels.RQKernel(lengthscale_prior=priors.GammaPrior(4, 5)), "orthogonal": True},
    ],
    ids=["orthogonal", "a known mean", "both", "a trend", "a GPyTorch kernel"],
)
def test_the_discrepancy_is_the_prior_that_the_fit_uses(options):
    fit = dt.calibrate(small(discrepancy=dt.Discrepancy(**options)), "map", resamples=3, seed=0)
    points, parts = Points.of(POINTS[:, :2]), fit._fit.predictive.parts[1:]
    prior, at = fit.discrepancy(points.dense()), parts[-1].source.locate(points)
    assert_close(prior.mean, sum(part.source.mean(points) for part in parts).expand(3, 2, 3))
    assert_close(prior.covariance_matrix, parts[-1].source.covariance(at, at))


@pytest.mark.parametrize("method", ["modular", "map"])
def test_a_loaded_calibration_can_be_pickled_and_copied(method, tmp_path):
    fit = dt.calibrate(small(), method, resamples=2, **QUICK)
    fit.save(tmp_path / "fit")
    loaded = dt.load(tmp_path / "fit")
    for other in (pickle.loads(pickle.dumps(loaded)), copy.deepcopy(loaded), copy.copy(loaded)):
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert_close(whole(other.model.posterior(POINTS[:, :2])), whole(fit.model.posterior(POINTS[:, :2])))
        assert other.verdict() == fit.verdict()
