import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import dcto_torch as dt
from dcto_torch.acquisition import TargetLikelihood


def tensor(values):
    return torch.tensor(np.asarray(values), dtype=torch.float64)


SITES = tensor(np.random.default_rng(0).random((20, 2)))
VALUES = torch.stack([SITES.sum(-1), SITES[:, 0] * SITES[:, 1]], -1)
ONE, TWO = SingleTaskGP(SITES, VALUES[:, :1]), SingleTaskGP(SITES, VALUES)


@pytest.fixture(scope="module")
def rig(shared_data):
    files = {name: shared_data / f"vibration_{name}.csv" for name in ("runs", "measurements")}
    names = {"controls": ["mass"], "calibration": ["modulus"], "design": ["gain"], "outputs": ["damping"]}
    return dt.calibrate(dt.Problem(**names, **files), ess=100, seed=0)


def optimised(function, bounds, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return optimize_acqf(function, bounds, q=1, num_restarts=2, raw_samples=32, **options)[0][0].tolist()


@pytest.mark.slow
def test_a_damping_of_three_tenths_asks_for_the_gain_that_the_rig_needs(rig):
    _, fixed = optimised(TargetLikelihood(rig.model, 0.3, 1e-4), rig.bounds, fixed_features={0: 0.9653})
    (spanned,) = optimised(TargetLikelihood(rig.model, 0.3, 1e-4, controls=[0.9653]), rig.bounds[:, 1:])
    assert 38 < fixed < 53
    assert spanned == pytest.approx(fixed, abs=0.05)


def test_a_mixture_averages_likelihoods_and_not_their_logs(rig):
    point = tensor([[0.9, 80.0]])
    posterior = rig.model.posterior(point, observation_noise=True)
    each = norm.logpdf(0.3, posterior.mean.flatten(), (posterior.variance.flatten() + 1e-4).sqrt())
    value = TargetLikelihood(rig.model, 0.3, 1e-4, observation_noise=True)(point)
    assert float(value) == pytest.approx(logsumexp(each) - np.log(len(each)))
    assert float(value) > each.mean() + 1


@given(st.floats(0, 1), st.floats(-3, 3), st.floats(1e-4, 1))
def test_it_is_the_joint_normal_density_over_settings_and_outputs(design, shift, variance):
    controls, targets = [0.2, 0.3, 0.8], shift + np.array([[0.5, 0.1], [0.7, 0.2], [1.0, 0.3]])
    expected = 0.0
    for output, gap in enumerate([variance, 2 * variance]):
        alone = TWO.subset_output([output]).posterior(tensor([[x, design] for x in controls])).distribution
        covariance = alone.covariance_matrix.detach().numpy() + gap * np.eye(3)
        expected += multivariate_normal.logpdf(targets[:, output], alone.mean.detach(), covariance)
    function = TargetLikelihood(TWO, targets, [variance, 2 * variance], controls=controls)
    assert function(tensor([[design]])).item() == pytest.approx(expected, rel=1e-6)


def test_it_finds_the_target_of_a_plain_gp_and_keeps_a_gradient_far_from_it():
    inputs = get_acqf_input_constructor(TargetLikelihood)(
        model=ONE, target=1.0, variance=1e-2, controls=[0.4]
    )
    (best,) = optimised(TargetLikelihood(**inputs), tensor([[0.0], [1.0]]))
    assert best == pytest.approx(0.6, abs=0.05)
    far = tensor([[[0.5, 0.5]]]).requires_grad_()
    (gradient,) = torch.autograd.grad(TargetLikelihood(ONE, 1e3, 1e-2)(far), far)
    assert gradient.isfinite().all() and (gradient != 0).all()


def test_it_takes_a_posterior_transform_and_a_deterministic_model():
    points, first = SITES[:4, None], ScalarizedPosteriorTransform(tensor([1.0, 0.0]))
    transformed = TargetLikelihood(TWO, 1.0, 0.1, posterior_transform=first)(points)
    torch.testing.assert_close(transformed, TargetLikelihood(ONE, 1.0, 0.1)(points))
    exact = TargetLikelihood(GenericDeterministicModel(lambda X: X.sum(-1, keepdim=True)), 1.0, 0.25)
    np.testing.assert_allclose(exact(points), norm.logpdf(1.0, SITES[:4].sum(-1), 0.5))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0.3, 0.0), "above zero"),
        (([1, 2, 3], 1.0), "2 outputs"),
        ((np.nan, 1.0), "finite"),
        (("low", 1.0), "Give a number"),
        ((0.3, 1.0, []), "a row for each setting"),
    ],
)
def test_bad_arguments_are_refused_in_words(arguments, words):
    with pytest.raises(dt.InputError, match=words):
        TargetLikelihood(TWO, *arguments)
