"""Solves many small constrained problems in the unit cube by differential evolution (Storn and Price 1997).

It needs no gradients, so it serves for NumPy simulators, listed values and quantiles alike.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import integers, uniform
from dcto_torch.problem.variables import sobol

Fitness = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps `candidates x (problems or 1) x d` to a loss and a violation, each `candidates x problems`."""

IDLE = 0.5
"""Problems that have finished all wait at this point, which an objective can then evaluate just once."""


def differential_evolution(
    fitness: Fitness,
    seeds: Tensor,
    generator: torch.Generator,
    tolerance: float | Tensor,
    scores: tuple[Tensor, Tensor] | None = None,
    thorough: bool = False,
    settled: Tensor | None = None,
) -> Tensor:
    """Finds the best point of each problem, `problems x d`: least violation first, then least loss.

    `seeds` is `candidates x (problems or 1) x d`, and `scores` their objective if it is known. The search
    ends when, in nearly every problem that is not `settled`, the better half of the population lies within
    `tolerance` of the best in each coordinate. A `thorough` search has a larger population and more time.
    """
    dimensions = seeds.shape[-1]
    size = min(2 + 4 * dimensions if dimensions > 1 else 4, 40) * (3 if thorough else 1)
    loss, violation = scores or fitness(seeds)
    population, loss, violation = _fittest(seeds.expand(*loss.shape, -1), loss, violation, size)
    for _ in range((20 + 25 * dimensions) * (2 if thorough else 1)):
        spread = (population[: size // 2 + 1] - population[0]).abs().div(tolerance).amax((0, 2))
        if settled is not None:
            spread = spread.masked_fill(settled, 0)
        if (spread.max() if thorough else spread.quantile(0.97)) < 1 or clock.expired():
            break
        trial = _offspring(population, generator)
        if settled is not None:
            trial = trial.masked_fill(settled.unsqueeze(-1), IDLE)
        new_loss, new_violation = fitness(trial)
        if dimensions == 1 and not thorough:
            # On a line little is gained by keeping poor members for their variety.
            pool = (
                torch.cat([population, trial]),
                torch.cat([loss, new_loss]),
                torch.cat([violation, new_violation]),
            )
        else:
            wins = (new_violation < violation) | ((new_violation == violation) & (new_loss <= loss))
            kept = trial.where(wins.unsqueeze(-1), population)
            pool = kept, new_loss.where(wins, loss), new_violation.where(wins, violation)
        population, loss, violation = _fittest(*pool, size)
    return population[0]


def candidates_over(dimensions: int, device: torch.device) -> Tensor:
    """Returns points that span the unit cube, `candidates x 1 x d`. Many are on its faces, as optima are."""
    if dimensions == 1:
        return torch.linspace(0, 1, 33, dtype=torch.float64, device=device).reshape(-1, 1, 1)
    inside = (1.2 * sobol(min(48 * dimensions, 256), dimensions, device) - 0.1).clamp(0, 1)
    if dimensions <= 4:
        inside = torch.cat([inside, torch.cartesian_prod(*[inside.new_tensor([0.0, 1.0])] * dimensions)])
    return inside.unsqueeze(1)


def ranking(loss: Tensor, violation: Tensor) -> Tensor:
    """Orders the first axis by Deb's (2000) feasibility rules: least violation, then least loss."""
    by_loss = loss.argsort(dim=0, stable=True)
    return by_loss.gather(0, violation.gather(0, by_loss).argsort(dim=0, stable=True))


def _fittest(population: Tensor, loss: Tensor, violation: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    order = ranking(loss, violation)[:size]
    return (
        population.take_along_dim(order.unsqueeze(-1), 0),
        loss.gather(0, order),
        violation.gather(0, order),
    )


def _offspring(population: Tensor, generator: torch.Generator) -> Tensor:
    """Mutates by current-to-pbest: towards one of the best, and along the difference of two others."""
    size, problems, _ = population.shape
    first = integers(size, (size, problems, 1), generator)
    second = (first + 1 + integers(size - 1, first.shape, generator)) % size
    leader = integers(max(size // 5, 1), first.shape, generator)
    pull, stride = 0.3 + 0.7 * uniform((2, size, problems, 1), generator)
    difference = population.take_along_dim(first, 0) - population.take_along_dim(second, 0)
    # A stride that differs a little by coordinate lets the population leave the flat that it spans.
    stride = stride * (0.9 + 0.2 * uniform(population.shape, generator))
    return (population.lerp(population.take_along_dim(leader, 0), pull) + stride * difference).clamp(0, 1)
