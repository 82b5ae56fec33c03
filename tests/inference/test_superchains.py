"""The many short chains of a GPU, run on the CPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from arviz_stats.base import array_stats
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp import sizing
from dcto_torch.inference.convergence import diagnose
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.hamiltonian import hamiltonian_step
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.superchains import Superchains
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of
from tests.cases import chains_of, small
from tests.second_device import FAR, second_device


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(sizing, "_CPU", replace(sizing._ACCELERATOR, wider=1))


def autoregressive(memory, length, chains, seed=0):
    """Chains of a standard normal, whose superchains start far apart."""
    generator = torch.Generator().manual_seed(seed)
    draws = [chains.started(3 * torch.randn(chains.count, generator=generator, dtype=torch.float64))]
    for _ in range(length):
        shocks = torch.randn(len(draws[0]), generator=generator, dtype=torch.float64)
        draws.append(memory * draws[-1] + (1 - memory**2) ** 0.5 * shocks)
    return torch.stack(draws[1:], 1)


@pytest.mark.parametrize(("memory", "has_forgotten"), [(0.3, True), (0.9, False)])
def test_the_r_hat_of_folded_draws_is_the_nested_one(memory, has_forgotten):
    chains = Superchains(16, 64)
    draws = autoregressive(memory, 16, chains)
    ours = diagnose(chains.folded(draws, 400).numpy()[None]).r_hat[0]
    ids = np.arange(16).repeat(64)
    theirs = array_stats.rhat_nested(draws[:, 8:].numpy(), ids, method="identity", chain_axis=0, draw_axis=1)
    assert ours - 1 == pytest.approx(theirs - 1, rel=0.2, abs=0.002)
    assert (ours < 1.01) == has_forgotten


def test_the_ess_of_folded_draws_gives_the_error_of_their_mean():
    chains = Superchains(8, 32)
    folded = torch.stack([chains.folded(autoregressive(0.6, 32, chains, seed), 400) for seed in range(150)])
    assert diagnose(folded.numpy()).ess.mean() == pytest.approx(
        1 / float(folded.mean((1, 2)).var()), rel=0.35
    )


def test_long_chains_are_thinned_to_their_later_half():
    folded = Superchains(8, 32).folded(torch.arange(1000.0).expand(256, -1), 400)
    assert folded.shape[0] == 8 and 8 * 32 <= folded.shape[1] <= 16 * 32
    assert folded.min() >= 500 and folded.max() == 999


@pytest.mark.usefixtures("as_on_a_gpu", "by_chains")
@pytest.mark.parametrize("sampler", ["auto", "hmc", "smc"])
def test_many_short_chains_find_the_moments_of_a_skewed_density(sampler):
    """The logarithms of gamma variables, mixed."""
    shapes, mixing = (
        torch.tensor([2.0, 5.0, 9.0]).double(),
        torch.tensor([[3.0, 0, 0], [2, 2, 0], [0, 1, 4]]).double(),
    )
    density = Density(lambda u: (shapes * (u @ mixing) - (u @ mixing).exp()).sum(-1), 3)
    chains = chains_of(density, sampler, 400)
    logs = chains.coordinates.flatten(0, 1) @ mixing
    assert chains.coordinates.shape[0] == 8 and chains.coordinates.shape[1] % 32 == 0
    assert chains.convergence.shortfall(400) <= 1
    assert_close(logs.mean(0), shapes.digamma(), rtol=0, atol=0.1)
    assert_close(logs.var(0), shapes.polygamma(1), rtol=0.25, atol=0)


@pytest.mark.slow
def test_sweeps_of_many_short_chains_give_the_posterior_of_a_few_long_ones(request):
    problem = small(discrepancy=dt.Discrepancy(shrink=False))
    few = dt.calibrate(problem, seed=0).summary().loc[["a", "b"]]
    request.getfixturevalue("as_on_a_gpu"), request.getfixturevalue("by_chains")
    fit = dt.calibrate(problem, seed=0)
    many = fit.summary().loc[["a", "b"]]
    assert fit.sampler == "gibbs" and "not-converged" not in [each.code for each in fit.verdict()]
    assert ((many["mean"] - few["mean"]).abs() < 0.25 * few["sd"]).all()
    assert many["sd"].tolist() == pytest.approx(few["sd"].tolist(), rel=0.25)


def test_a_trajectory_never_waits_for_the_host():
    spec = specification_of(small())
    with second_device() as counts:
        density = calibration_density(compile_problem(spec, simulator_model_for(spec, FAR), FAR))
        target, generator = TargetDensity(density, density), torch.Generator(FAR)
        start = torch.zeros(6, density.dimensions, dtype=torch.float64, device=FAR)
        state, _ = hamiltonian_step(target, target.state(start), None, 0.05, 1, generator)
        counts.clear()
        hamiltonian_step(target, state, None, 0.05, 3, generator)
    assert counts["operations"] > 300 and counts["waits"] == 0
