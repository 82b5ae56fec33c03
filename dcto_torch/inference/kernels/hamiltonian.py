"""Hamiltonian Monte Carlo for many chains at once (Neal 2011), by Pyro's integrator."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from pyro.ops import integrator
from torch import Tensor

from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.inference.convergence import AT_LONG_STEPS
from dcto_torch.inference.kernels.state import State, TargetDensity

PATH_LENGTH = 1.7
"""In posterior standard deviations: a quarter turn of a Gaussian's orbit, and a little more."""

# The error in energy past which a trajectory has diverged, as in Stan and Pyro.
_DIVERGENT_ENERGY = 1000.0
# A change in log density that no step over smooth ground leaves unexplained by its slopes, and that no chain
# survives.
_WALL = 10.0
# Of the tuned step size. One trajectory in five has steps this short, which is often enough to explore by.
_SHORT = 0.6


class Trajectory(NamedTuple):
    """For each chain, the probability that its trajectory was accepted, and its `Convergence.divergent`."""

    acceptance: Tensor
    divergent: Tensor


class Visit(NamedTuple):
    """A point of each chain's trajectory, with the surrogate's log density and gradient there."""

    position: Tensor
    value: Tensor
    gradient: Tensor


def hamiltonian_step(
    target: TargetDensity,
    state: State,
    factor: Tensor | None,
    step_size: float,
    steps: int,
    generator: torch.Generator,
) -> tuple[State, Trajectory]:
    """Runs one trajectory for each chain, which accepts or rejects it alone."""
    if state.gradient is None:
        state = replace(state, gradient=target.surrogate.with_gradient(state.position)[1])
    momentum = normal(state.position.shape, generator)
    # Each chain draws its own step size, from 0.15 to 1.35 of the tuned one and 0.9 on average. That varies
    # the path length, and a small one frees a chain from a funnel.
    sizes = step_size * (0.15 + 1.2 * uniform((len(momentum), 1), generator).pow(0.6))
    path, end_momentum = leapfrog(target, state, momentum, factor, sizes, steps)
    end, slowing = target.state(*path[-1]), (momentum.square() - end_momentum.square()).sum(-1) / 2
    acceptance = (end.log_density - state.log_density + slowing).nan_to_num(-math.inf).clamp(max=0).exp()
    # By the surrogate's energy, which is the one that an exact integrator would keep.
    divergent = ~(state.log_surrogate - end.log_surrogate - slowing < _DIVERGENT_ENERGY)
    divergent &= ~met_a_wall(*(torch.stack(each) for each in zip(*path, strict=True)))
    grades = torch.ones_like(acceptance).masked_fill(sizes[:, 0] > _SHORT * step_size, AT_LONG_STEPS)
    accepted = uniform(acceptance.shape, generator) < acceptance
    return state.replaced_where(accepted, end), Trajectory(acceptance, divergent * grades)


def leapfrog(
    target: TargetDensity,
    state: State,
    momentum: Tensor,
    factor: Tensor | None,
    step_size: Tensor,
    steps: int,
) -> tuple[list[Visit], Tensor]:
    """Follows Hamilton's equations in the coordinates that any `factor` whitens.

    It returns the path from its start to its end, and the momentum there.
    """
    assert state.gradient is not None
    path = [Visit(state.position, state.log_surrogate, state.gradient)]

    def force() -> Tensor:
        return -path[-1].gradient if factor is None else path[-1].gradient @ -factor

    def potential(z: dict[str, Tensor]) -> Tensor:
        """Returns the one number that Pyro differentiates, and keeps each chain's energy."""
        moved = z["moved"].detach() if factor is None else z["moved"].detach() @ factor.T
        # A runaway chain is held where every prior can still be evaluated; its energy then rejects it.
        position = (state.position + moved).nan_to_num(0.0).clamp(-1e9, 1e9)
        path.append(Visit(position, *target.surrogate.with_gradient(position)))
        return (z["moved"] * force()).sum()

    start = {"moved": torch.zeros_like(momentum)}
    with torch.enable_grad():
        _, momenta, _, _ = integrator.velocity_verlet(
            start, {"moved": momentum}, potential, lambda r: r, step_size, steps, {"moved": force()}
        )
    return path, momenta["moved"]


def met_a_wall(positions: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
    """Says which chains met a discontinuity, as at a constraint, a failed run or a step in the simulator.

    The energy then jumps however short the steps are, and no region is being missed. Over such a step the
    log density changes by far more than the slope at either end accounts for. Steps after a trajectory has
    run away do not count, since it may then meet anything. The first axis runs along the path.
    """
    moves = positions.diff(dim=0)
    slopes = torch.maximum(*((each * moves).sum(-1).abs() for each in (gradients[:-1], gradients[1:])))
    is_smooth = values.diff(dim=0).abs() < 2 * slopes + _WALL
    has_run_away = (values[:-1] < values[0] - _DIVERGENT_ENERGY).cumsum(0) > 0
    return ~(is_smooth | has_run_away).all(0)
