import math

import numpy as np
import pyro.distributions
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as dist

from dcto_torch.problem import priors
from dcto_torch.problem.scaling import Scaling

SHARES = torch.tensor([0.02, 0.3, 0.5, 0.9], dtype=torch.float64)
GRID = torch.linspace(-12, 12, 24_001, dtype=torch.float64)


def density_over_grid(prior):
    return (
        priors.standard_normal_log_density(GRID) + (prior.correction(GRID) if prior.correction else 0)
    ).exp()


@pytest.mark.parametrize(
    ("distribution", "reference"),
    [
        (dist.Uniform(2.0, 5.0), stats.uniform(2, 3)),
        (dist.Normal(6e10, 1e9), stats.norm(6e10, 1e9)),
        (dist.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=math.e)),
        (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (dist.Exponential(torch.tensor([3.0])), stats.expon(scale=1 / 3)),
        (dist.Gamma(2.0, 1e-6), stats.gamma(2, scale=1e6)),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.StudentT(5.0, 3.0, 0.1), stats.t(5, 3, 0.1)),
        (pyro.distributions.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (pyro.distributions.AffineBeta(2.0, 2.0, 10.0, 4.0), stats.beta(2, 2, 10, 4)),
        (
            dist.TransformedDistribution(dist.Beta(2.0, 3.0), dist.AffineTransform(1.0, 2.0)),
            stats.beta(2, 3, 1, 2),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_any_prior_keeps_its_distribution_on_the_real_line(
    distribution, reference, leaves_global_state_alone
):
    prior = leaves_global_state_alone(lambda: priors.from_distribution(distribution))
    assert reference.cdf(prior.quantiles(SHARES)) == pytest.approx(SHARES, abs=3e-3)
    assert float(torch.trapezoid(density_over_grid(prior), GRID)) == pytest.approx(1, abs=1e-3)
    assert priors.support(distribution) == pytest.approx(reference.support())


@pytest.mark.parametrize(("a", "b"), [(1.0, 0.1), (1.0, 0.3), (8.0, 1.0)])
def test_a_beta_correlation_keeps_the_mass_that_rounds_to_one(a, b):
    prior = priors.minus_log_of(dist.Beta(a, b))
    values, weights = prior.value(GRID), density_over_grid(prior)
    assert float(torch.trapezoid(weights * values, GRID)) == pytest.approx(
        special.digamma(a + b) - special.digamma(a), rel=1e-3
    )
    assert float(torch.trapezoid(weights * (values < 1e-18), GRID)) == pytest.approx(
        stats.beta(b, a).cdf(1e-18), abs=1e-3
    )


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.sampled_from([1e-12, 1.0, 1e12]))
def test_scaling_forgets_the_units_and_can_be_undone(offset, width, unit):
    values = offset + width * np.array([[0.0], [0.3], [1.0]])
    physical = torch.tensor(values * unit)
    scaling = Scaling.to_standard((values * unit).T, [np.empty(0)], ["linear"], robust=False)
    torch.testing.assert_close(
        scaling.scale(physical),
        Scaling.to_standard(values.T, [np.empty(0)], ["linear"], robust=False).scale(torch.tensor(values)),
    )
    torch.testing.assert_close(
        scaling.unscale(scaling.scale(physical)), physical, rtol=1e-9, atol=1e-9 * unit
    )


def test_the_noise_prior_has_the_density_of_its_own_values_far_into_its_lower_tail():
    prior = priors.log_normal_with_lower_tail(0.01, 3.0)
    coordinates = torch.linspace(-5, 4, 19, dtype=torch.float64, requires_grad=True)
    values = prior.value(coordinates)
    (slopes,) = torch.autograd.grad(values.sum(), coordinates)
    assert values[0] < 1e-30 and float(values[10].detach()) == pytest.approx(0.01)
    np.testing.assert_allclose(
        (prior.log_prob(values) + slopes.log()).detach(), stats.norm.logpdf(coordinates.detach()), atol=1e-9
    )
