import math

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultivariateNormal
from hypothesis import example, given, settings
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator
from scipy.integrate import quad

from dcto_torch import InputError
from dcto_torch.acquisition import ContourExpectedImprovement, Implausibility, LogContourExpectedImprovement
from dcto_torch.acquisition.contour import log_contour_improvement

ALL = [ContourExpectedImprovement, LogContourExpectedImprovement, Implausibility]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Mixture(Model):
    """Components N(x + shift, sd²)."""

    _is_ensemble = True
    num_outputs = 1

    def __init__(self, shifts, sds):
        super().__init__()
        self.shifts, self.sds = tensor(shifts)[:, None], tensor(sds)[:, None]

    def posterior(self, X, **_):
        mean = X[..., None, :, 0] + self.shifts
        covariance = DiagLinearOperator(self.sds.square().expand_as(mean))
        return GaussianMixturePosterior(MultivariateNormal(mean, covariance))


def by_quadrature(m, s, a, alpha):
    z = abs(m - a) / s
    peak = max(z - alpha, 0) ** 2 / 2
    area, _ = quad(
        lambda u: (alpha**2 - u**2) * math.exp(peak - (u - z) ** 2 / 2), -alpha, alpha, epsabs=0, epsrel=1e-11
    )
    return math.log(s**2 * area / math.sqrt(2 * math.pi)) - peak


def line_model(outputs=1):
    x = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    y = torch.cat([2 * x, 1 - x][:outputs], dim=1)
    return SingleTaskGP(x, y, torch.full_like(y, 1e-5)).eval()


@pytest.mark.parametrize(
    ("m", "s", "a", "alpha", "expected"),
    [
        (0, 1, 0, 0.67, -1.87645045417091),
        (1, 2, 0.5, 0.67, -0.518741101582343),
        (-1, 0.5, 0.2, 1.96, -1.87091021017462),
        (3, 1, 0, 2, -1.3550967773781),
        (10, 1, 0, 0.67, -48.8186104132204),
        (-19, 0.5, 1, 0.67, -782.821535252667),
    ],
)
def test_contour_improvement_matches_the_80_digit_reference_values(m, s, a, alpha, expected):
    model, X = Mixture([m], [s]), tensor([[0.0]])
    assert LogContourExpectedImprovement(model, a, alpha)(X).item() == pytest.approx(expected, abs=1e-11)
    value = ContourExpectedImprovement(model, a, alpha)(X).item()
    assert value == pytest.approx(math.exp(expected), rel=1e-10, abs=0)


@settings(max_examples=150)
@given(st.floats(0, 60), st.floats(0.05, 6), st.sampled_from([1e-12, 1.0, 1e9]))
@example(29.85, 0.67, 1.0)
@example(29.86, 0.67, 1.0)
@example(10.01, 6.0, 1.0)
def test_the_log_matches_quadrature_at_any_distance_and_in_any_units(z, alpha, s):
    value = log_contour_improvement(tensor(z * s), tensor(s**2), tensor(0.0), alpha)
    assert value.item() == pytest.approx(by_quadrature(z * s, s, 0, alpha), abs=1e-8)


@pytest.mark.parametrize("distance", [0.5, 29.0, 31.0, 1e3, 1e9])
def test_the_log_has_a_gradient_towards_the_contour_however_far_away(distance):
    X = tensor([[distance]]).requires_grad_()
    acquisition = LogContourExpectedImprovement(Mixture([0], [1]), 0.0)
    acquisition(X).backward()
    step = 1e-5 * distance
    slope = (acquisition(X + step) - acquisition(X - step)) / (2 * step)
    assert X.grad.item() == pytest.approx(slope.item(), rel=1e-6)
    assert X.grad.item() < 0


def test_a_mixture_averages_the_improvement_and_not_its_log():
    expected = (math.exp(by_quadrature(0, 1, 0.3, 0.67)) + math.exp(by_quadrature(4, 2, 0.3, 0.67))) / 2
    acquisition = LogContourExpectedImprovement(Mixture([0, 4], [1, 2]), 0.3)
    assert acquisition(tensor([[0.0]])).exp().item() == pytest.approx(expected)


def test_implausibility_counts_the_spread_between_draws():
    acquisition = Implausibility(Mixture([0, 4], [1, 2]), 8.0, variance=2.5)
    assert acquisition(tensor([[0.0]])).item() == pytest.approx(6 / math.sqrt(2.5 + 4 + 2.5))


def test_implausibility_is_that_of_the_worst_output():
    values = Implausibility(line_model(2), [1.0, 0.5], [1.0, 0.01])(tensor([[[0.5]], [[0.75]]]))
    assert values.tolist() == pytest.approx([0, 2.5], abs=0.02)


class TwoLines(EnsembleModel):
    _num_outputs = 1

    def forward(self, X):
        return torch.stack([X, X + 1], dim=-3)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("model", [line_model, lambda: Mixture([0, 1, 2], [1, 1, 2]), TwoLines])
def test_any_batch_of_points_gives_the_values_of_each_point_alone(kind, model):
    X = torch.linspace(0, 1, 6, dtype=torch.float64).reshape(2, 3, 1, 1)
    acquisition = kind(model(), 0.7)
    alone = torch.cat([acquisition(x) for x in X.reshape(6, 1, 1)])
    assert torch.allclose(acquisition(X), alone.reshape(2, 3))


@pytest.mark.parametrize(
    ("kind", "options"),
    [(LogContourExpectedImprovement, {"level": 0.6}), (Implausibility, {"target": 0.6, "maximize": False})],
)
def test_botorch_builds_and_optimises_them_to_the_contour(kind, options):
    inputs = get_acqf_input_constructor(kind)(model=line_model(), training_data=None, **options)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        best, _ = optimize_acqf(
            kind(**inputs), tensor([[0.0], [1.0]]), 1, 2, raw_samples=32, retry_on_optimization_warning=False
        )
    assert best.item() == pytest.approx(0.3, abs=0.01)


def test_a_posterior_transform_picks_one_of_several_outputs():
    first = ScalarizedPosteriorTransform(tensor([1.0, 0.0]))
    picked = LogContourExpectedImprovement(line_model(2), 0.6, posterior_transform=first)
    X = tensor([[0.31]])
    assert torch.allclose(picked(X), LogContourExpectedImprovement(line_model(), 0.6)(X))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (ContourExpectedImprovement, (0.0, 0.0)),
        (ContourExpectedImprovement, (math.nan,)),
        (Implausibility, ([1.0, 2.0],)),
        (Implausibility, (1.0, -1.0)),
    ],
)
def test_bad_settings_are_refused(kind, arguments):
    with pytest.raises(InputError):
        kind(line_model(), *arguments)
