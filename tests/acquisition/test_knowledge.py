import numpy as np
import pytest
import torch
from botorch.models import ModelList, SingleTaskGP
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log, Standardize
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import dcto_torch as dt
from dcto_torch.acquisition import KnowledgeGradient
from dcto_torch.gp.knowledge import knowledge_gradient, moves_of
from dcto_torch.gp.posteriors import joint_moments

CHOICES = torch.linspace(0, 1, 15, dtype=torch.float64)[:, None]


def gp():
    X = CHOICES[[1, 5, 9, 13]]
    Y = (5 * X).sin()
    return SingleTaskGP(X, (Y - Y.mean()) / Y.std(), torch.full_like(X, 0.05), outcome_transform=None).eval()


@given(st.floats(0, 1.5), st.integers(1, 6), st.integers(0, 99))
def test_two_choices_have_the_closed_form(gap, size, seed):
    slopes = torch.tensor(np.random.default_rng(seed).normal(size=(2, size)))
    (moves, weights), now, sd = (
        moves_of(slopes),
        slopes.new_tensor([0, gap]),
        float(slopes.diff(dim=0).norm()),
    )
    expected = sd * norm.pdf(gap / sd) - gap * norm.cdf(-gap / sd)
    assert knowledge_gradient(now, now + moves, weights).item() == pytest.approx(expected, abs=0.05 * sd)


@pytest.mark.parametrize("options", [{}, {"maximize": False}, {"target": 0.5}])
@pytest.mark.parametrize("points", [[0.2], [0.2, 0.8]])
@torch.no_grad()
def test_it_is_what_refitting_to_many_outcomes_gains(options, points):
    model, X = gp(), CHOICES.new_tensor(points)[:, None]

    def best(model):
        seen = model.posterior(CHOICES)
        loss = seen.mean * (1 if options else -1)
        return ((seen.mean - 0.5).square() + seen.variance if "target" in options else loss).amin(-2).mean()

    normals = torch.special.ndtri(torch.quasirandom.SobolEngine(len(X), True, 0).draw(2048, dtype=X.dtype))
    outcomes = model.posterior(X, observation_noise=True).rsample_from_base_samples(
        normals.shape[:1], normals
    )
    told = model.condition_on_observations(
        X.expand_as(outcomes), outcomes, noise=torch.full_like(outcomes, 0.05)
    )
    value = KnowledgeGradient(model, CHOICES, X_pending=X[1:], **options)(X[:1])
    assert value.item() == pytest.approx((best(model) - best(told)).item(), rel=0.12)


def test_on_a_calibration_it_measures_where_the_constant_shows_and_botorch_can_optimise_it():
    problem = dt.Problem(
        design={"d": (0, 1)},
        calibration={"k": (-1, 1)},
        outputs="y",
        simulator=lambda d, k: k * d,
        noise_sd=0.5,
        discrepancy=False,
    )
    fit = dt.calibrate(problem, seed=0)
    value = KnowledgeGradient(fit.model, CHOICES)
    # k has a variance of a third, and the choice is d = 1 if its mean comes out above zero.
    assert value(CHOICES[-1:]).item() == pytest.approx(norm.pdf(0) / 3 / (1 / 3 + 0.25) ** 0.5, rel=0.2)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert optimize_acqf(value, fit.bounds, 1, 1, 4)[0].item() > 0.99


def test_one_choice_is_refused():
    with pytest.raises(dt.InputError, match="two or more"):
        KnowledgeGradient(gp(), CHOICES[:1])


def logged(size=0.2):
    X = CHOICES[[1, 5, 9, 13]]
    transform = ChainedOutcomeTransform(log=Log(), standard=Standardize(1))
    return SingleTaskGP(X, (size * (5 * X).sin()).exp(), outcome_transform=transform).eval()


def test_on_a_log_scale_it_is_that_of_the_same_gp_where_the_logarithm_is_nearly_straight():
    X = CHOICES[[1, 5, 9, 13]]
    plain, points = SingleTaskGP(X, 0.01 * (5 * X).sin()).eval(), CHOICES[[3, 4, 7], None]
    values = [KnowledgeGradient(model, CHOICES)(points) for model in (logged(0.01), plain)]
    assert values[1].min() > 0
    torch.testing.assert_close(*values, rtol=0.03, atol=0)


@torch.no_grad()
def test_the_moments_behind_a_log_transform_are_those_of_a_log_normal_in_a_list_too():
    posterior, other = logged(1.0).posterior(CHOICES[:3]), gp().posterior(CHOICES[:3])
    normal = posterior._posterior.distribution
    means = (normal.mean + normal.variance / 2).exp()
    mean, covariance = joint_moments(ModelList(logged(1.0), gp()).posterior(CHOICES[:3]))
    torch.testing.assert_close(mean, torch.stack([means, other.mean[:, 0]], -1).flatten())
    torch.testing.assert_close(covariance[::2, ::2], means.outer(means) * normal.covariance_matrix.expm1())
    torch.testing.assert_close(covariance[1::2, 1::2], other.distribution.covariance_matrix)
    assert not covariance[::2, 1::2].any()
