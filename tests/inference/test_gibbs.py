"""The sampler of partitions, against quadrature."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dcto_torch.inference.adaptation.block_proposal import BlockProposal
from dcto_torch.inference.density import Density
from dcto_torch.inference.evidence import log_integral
from dcto_torch.inference.kernels.metropolis import crank_nicolson
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.partition import Partition
from tests.cases import chains_of

GRID = torch.linspace(-6, 6, 1201, dtype=torch.float64)
SEEN = torch.tensor([0.2, 0.5, 0.3, 1.6, 0.4, 0.35], dtype=torch.float64)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def misfits(mean, log_sds, seen=SEEN):
    sds = 0.3 * log_sds.exp()
    return -((seen - mean) / sds).square() / 2 - sds.log() - log_sds.square() / 2


def funnel(mean_of=lambda shared: shared):
    """Each block has an sd of its own about the shared coordinate.

    The last has a second coordinate, tied to that.
    """

    def terms(u):
        each = misfits(mean_of(u[..., :1]), u[..., 1:-1]) - u[..., :1].square() / 2 / len(SEEN)
        return each - torch.nn.functional.pad(
            (u[..., -1:] - u[..., -2:-1]).square() / 0.08, (len(SEEN) - 1, 0)
        )

    partition = Partition.of([-1, *range(len(SEEN)), len(SEEN) - 1], len(SEEN), terms, SEEN)
    return Density(lambda u: terms(u).sum(-1), len(SEEN) + 2, partition=partition)


def by_quadrature(mean_of=lambda shared: shared):
    """The log of the shared coordinate's density on the grid, and that of each block's given the shared
    coordinate.
    """
    each = misfits(mean_of(GRID)[:, None, None], GRID[:, None]) + np.log(0.01)
    return each.logsumexp(1).sum(-1) - GRID.square() / 2, each.log_softmax(1)


def distance(draws, weights):
    return stats.kstest(draws.flatten(), lambda x: np.interp(x, GRID + 0.005, weights.cumsum(0))).statistic


@pytest.mark.slow
def test_a_funnel_has_its_marginals_and_its_integral(either_way):
    chains = chains_of(density := funnel(), ess=1000)
    assert chains.sampler == {"chains": "gibbs"}.get(either_way, either_way)
    assert isinstance(chains.proposal, BlockProposal) and chains.convergence.shortfall(1000) <= 1
    shared, blocks = by_quadrature()
    draws, weights = chains.coordinates, shared.softmax(0)
    # The 0.1% point for 1,000 independent draws.
    assert distance(draws[..., 0], weights) < 0.062
    for k in range(len(SEEN)):
        assert distance(draws[..., 1 + k], weights @ blocks[..., k].exp()) < 0.062
    assert stats.kstest((draws[..., -1] - draws[..., -2]).flatten() / 0.2, "norm").statistic < 0.062
    value, _ = log_integral(density, draws.flatten(0, 1), 1000, chains.proposal, seeded())
    assert value == pytest.approx(
        float(shared.logsumexp(0)) + np.log(0.01 * 0.2 * (2 * np.pi) ** 0.5), abs=0.08
    )


@pytest.mark.slow
def test_two_modes_of_the_shared_coordinate_get_their_shares(either_way):
    def mean_of(shared):
        return 3 * ((shared - 0.3).square() - 1)

    chains = chains_of(funnel(mean_of), ess=500)
    share = by_quadrature(mean_of)[0].softmax(0)[GRID > 0.3].sum()
    assert chains.convergence.shortfall(500) <= 1
    assert float((chains.coordinates[..., 0] > 0.3).double().mean()) == pytest.approx(float(share), abs=0.07)


@pytest.mark.slow
def test_shared_coordinates_that_jumps_cannot_follow_are_left_to_gradients():
    def terms(u):
        ring = (u[..., :2].norm(dim=-1, keepdim=True) - 1) / 0.003
        return -u[..., 2:].square() / 2 - ring.square() / 4

    density = Density(lambda u: terms(u).sum(-1), 4, partition=Partition.of([-1, -1, 0, 1], 2, terms, SEEN))
    chains = chains_of(density, ess=100, most=60)
    assert not isinstance(chains.proposal, BlockProposal)


def test_a_partition_needs_no_shared_coordinate():
    def terms(u):
        return misfits(0.0, u)

    chains = chains_of(
        Density(lambda u: terms(u).sum(-1), 6, partition=Partition.of(range(6), 6, terms, SEEN))
    )
    assert isinstance(chains.proposal, BlockProposal)
    assert distance(chains.coordinates[..., 3], misfits(0.0, GRID, SEEN[3]).softmax(0)) < 0.062


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_a_mixture_for_each_block_draws_from_its_own_density_and_its_local_move_keeps_that(seed):
    generator = seeded(seed)
    centres, roots = (torch.randn(2, 3, *shape, generator=generator).double() for shape in ([2], [2, 2]))
    covariances, real = roots @ roots.mT / 4 + 0.1 * torch.eye(2), torch.tensor([[1.0, 1], [1, 0]]).double()
    mixture = Mixture.of(centres / 2, covariances, torch.tensor([[1.0, 2, 3]] * 2).double(), 10, real)
    points = moved = mixture.sample((4000,), generator)
    for _ in range(10):
        moved = crank_nicolson(mixture, moved, generator)
    line = torch.zeros(len(GRID), 2, 2).double().index_fill(-1, torch.tensor(0), 1) * GRID[:, None, None]
    weights = 0.01 * mixture.log_prob(line)[:, 1].exp()
    assert float(weights.sum()) == pytest.approx(1, abs=0.01) and not moved[:, 1, 1].any()
    assert max(distance(each[:, 1, 0], weights) for each in (points, moved)) < 0.04
    heights = [mixture.log_prob(each)[:, 0] for each in (mixture.sample((4000,), generator), moved)]
    assert stats.ks_2samp(*heights).statistic < 0.055 and (moved != points)[:, 0].all()
