"""The two moves of the sampler, each a function from state to state that leaves the density invariant."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.models.randomness import choose, normal, uniform


@dataclass(frozen=True)
class State:
    """`position` is `chains x parameters`. `gradient` is None when a jump has made it stale."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor | None = None


def leapfrog(
    density: Density, state: State, momentum: Tensor, factor: Tensor, step_size: Tensor, steps: int
) -> tuple[State, Tensor]:
    """Follow Hamilton's equations in the coordinates that `factor` whitens."""
    position, value, gradient = state.position, state.log_density, state.gradient
    if gradient is None:
        _, gradient = density.with_gradient(position)
    for _ in range(steps):
        momentum = torch.addcmul(momentum, step_size, gradient @ factor, value=0.5)
        position = torch.addcmul(position, step_size, momentum @ factor.T)
        # A runaway chain is held where every prior can still be evaluated; its energy then rejects it.
        position = position.nan_to_num(0.0).clamp(-1e9, 1e9)
        value, gradient = density.with_gradient(position)
        momentum = torch.addcmul(momentum, step_size, gradient @ factor, value=0.5)
    return State(position, value, gradient), momentum


def hamiltonian_step(
    density: Density, state: State, factor: Tensor, step_size: float, steps: int, generator: torch.Generator
) -> tuple[State, Tensor]:
    """One HMC trajectory for each chain, accepted or rejected alone. Also returns the acceptance probabilities."""
    if state.gradient is None:
        state = State(state.position, *density.with_gradient(state.position))
    assert state.gradient is not None
    momentum = normal(state.position.shape, generator)
    # Each chain draws its own step size. That varies the path length, and a small one frees a chain from a funnel.
    sizes = step_size * (0.15 + 1.2 * uniform((len(momentum), 1), generator).pow(0.6))
    end, end_momentum = leapfrog(density, state, momentum, factor, sizes, steps)
    assert end.gradient is not None
    change = end.log_density - state.log_density + (momentum.square() - end_momentum.square()).sum(-1) / 2
    probability = change.nan_to_num(-math.inf).clamp(max=0).exp()
    accepted = uniform(probability.shape, generator) < probability
    moved = State(
        end.position.where(accepted.unsqueeze(-1), state.position),
        end.log_density.where(accepted, state.log_density),
        end.gradient.where(accepted.unsqueeze(-1), state.gradient),
    )
    return moved, probability


def jump(
    state: State, log_weight: Tensor, candidates: State, log_weights: Tensor, generator: torch.Generator
) -> tuple[State, Tensor, Tensor]:
    """Iterated importance resampling: each chain picks among its place and its `tries x chains` candidates.

    The weights are the density over that of the proposal. This is what carries chains between modes, in the
    right shares, and over steps. Also returns the new weights, and which chains moved.
    """
    weights = torch.cat([log_weight.unsqueeze(0), log_weights])
    picked, chains = choose(weights, generator), torch.arange(len(log_weight), device=log_weight.device)
    position = torch.cat([state.position.unsqueeze(0), candidates.position])[picked, chains]
    value = torch.cat([state.log_density.unsqueeze(0), candidates.log_density])[picked, chains]
    return State(position, value), weights[picked, chains], picked > 0
