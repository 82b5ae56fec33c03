"""Leaps of the top, on a funnel that can be drawn from exactly, and the turns of a transport."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import dcto_torch as dt
from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.frame import Frame, identities
from dcto_torch.inference.groups.leaps import Leaps
from dcto_torch.inference.groups.search import searched
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.models.posterior import calibration_density
from tests.cases import compiled_of

FACTOR = torch.tensor([[2.0, 0.0], [1.0, 0.5]], dtype=torch.float64)


def standard(flat):
    """A funnel in the plain top, and one residual that leans on it."""
    size, value = (flat[:, :2] @ FACTOR.T).T
    return torch.stack([size, value / (size / 2).exp(), flat[:, 2] - size / 2], -1)


def funnel(count, random):
    size, value, residual = torch.randn(3, count, dtype=torch.float64, generator=random)
    tops = torch.stack([size, value * (size / 2).exp()], -1)
    density = Density(lambda flat: -(standard(flat).square().sum(-1) + standard(flat)[:, 0]) / 2, 3, work=1)
    frame = SimpleNamespace(
        hierarchy=SimpleNamespace(sizes=(2, 1, 1, 0)),
        factors=SimpleNamespace(top=FACTOR),
        target=TargetDensity(density, density),
    )
    return frame, tops, torch.cat([tops @ FACTOR.inverse().T, (residual + size / 2)[:, None]], -1)


@pytest.mark.parametrize(("shift", "repay"), [(1.0, True), (30.0, False)])
def test_leaps_keep_the_density_whatever_they_propose_and_stop_if_they_do_not_land(shift, repay):
    random = torch.Generator().manual_seed(0)
    frame, tops, start = funnel(4000, random)
    leaps, state = Leaps.like(tops[:500] * 0.7 + shift, random), frame.target.state(start)
    for _ in range(8):
        state = leaps.taken(frame, state)
    assert leaps.repay == repay
    assert (state.position[:, 0] != start[:, 0]).double().mean() > 0.8 * repay
    torch.testing.assert_close(state.log_density, frame.target.density(state.position))
    assert all(stats.kstest(each, "norm").pvalue > 0.001 for each in standard(state.position).T)


@pytest.mark.parametrize(("ends", "turns"), [((-0.5, 2.5), 0), ((0.3, 3.0), 1)])
def test_a_transport_takes_turns_only_where_a_bias_makes_up_for_a_curved_constant(ends, turns):
    # Groups are normal in the logarithm of a positive constant, so only that model is curved.
    random, batch = np.random.default_rng(0), np.repeat(np.arange(6), 4)
    x = np.tile(np.linspace(0.2, 1, 4), 6)
    problem = dt.Problem(
        controls={"x": (0, 1)},
        calibration={"a": dt.PerGroup(ends, 0.1)},
        outputs="y",
        simulator=lambda x, a: a * x,
        measurements={"batch": batch, "x": x, "y": random.normal(random.normal(1, 0.1, 6)[batch] * x, 0.01)},
        group="batch",
        noise_sd=0.01,
        discrepancy=dt.Discrepancy(sd=0.5, lengthscale=1.0, relative=0, drift=0, group=0),
    )
    hierarchy = calibration_density(compiled_of(problem)).hierarchy
    generator = torch.Generator().manual_seed(0)
    found, best = searched(hierarchy, hierarchy.start(generator)[0], 2_300)
    frame = Frame(hierarchy, found.transport, identities(found.factors.top, hierarchy.sizes), 2_300)
    plain = found.plain(best)
    tops = plain.top + torch.randn(200, hierarchy.sizes[0], dtype=torch.float64, generator=generator) / 2
    assert Leaps.like(tops, generator).suited(frame, plain).transport.turns == turns
