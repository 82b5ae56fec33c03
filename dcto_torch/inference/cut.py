"""The second factor of the cut: for every calibration draw at once, a chain over the design, run to convergence.

Alternating one update of each block does not converge to the cut distribution (Plummer 2015). Here the
calibration draws are fixed first, so the goals cannot move them.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dcto_torch.inference.convergence import Convergence, diagnose
from dcto_torch.inference.kernel import BatchedHMC, Tuning
from dcto_torch.inference.proposal import Geometry, fit_geometry
from dcto_torch.inference.sampling import Chains
from dcto_torch.inference.transitions import Target
from dcto_torch.models.randomness import choose, normal

GROUPS = 4
"""The draws are reported as this many chains."""

MOST_ROUNDS = 60
# The share of chains that may still remember one checkpoint at the next.
_MEMORY = 0.1
_POOR_JUMP_RATE = 0.3


def resampled_start(target: Target, fallback: Tensor, generator: torch.Generator) -> Tensor:
    """For each chain, one of several prior draws, chosen by likelihood. This finds every sizeable mode.

    A chain none of whose draws is possible starts at its row of `fallback`.
    """
    count, dimensions = fallback.shape
    candidates = normal((min(2 + 6 * dimensions, 24), count, dimensions), generator)
    log_weights = target.guide(candidates) + candidates.square().sum(-1) / 2
    start = candidates[choose(log_weights, generator), torch.arange(count, device=candidates.device)]
    return start.where(log_weights.isfinite().any(0).unsqueeze(-1), fallback)


def sample_cut(
    target: Target,
    start: Tensor,
    report: Callable[[Tensor], Tensor],
    ess: float,
    generator: torch.Generator,
    tick: Callable[[], object] = lambda: None,
) -> Chains:
    """Move every chain until the population has stopped changing, and keep each chain's last state.

    Checkpoints are far enough apart for nearly every chain to forget the one before. Two in a row must agree
    in log density and by R-hat.
    """
    step_size = 0.7 / start.shape[-1] ** 0.25
    geometry = _geometry(start, torch.ones_like(start[:, 0], dtype=torch.bool), generator)
    kernel = BatchedHMC(target, start, Tuning(geometry, step_size, 4, most_steps=1), generator, tick)
    earlier, memory = kernel.state, 1.0
    for completed in range(MOST_ROUNDS):
        kernel.run(1)
        kernel.adapt_step_size()
        # A trajectory of length t leaves a correlation of about cos t.
        travelled = min(kernel.tuning.step_size * kernel.tuning.steps, math.pi / 2)
        memory *= (1 - kernel.jump_rate) * (1 - kernel.acceptance * (1 - math.cos(travelled)))
        now = kernel.state
        if memory < _MEMORY:
            convergence = _compare(report(earlier.position), report(now.position))
            if convergence.shortfall(ess) <= 1 and _steady(earlier.log_density, now.log_density):
                return Chains(now.position.unflatten(0, (GROUPS, -1)), convergence)
            earlier, memory = now, 1.0
        if (
            completed >= 2
            and kernel.jump_rate < _POOR_JUMP_RATE
            and kernel.target.guide is not target.density
        ):
            kernel.target = Target(target.density, target.density)
            kernel.initial_params = {"position": now.position}
        geometry = _geometry(now.position, now.log_density.isfinite(), generator)
        kernel.tuning = replace(
            kernel.tuning, geometry=geometry, most_steps=1 if kernel.jump_rate > _POOR_JUMP_RATE else 8
        )
    # Chains that never forgot their start are worth no more than the share of them that did.
    convergence = _compare(report(start if memory == 1 else earlier.position), report(now.position))
    worth = np.minimum(convergence.ess, min((1 - memory) * len(start), ess - 1))
    return Chains(now.position.unflatten(0, (GROUPS, -1)), replace(convergence, ess=worth))


def _geometry(positions: Tensor, possible: Tensor, generator: torch.Generator) -> Geometry:
    return fit_geometry(positions, possible.to(positions) + 1e-3, None, generator)


def _compare(earlier: Tensor, now: Tensor) -> Convergence:
    """The diagnostics of `now`, `reported x chains`, with an R-hat that also sees any drift since `earlier`."""
    current = diagnose(now.unflatten(-1, (GROUPS, -1)).cpu().numpy())
    drift = diagnose(torch.stack([earlier, now], dim=1).cpu().numpy())
    return replace(current, r_hat=np.fmax(current.r_hat, drift.r_hat))


def _steady(earlier: Tensor, now: Tensor) -> bool:
    """Whether as many chains have fallen as have risen, within chance."""
    risen, fallen = int((now > earlier).sum()), int((now < earlier).sum())
    return bool(now.isfinite().all()) and abs(risen - fallen) <= 2.5 * math.sqrt(risen + fallen)
