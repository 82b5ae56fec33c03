"""Hamiltonian Monte Carlo for many chains at once (Neal 2011)."""

import math
from dataclasses import replace

import torch
from pyro.ops import integrator
from torch import Tensor

from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.inference.kernels.state import State, TargetDensity


def leapfrog(
    target: TargetDensity,
    state: State,
    momentum: Tensor,
    factor: Tensor | None,
    step_size: Tensor,
    steps: int,
) -> tuple[State, Tensor]:
    """Follow Hamilton's equations in the coordinates that any `factor` whitens, by Pyro's integrator."""
    value, gradient = state.log_surrogate, state.gradient
    assert gradient is not None

    def placed(whitened: Tensor) -> Tensor:
        # A runaway chain is held where every prior can still be evaluated; its energy then rejects it.
        moved = whitened.detach() if factor is None else whitened.detach() @ factor.T
        return (state.position + moved).nan_to_num(0.0).clamp(-1e9, 1e9)

    def force(slope: Tensor) -> Tensor:
        return -slope if factor is None else slope @ -factor

    def potential(z: dict[str, Tensor]) -> Tensor:
        """Pyro wants one number for all the chains, and only for its gradient. The energies are kept here."""
        nonlocal value, gradient
        value, gradient = target.surrogate.with_gradient(placed(z["moved"]))
        return (z["moved"] * force(gradient)).sum()

    with torch.enable_grad():
        end, momenta, _, _ = integrator.velocity_verlet(
            {"moved": torch.zeros_like(momentum)},
            {"moved": momentum},
            potential,
            lambda r: r,
            step_size,
            steps,
            {"moved": force(gradient)},
        )
    return target.state(placed(end["moved"]), value, gradient), momenta["moved"]


def hamiltonian_step(
    target: TargetDensity,
    state: State,
    factor: Tensor | None,
    step_size: float,
    steps: int,
    generator: torch.Generator,
) -> tuple[State, Tensor]:
    """One HMC trajectory for each chain, accepted or rejected alone.

    Also returns the acceptance probabilities.
    """
    if state.gradient is None:
        state = replace(state, gradient=target.surrogate.with_gradient(state.position)[1])
    momentum = normal(state.position.shape, generator)
    # Each chain draws its own step size. That varies the path length, and a small one frees a chain from a
    # funnel.
    sizes = step_size * (0.15 + 1.2 * uniform((len(momentum), 1), generator).pow(0.6))
    end, end_momentum = leapfrog(target, state, momentum, factor, sizes, steps)
    change = end.log_density - state.log_density + (momentum.square() - end_momentum.square()).sum(-1) / 2
    probability = change.nan_to_num(-math.inf).clamp(max=0).exp()
    return state.replaced_where(uniform(probability.shape, generator) < probability, end), probability
