"""A few posterior draws that follow the measurements: reweight, resample, move (Chopin 2002)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.inference.density import Density
from dcto_torch.inference.modes import Modes, find_modes
from dcto_torch.inference.proposal import Geometry, fit_geometry, geometry_of_modes, tempered
from dcto_torch.inference.transitions import State, TargetDensity, hamiltonian_step, jump, make_offers

SIZE = 96
# A population with a smaller effective sample size no longer knows where the posterior lies.
_LEAST_ESS = 8
# The share of particles that may still sit where they started.
_MEMORY = 0.3
_MOST_ROUNDS = 20
_TRIES = 3
_GOOD_JUMP_RATE = 0.4


@dataclass(frozen=True)
class Population:
    """`particles x parameters` coordinates, and their log density given the first `rows` measurements."""

    positions: Tensor
    log_density: Tensor
    rows: int


def follow(earlier: Population | None, density: Density, rows: int, generator: torch.Generator) -> Population:
    """Draws of `density`, the posterior given `rows` measurements, starting from `earlier` ones."""
    if earlier is None or earlier.positions.shape[-1] != density.dimensions:
        # Every prior is a standard normal in these coordinates, or close to one.
        positions = normal((SIZE, density.dimensions), generator)
        earlier = Population(positions, positions.square().sum(-1) / -2, -1)
    if earlier.rows == rows or density.dimensions == 0:
        return earlier
    log_weights = (density(earlier.positions) - earlier.log_density).nan_to_num(
        -math.inf, -math.inf, -math.inf
    )
    weights = log_weights.softmax(0)
    if 1 / weights.square().sum() >= _LEAST_ESS:
        start = earlier.positions[_systematic(weights, SIZE, generator)]
    else:
        start = _cold_start(density, generator)
    state = settle(TargetDensity(density, density), start, generator)
    return Population(state.position, state.log_density, rows)


def settle(target: TargetDensity, start: Tensor, generator: torch.Generator) -> State:
    """Move the particles until most have left their start, and their log densities have stopped rising."""
    state, memory = target.state(start), 1.0
    step_size = 0.7 / start.shape[-1] ** 0.25
    for _ in range(_MOST_ROUNDS):
        before, geometry = state.log_density, _geometry(state, generator)
        (offer,) = make_offers(target, geometry.proposal, (_TRIES, 1, len(start)), generator)
        state, jumped = jump(state, offer, geometry.proposal)
        jump_rate = float(jumped.double().mean())
        memory *= 1 - jump_rate
        if jump_rate < _GOOD_JUMP_RATE:
            steps = min(math.ceil(1.2 / step_size), 6)
            state, accepted = hamiltonian_step(target, state, geometry.factor, step_size, steps, generator)
            acceptance = float(accepted.mean())
            # A trajectory of length t leaves a correlation of about cos t.
            memory *= 1 - acceptance * (1 - math.cos(min(step_size * steps, math.pi / 2)))
            step_size *= math.exp(1.3 * (acceptance - 0.75))
        risen, fallen = int((state.log_density > before).sum()), int((state.log_density < before).sum())
        if memory < _MEMORY and risen - fallen <= 2 * math.sqrt(risen + fallen):
            break
    return state


def _systematic(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices in proportion to the weights, with less noise than independent picks have."""
    marks = (torch.arange(count, device=weights.device) + uniform((1,), generator)) / count
    totals = weights.cumsum(0)
    return torch.searchsorted(totals / totals[-1], marks).clamp(max=len(weights) - 1)


def _cold_start(density: Density, generator: torch.Generator) -> Tensor:
    """Find the modes afresh, and draw around them by importance."""
    proposal = geometry_of_modes(find_modes(density, 16, generator)).proposal
    positions = proposal.sample((4 * SIZE,), generator)
    weights = tempered(density(positions) - proposal.log_prob(positions), SIZE / 4)
    return positions[_systematic(weights, SIZE, generator)]


def _geometry(state: State, generator: torch.Generator) -> Geometry:
    positions = state.position
    spread = positions.T.cov().reshape(positions.shape[-1], -1)
    # Resampling leaves copies, which may span fewer directions than there are parameters.
    spread = spread + torch.diag(0.1 * spread.diagonal() + 1e-12)
    whole = Modes(positions.mean(0, keepdim=True), spread.unsqueeze(0), positions.new_ones(1))
    return fit_geometry(positions, state.log_density.isfinite().to(positions) + 1e-3, whole, generator)
