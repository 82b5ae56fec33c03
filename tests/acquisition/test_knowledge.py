import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import dcto_torch as dt
from dcto_torch.acquisition import KnowledgeGradient
from dcto_torch.gp.knowledge import knowledge_gradient, moves_of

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
