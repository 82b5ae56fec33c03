"""Separate modes, thin ridges and integrals, on densities whose answers are known."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from dcto_torch.inference.adaptation.triangular_map import CurvedMixture, TriangularMap
from dcto_torch.inference.density import Density
from dcto_torch.inference.evidence import log_integral
from dcto_torch.inference.kernels.metropolis import walk
from dcto_torch.inference.kernels.movers import LocalMoves
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.smc.tempering import temper
from tests.cases import chains_of, mixture

EYE = torch.eye(2, dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize(
    ("sampler", "modes", "dimensions"), [("auto", 2, 10), ("auto", 8, 2), ("auto", 8, 10), ("smc", 4, 5)]
)
def test_narrow_modes_come_back_in_their_shares(sampler, modes, dimensions):
    density, centres, shares = mixture(modes, dimensions, seed=0)
    chains = chains_of(density, sampler)
    nearest = torch.cdist(chains.coordinates.flatten(0, 1), centres).argmin(1)
    assert_close(nearest.bincount(minlength=modes).double() / len(nearest), shares, atol=0.05, rtol=0)
    assert chains.caveat is None and chains.convergence.shortfall(1000) <= 1


@pytest.mark.parametrize("dimensions", [2, 6])
def test_a_narrow_mode_is_found_beside_a_wider_one_whose_basin_is_nearly_everything(dimensions):
    centres, sds = (
        torch.tensor([[0.0], [1.0]]).double() * torch.ones(dimensions),
        torch.tensor([0.08, 0.02]).double(),
    )

    def log_density(u):
        return (
            -dimensions * sds.log() - (u.unsqueeze(-2) - centres).square().sum(-1) / sds**2 / 2
        ).logsumexp(-1)

    chains = chains_of(Density(log_density, dimensions))
    assert (chains.coordinates[..., 0] > 0.5).double().mean() == pytest.approx(
        0.5, abs=0.07
    ) and chains.caveat is None


@pytest.mark.slow
def test_modes_too_many_to_count_are_unconfirmed():
    def egg_box(u):
        return (40 * torch.cos(25 * u) - u.square() / 2).sum(-1)

    chains = chains_of(Density(egg_box, 3), ess=100, most=100)
    assert chains.caveat == "unconfirmed"


def test_one_population_alone_reaches_a_narrow_posterior():
    density = Density(lambda u: -((u - 1.5) / 1e-3).square().sum(-1) / 2, 3)
    *_, last = temper(density, None, 400, LocalMoves(density), seeded(), "")
    standard = (last.positions - 1.5) / 1e-3
    assert last.is_last and standard.mean(0).abs().max() < 0.3
    assert_close(standard.std(0), torch.ones(3).double(), atol=0.2, rtol=0)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 5))
def test_a_triangular_map_thins_a_curved_ridge_keeps_volume_and_can_be_undone(seed, dimensions):
    points = torch.randn(500, dimensions, dtype=torch.float64, generator=seeded(seed))
    points[:, 1:] = 0.01 * points[:, 1:] + 0.2 * points[:, :1].square()
    straightening = TriangularMap.fitted(points)
    straight, far = straightening.inverse(points), 3 * points[:20].flip(1)
    assert straight.T.cov().logdet() < points.T.cov().logdet() - 2
    assert_close(straightening.forward(straightening.inverse(far)), far)
    jacobian = torch.autograd.functional.jacobian(lambda u: straightening.inverse(u[None])[0], points[0])
    assert float(jacobian.det().abs()) == pytest.approx(1)


def test_a_walk_keeps_the_density_whatever_the_shapes_that_guide_it():
    density = Density(lambda u: -u.square().sum(-1) / 2, 2)
    shapes = Mixture.of(EYE - 0.5, torch.stack([0.05 * EYE, 4 * EYE]), torch.ones(2).double())
    target, generator = TargetDensity(density, density), seeded()
    state = start = target.state(torch.randn(6000, 2, dtype=torch.float64, generator=seeded(1)))
    for _ in range(30):
        state, _ = walk(target, state, shapes, 1.0, generator)
    assert (state.position != start.position).any(-1).double().mean() > 0.99
    assert min(stats.kstest(column, "norm").pvalue for column in state.position.T) > 0.001


def test_the_integral_is_right_under_a_proposal_that_is_off_centre_and_too_narrow():
    density = Density(lambda u: 7 - u.square().sum(-1) / 2, 2)
    proposal = CurvedMixture(Mixture.of(0.5 * EYE[:1], 0.4 * EYE[None], torch.ones(1).double()))
    draws = torch.randn(2000, 2, dtype=torch.float64, generator=seeded(1))
    value, error = log_integral(density, draws, 2000, proposal, seeded())
    assert error < 0.03 and value == pytest.approx(7 + math.log(2 * math.pi), abs=4 * error)
