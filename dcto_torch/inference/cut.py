"""The second factor of the cut: a chain over the design for every calibration draw, run to convergence.

Alternating one update of each block does not converge to the cut distribution (Plummer 2015). Here the
calibration draws are fixed first, so the goals cannot move them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import choose, normal
from dcto_torch.inference.chains import Chains
from dcto_torch.inference.convergence import Convergence, diagnose
from dcto_torch.inference.kernels.state import TargetDensity, is_steady
from dcto_torch.inference.population import Population

GROUPS = 4
"""The draws are reported as this many chains."""

MOST_ROUNDS = 60
"""The cap: two checkpoints for chains that forget only 8% in a round."""

# The share of chains that may still remember one checkpoint at the next.
_MEMORY = 0.1
# A difference of log densities that makes a place rare.
_SHUNNED = 3.0


def resampled_start(target: TargetDensity, fallback: Tensor, generator: torch.Generator) -> Tensor:
    """Picks one of several prior draws for each chain, by likelihood. This finds every sizeable mode.

    A chain none of whose draws is possible starts at its row of `fallback`.
    """
    count, dimensions = fallback.shape
    candidates = normal((min(2 + 6 * dimensions, 24), count, dimensions), generator)
    log_weights = target.surrogate(candidates) + candidates.square().sum(-1) / 2
    start = candidates[choose(log_weights, generator), torch.arange(count, device=candidates.device)]
    return start.where(log_weights.isfinite().any(0).unsqueeze(-1), fallback)


def surrogate_misleads(target: TargetDensity, start: Tensor, generator: torch.Generator) -> bool:
    """True if the surrogate shuns places that the density favours, which chains would be slow to find.

    Reality's covariance, which the surrogate holds fixed, can be far larger away from the measurements.
    """
    if target.surrogate is target.density:
        return False
    positions = torch.cat([start.unsqueeze(0), normal((2, *start.shape), generator)])
    exact, guessed = (
        values[1:] - values[0] for values in (target.density(positions), target.surrogate(positions))
    )
    shunned = (exact > -_SHUNNED) & (exact - guessed > _SHUNNED)
    return bool(shunned.double().mean() > 0.01)


def sample_cut(
    population: Population,
    report: Callable[[Tensor], Tensor],
    ess: float,
) -> Chains:
    """Moves every chain until the population has stopped changing, and keeps each chain's last state.

    Checkpoints are far enough apart for nearly every chain to forget the one before. Two in a row must agree
    in log density and by R-hat.
    """
    start = earlier = population.state
    with clock.stoppable() as stop:
        while population.forget(_MEMORY, MOST_ROUNDS - population.rounds):
            clock.stage(f"sampling the design, round {population.rounds}")
            now = population.state
            convergence = _compare(report(earlier.position), report(now.position))
            if (
                convergence.shortfall(ess) <= 1
                and now.log_density.isfinite().all()
                and is_steady(earlier, now)
            ):
                return Chains(now.position.unflatten(0, (GROUPS, -1)), convergence, population.mover.name)
            earlier = now
    # Chains that never forgot their start count for no more than the share of them that did.
    now, memory = population.state, population.memory
    convergence = _compare(report((start if now is earlier else earlier).position), report(now.position))
    most = min((1 - memory) * len(now.position), ess - 1)
    convergence = replace(convergence, ess=np.minimum(convergence.ess, most))
    coordinates = now.position.unflatten(0, (GROUPS, -1))
    return Chains(coordinates, convergence, population.mover.name, caveat=stop.cause)


def _compare(earlier: Tensor, now: Tensor) -> Convergence:
    """Diagnoses `now`, `reported x chains`, with an R-hat that also sees drift since `earlier`."""
    current = diagnose(now.unflatten(-1, (GROUPS, -1)).cpu().numpy())
    drift = diagnose(torch.stack([earlier, now], dim=1).cpu().numpy())
    return replace(current, r_hat=np.fmax(current.r_hat, drift.r_hat))
