"""Which runs are expected to fail."""

import pytest
import torch

from dcto_torch.gp.choosing import Failures


def uniform(seed, *shape):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("side", [0, 1])
def test_an_edge_is_kept_in_sight_when_a_crowd_elsewhere_fails_for_another_reason(side):
    crowd = 0.3 + 0.02 * uniform(1, 60, 3)
    crowd[:, 0] = torch.arange(60) % 6 / 6
    tried = torch.cat([uniform(0, 30, 3), crowd])
    worked = (tried[:, 2] < 0.6) & (tried[:, 0] != 0.5)
    points = torch.tensor([[0.2, 0.9, 0.95], [0.2, 0.3, 0.3]]).double()
    beyond, within = Failures((tried - side).abs(), worked).chance_of_success((points - side).abs())
    assert beyond < 0.1 and within > 0.7


def test_failures_at_random_bar_no_region():
    for seed in range(20):
        failures = Failures(uniform(seed, 40, 4), uniform(100 + seed, 40) > 0.4)
        assert (failures.chance_of_success(1.4 * uniform(0, 200, 4) - 0.2) > 0).double().mean() > 0.97
