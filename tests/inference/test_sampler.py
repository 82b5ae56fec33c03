import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from dcto_torch.inference.convergence import diagnose
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.batched import BatchedHMC, Tuning
from dcto_torch.inference.kernels.hamiltonian import leapfrog
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Geometry, Mixture
from dcto_torch.inference.search.bfgs import bfgs
from dcto_torch.inference.search.modes import find_modes
from tests.cases import chains_of

EYE = torch.eye(2, dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def gaussian(centre=0.0, sd=1.0):
    return Density(lambda u: -((u - centre) / sd).square().sum(-1) / 2, 2)


def sampled(density, ess=1000, seed=0, most=4000):
    chains = chains_of(density, "auto", ess, most, seed)
    return chains.coordinates.flatten(0, 1), chains.convergence


@given(st.integers(0, 1000), st.integers(1, 12))
def test_a_trajectory_run_backwards_returns_to_its_start(seed, steps):
    density = Density(lambda u: -u.square().sum(-1) / 2 - (u[..., 0] * u[..., 1]).square(), 2)
    target, factor = (
        TargetDensity(density, density),
        torch.tensor([[1.0, 0], [0.5, 0.7]], dtype=torch.float64),
    )
    position, momentum = torch.randn(2, 3, 2, dtype=torch.float64, generator=seeded(seed))
    size = torch.full((3, 1), 0.05, dtype=torch.float64)
    (*_, end), momentum_there = leapfrog(
        target, target.state(position, *density.with_gradient(position)), momentum, factor, size, steps
    )
    (*_, back), momentum_back = leapfrog(target, target.state(*end), -momentum_there, factor, size, steps)
    assert_close((back.position, -momentum_back), (position, momentum))


def test_a_trajectory_follows_the_harmonic_oscillator():
    density = gaussian()
    target = TargetDensity(density, density)
    start = target.state(EYE, *density.with_gradient(EYE))
    (*_, end), momentum = leapfrog(
        target, start, EYE.flip(0), EYE, torch.full((2, 1), 0.01, dtype=torch.float64), 100
    )
    assert_close(end.position, math.cos(1) * EYE + math.sin(1) * EYE.flip(0), atol=1e-4, rtol=0)
    assert_close(
        momentum.square().sum(-1) / 2 - end.value, torch.ones(2, dtype=torch.float64), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize(("tries", "period"), [(0, 1), (3, 10**6), (2, 2)], ids=["HMC", "jumps", "both"])
@pytest.mark.parametrize("steered", [False, True])
def test_each_move_keeps_the_density_whatever_its_guide_and_proposal(tries, period, steered):
    density = gaussian()
    proposal = Mixture.of(
        torch.tensor([[0.7, -0.5]], dtype=torch.float64), 1.5 * EYE[None], torch.ones(1).double()
    )
    start = torch.randn(4000, 2, dtype=torch.float64, generator=seeded(1))
    target = TargetDensity(density, gaussian(0.4, 1.3) if steered else density)
    kernel = BatchedHMC(
        target, start, Tuning(Geometry(proposal, EYE), 0.8, tries, period, careful=steered), seeded()
    )
    end = kernel.run(25)[:, -1]
    assert (end != start).any(-1).double().mean() > 0.99
    assert abs(np.corrcoef(end[:, 0], start[:, 0])[0, 1]) < 0.1
    assert min(stats.kstest(column, "norm").pvalue for column in end.T) > 0.001


@pytest.mark.parametrize("seed", range(3))
def test_separate_modes_of_different_widths_get_their_shares(seed):
    def two_modes(u):
        narrow = torch.distributions.Normal(-1.0, 0.01).log_prob(u).sum(-1) + math.log(0.25)
        return torch.logaddexp(
            narrow, torch.distributions.Normal(1.0, 0.04).log_prob(u).sum(-1) + math.log(0.75)
        )

    draws, convergence = sampled(Density(two_modes, 2), seed=seed)
    assert convergence.shortfall(1000) <= 1
    assert float((draws[:, 0] < 0).double().mean()) == pytest.approx(0.25, abs=0.05)


def test_a_narrow_correlated_posterior_in_thirty_dimensions_converges():
    axes = torch.linalg.qr(torch.randn(30, 30, dtype=torch.float64, generator=seeded())).Q
    sds = torch.logspace(-3, 0, 30, dtype=torch.float64)
    draws, convergence = sampled(Density(lambda u: -((u - 0.3) @ axes / sds).square().sum(-1) / 2, 30), 400)
    assert convergence.shortfall(400) <= 1
    assert_close(((draws - 0.3) @ axes).square().mean(0).sqrt(), sds, rtol=0.15, atol=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("width", [0.1, 0.02])
def test_a_curved_ridge_has_its_exact_moments(width, seed):
    ridge = Density(lambda u: -(u[..., 0] ** 2 + ((u[..., 1] - u[..., 0] ** 2 / 2) / width) ** 2) / 2, 2)
    draws, _ = sampled(ridge, seed=seed)
    assert float(draws[:, 0].std()) == pytest.approx(1, abs=0.08)
    assert float(draws[:, 1].mean()) == pytest.approx(0.5, abs=0.08)


def test_the_cap_stops_a_run_that_has_not_converged():
    draws, convergence = sampled(gaussian(), ess=700, most=20)
    assert len(draws) == 4 * 20
    assert convergence.shortfall(700) > 1


def test_the_climb_and_the_curvature_recover_a_gaussian():
    sd = torch.tensor([0.01, 0.5], dtype=torch.float64)
    ends, _ = bfgs(gaussian(0.3, sd), 2 * EYE, 1e-10, 100)
    assert_close(ends, torch.full_like(ends, 0.3), atol=1e-4, rtol=0)
    assert_close(find_modes(gaussian(0.3, sd), 8, seeded()).modes.covariances, torch.diag(sd**2)[None])


def test_diagnostics_do_not_depend_on_units_and_see_a_stuck_chain():
    draws = np.random.default_rng(0).normal(size=(1, 4, 200))
    plain, tiny = diagnose(draws), diagnose(1e-20 * draws)
    assert tiny.ess == pytest.approx(plain.ess)
    assert plain.shortfall(400) <= 1
    draws[0, 0] += 1
    assert diagnose(draws).r_hat[0] > 1.05
