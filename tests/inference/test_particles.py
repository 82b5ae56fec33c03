import math

import pytest
import torch

from dcto_torch.inference.density import Density
from dcto_torch.inference.smc.particles import updated_particles


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def measured(values, sd, dimensions):
    """A standard normal prior, with each coordinate measured as each of `values`."""

    def log_density(u):
        return -(u.square() + sum((u - value).square() for value in values) / sd**2).sum(-1) / 2

    return Density(log_density, dimensions)


@pytest.mark.parametrize("dimensions", [1, 12])
def test_the_particles_track_a_known_posterior_without_starting_again(dimensions, monkeypatch):
    monkeypatch.setattr("dcto_torch.inference.smc.particles._cold_start", None)
    pooled = []
    for seed in range(4):
        particles, generator = None, seeded(seed)
        for rows in range(21):
            particles = updated_particles(particles, measured([1.0] * rows, 3.0, dimensions), rows, generator)
        pooled.append(particles.positions)
    precision = 1 + 20 / 9
    standard = (torch.cat(pooled) - (precision - 1) / precision) * math.sqrt(precision)
    assert abs(standard.mean()) < 0.2 and standard.std() == pytest.approx(1, abs=0.15)


def test_a_surprising_measurement_does_not_strand_the_particles():
    generator = seeded(0)
    earlier = updated_particles(None, measured([-1.0], 0.01, 3), 1, generator)
    later = updated_particles(earlier, measured([-1.0, 3.0], 0.01, 3), 2, generator)
    standard = (later.positions - 1.0) / (0.01 / math.sqrt(2))
    assert abs(standard.mean()) < 0.3 and standard.std() == pytest.approx(1, abs=0.2)


def test_both_of_two_narrow_modes_are_kept():
    density = Density(lambda u: -(u.square() + ((u.abs() - 1) / 0.01).square()).sum(-1) / 2, 1)
    assert 0.3 < (updated_particles(None, density, 1, seeded(0)).positions > 0).double().mean() < 0.7
