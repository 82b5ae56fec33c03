"""Importance sampling, against known densities, and its handing over to chains."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dcto_torch as dt
from dcto_torch.inference.chains import Task
from dcto_torch.inference.density import Density
from dcto_torch.inference.importance.integrands import Collapsed, Whole
from dcto_torch.inference.importance.pool import Pool, Weighted
from dcto_torch.inference.mixture import prior_mixture
from dcto_torch.inference.samplers.importance import by_importance
from dcto_torch.inference.weights import pareto_shape, truncated
from tests.cases import chains_of
from tests.inference.test_gibbs import GRID, by_quadrature, funnel, seeded

SHAPES = torch.tensor([2.0, 5.0, 9.0], dtype=torch.float64)
CPU = torch.device("cpu")


def log_gammas(u):
    return (SHAPES * 3 * u - (3 * u).exp()).sum(-1)


def test_a_skewed_density_has_its_marginals_without_a_chain():
    chains = chains_of(Density(log_gammas, 3), ess=2000)
    assert chains.sampler == "importance" and chains.convergence.shortfall(2000) <= 1
    for draws, shape in zip(chains.coordinates.flatten(0, 1).T, SHAPES.tolist(), strict=True):
        # The 0.01% point for 2,000 independent draws.
        assert stats.kstest(3 * draws, stats.loggamma(shape).cdf).statistic < 0.05


@pytest.mark.slow
def test_the_ess_that_it_reports_is_that_of_its_means():
    runs = [chains_of(Density(log_gammas, 3, work=10**5), ess=400, seed=seed) for seed in range(40)]
    errors = np.array([(3 * each.coordinates.mean((0, 1)) - SHAPES.digamma()).numpy() for each in runs])
    promised = SHAPES.polygamma(1).numpy() / np.array([each.convergence.ess for each in runs])
    # A chi-squared of 120 over its mean leaves this range about once in 2,000.
    assert 0.6 < np.mean(errors**2 / promised) < 1.5


def test_a_surrogate_that_is_off_moves_no_answer_and_spares_the_density():
    asked = {"density": 0, "surrogate": 0}

    def counted(name, shift):
        def function(u):
            asked[name] += len(u)
            return -((u - shift) / 0.2).square().sum(-1) / 2

        return function

    surrogate = Density(counted("surrogate", 0.06), 2, work=10**5)
    density = Density(counted("density", 0.0), 2, work=10**5, simplify=lambda _: surrogate)
    chains = chains_of(density, ess=4000)
    assert chains.sampler == "importance" and asked["density"] < 0.9 * asked["surrogate"]
    assert chains.coordinates.mean((0, 1)).tolist() == pytest.approx([0, 0], abs=0.015)
    assert chains.coordinates.std((0, 1)).tolist() == pytest.approx([0.2, 0.2], rel=0.05)


def test_a_surrogate_that_is_all_but_exact_is_not_taken_for_a_heavy_tail():
    """Rejection control then leaves most of the largest weights equal."""
    surrogate = Density(lambda u: -u.square().sum(-1) / 0.08 + 1e-9 * u[:, 0], 1, work=10**5)
    density = Density(lambda u: -u.square().sum(-1) / 0.08, 1, work=10**5, simplify=lambda _: surrogate)
    chains = chains_of(density, ess=400)
    assert chains.sampler == "importance" and chains.coordinates.numel() < 4000


def test_the_collapsed_estimate_is_the_marginal_on_average():
    density, place = funnel(), 640
    collapsed = Collapsed(chains_of(density, ess=200).proposal, 8)
    values = collapsed(density, GRID[place].expand(4000, 1), seeded()).values
    expected = float(by_quadrature()[0][place]) + np.log(0.2 * (2 * np.pi) ** 0.5)
    assert float(values.logsumexp(0)) - np.log(4000) == pytest.approx(expected, abs=0.08)


def test_weights_with_a_heavy_tail_are_left_to_chains(monkeypatch):
    """They are Pareto with a shape of 1, and still have an ample ESS once truncated."""
    density, generator = Density(lambda u: -u.square().sum(-1) / 2, 1), seeded()
    pool = Pool(density, Whole(), prior_mixture(1, CPU), True, generator)
    pool.extend()
    monkeypatch.setattr(Pool, "forget_outlier", lambda _: None)
    places = torch.linspace(0, 1, 400_002, dtype=torch.float64)[1:-1][
        torch.randperm(400_000, generator=generator)
    ]
    monkeypatch.setattr(
        Pool, "draws", Weighted(torch.randn(400_000, 1, 1, generator=generator).double(), -places.log())
    )
    stages = by_importance(Task(density, lambda u: u.movedim(-1, 0), 100, 4000, generator), pool)
    assert all(each.convergence is None for each in stages)


@given(st.floats(0.2, 0.9))
def test_the_shape_of_pareto_weights_is_found(shape):
    quantiles = torch.linspace(0, 1, 4002, dtype=torch.float64)[1:-1]
    log_weights = torch.cat([-shape * quantiles.log(), torch.full((500,), -torch.inf)])
    assert pareto_shape(log_weights) == pytest.approx(shape, abs=0.08)


def test_truncation_caps_only_a_weight_that_stands_out():
    weights = torch.cat([torch.ones(99), torch.tensor([901.0])]).double()
    assert truncated(weights.log()).exp().tolist() == pytest.approx([1] * 99 + [11])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_narrow_modes_of_the_constants_keep_their_shares_when_the_outputs_are_integrated_out(seed):
    """The likelihood is even in the constant, so the prior alone sets the shares."""
    x, random = np.linspace(0.1, 1, 12), np.random.default_rng(seed)

    def simulator(x, a):
        return {"y": a**2 * x, "z": torch.cos(3 * a * x)}

    rows = {
        name: each.numpy() + random.normal(0, 0.02, 12)
        for name, each in simulator(torch.tensor(x), 1.0).items()
    }
    problem = dt.Problem(
        controls=["x"],
        calibration={"a": torch.distributions.Normal(0.8, 1.0)},
        outputs=["y", "z"],
        simulator=simulator,
        measurements={"x": x} | rows,
    )
    share = float((dt.calibrate(problem, seed=seed).draws["a"] < 0).mean())
    assert share == pytest.approx(1 / (1 + np.exp(1.6)), abs=0.07)


def test_the_copies_of_a_point_differ_in_what_was_integrated_out():
    chains = chains_of(funnel(), ess=400)
    draws = chains.coordinates.flatten(0, 1)
    assert chains.sampler == "importance"
    assert len(draws.unique(dim=0)) > 1.2 * len(draws[:, 0].unique())
