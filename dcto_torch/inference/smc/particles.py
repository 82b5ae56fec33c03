"""A few posterior draws that follow the measurements: reweight, resample, move (Chopin 2002)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.randomness import normal
from dcto_torch.inference.adaptation.mixtures import geometry_of_modes
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.population import settle
from dcto_torch.inference.search.modes import find_modes
from dcto_torch.inference.weights import resample, tempered

# The particles only rank experiments, for which a mean to a tenth of an sd is enough.
SIZE = 96
# A population with a smaller effective sample size no longer knows where the posterior lies.
_LEAST_ESS = 8


@dataclass(frozen=True)
class Particles:
    """`particles x parameters` coordinates, and their log density given the first `rows` measurements."""

    positions: Tensor
    log_density: Tensor
    rows: int


def updated_particles(
    earlier: Particles | None, density: Density, rows: int, generator: torch.Generator
) -> Particles:
    """Draws of `density`, the posterior given `rows` measurements, starting from `earlier` ones."""
    if earlier is None or earlier.positions.shape[-1] != density.dimensions:
        # Every prior is a standard normal in these coordinates, or close to one.
        positions = normal((SIZE, density.dimensions), generator)
        earlier = Particles(positions, positions.square().sum(-1) / -2, -1)
    if earlier.rows == rows or density.dimensions == 0:
        return earlier
    log_weights = (density(earlier.positions) - earlier.log_density).nan_to_num(
        -math.inf, -math.inf, -math.inf
    )
    weights = log_weights.softmax(0)
    if 1 / weights.square().sum() >= _LEAST_ESS:
        start = earlier.positions[resample(weights, SIZE, generator)]
    else:
        start = _cold_start(density, generator)
    state = settle(TargetDensity(density, density), start, generator)
    return Particles(state.position, state.log_density, rows)


def _cold_start(density: Density, generator: torch.Generator) -> Tensor:
    """Finds the modes afresh, and draws around them by importance."""
    proposal = geometry_of_modes(find_modes(density, 16, generator).modes).proposal
    positions = proposal.sample((4 * SIZE,), generator)
    weights = tempered(density(positions) - proposal.log_prob(positions), SIZE / 4)
    return positions[resample(weights, SIZE, generator)]
