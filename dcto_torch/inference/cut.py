"""The second factor of the cut: a chain over the design for every calibration draw, run to convergence.

Alternating one update of each block does not converge to the cut distribution (Plummer 2015). Here the
calibration draws are fixed first, so the goals cannot move them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import choose, normal
from dcto_torch.inference.convergence import Convergence, diagnose
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernel import BatchedHMC, Tuning
from dcto_torch.inference.proposal import Geometry, fit_geometry
from dcto_torch.inference.sampling import Chains
from dcto_torch.inference.transitions import State, TargetDensity

GROUPS = 4
"""The draws are reported as this many chains."""

MOST_ROUNDS = 60
# The share of chains that may still remember one checkpoint at the next.
_MEMORY = 0.1
# Below the first, trajectories must do the work. Above the second, they would add only cost.
_POOR_JUMP_RATE, _AMPLE_JUMP_RATE = 0.3, 0.6
# A difference of log densities that makes a place rare.
_SHUNNED = 3.0


def resampled_start(target: TargetDensity, fallback: Tensor, generator: torch.Generator) -> Tensor:
    """For each chain, one of several prior draws, chosen by likelihood. This finds every sizeable mode.

    A chain none of whose draws is possible starts at its row of `fallback`.
    """
    count, dimensions = fallback.shape
    candidates = normal((min(2 + 6 * dimensions, 24), count, dimensions), generator)
    log_weights = target.surrogate(candidates) + candidates.square().sum(-1) / 2
    start = candidates[choose(log_weights, generator), torch.arange(count, device=candidates.device)]
    return start.where(log_weights.isfinite().any(0).unsqueeze(-1), fallback)


def surrogate_misleads(target: TargetDensity, start: Tensor, generator: torch.Generator) -> bool:
    """Whether the surrogate shuns places that the density favours, which chains would be slow to find.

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
    target: TargetDensity,
    start: Tensor,
    report: Callable[[Tensor], Tensor],
    ess: float,
    generator: torch.Generator,
    tick: Callable[[], object] = lambda: None,
    traits: Callable[[], Tensor] | None = None,
) -> Chains:
    """Move every chain until the population has stopped changing, and keep each chain's last state.

    Checkpoints are far enough apart for nearly every chain to forget the one before. Two in a row must agree
    in log density and by R-hat.

    The chains share one proposal, which is too wide when each one's density is narrow and lies elsewhere.
    They then move relative to a regression on their `traits`: `chains x k` numbers fixed by the calibration.
    """
    step_size = 0.7 / start.shape[-1] ** 0.25
    geometry = _geometry(start, torch.ones_like(start[:, 0], dtype=torch.bool), generator)
    kernel = BatchedHMC(target, start, Tuning(geometry, step_size, 4, most_steps=0), generator, tick)
    earlier, memory, centres, terms = kernel.state, 1.0, torch.zeros_like(start), None
    for completed in range(MOST_ROUNDS):
        kernel.run(1)
        if kernel.tuning.steps:
            kernel.adapt_step_size()
        # A trajectory of length t leaves a correlation of about cos t.
        travelled = min(kernel.tuning.step_size * kernel.tuning.steps, math.pi / 2)
        memory *= (1 - kernel.jump_rate) * (1 - kernel.acceptance * (1 - math.cos(travelled)))
        now = replace(kernel.state, position=kernel.state.position + centres)
        if memory < _MEMORY:
            convergence = _compare(report(earlier.position), report(now.position))
            if convergence.shortfall(ess) <= 1 and _steady(earlier.log_density, now.log_density):
                return Chains(now.position.unflatten(0, (GROUPS, -1)), convergence)
            earlier, memory = now, 1.0
        poor = kernel.jump_rate < _POOR_JUMP_RATE
        if poor and completed >= 1 and terms is None and traits is not None:
            terms = _polynomial(traits())
        if terms is not None:
            centres = _regression(terms, now.position)
        if poor and completed >= 5 and target.surrogate is not target.density:
            target = TargetDensity(target.density, target.density)
            now = State(now.position, now.log_density, now.log_density)
        kernel.target, kernel.state = _about(target, centres), replace(now, position=now.position - centres)
        geometry = _geometry(kernel.state.position, now.log_density.isfinite(), generator)
        most_steps = 8 if poor else 0 if kernel.jump_rate > _AMPLE_JUMP_RATE else 1
        kernel.tuning = replace(kernel.tuning, geometry=geometry, most_steps=most_steps)
    # Chains that never forgot their start are worth no more than the share of them that did.
    convergence = _compare(report(start if memory == 1 else earlier.position), report(now.position))
    effective = np.minimum(convergence.ess, min((1 - memory) * len(start), ess - 1))
    return Chains(now.position.unflatten(0, (GROUPS, -1)), replace(convergence, ess=effective))


@dataclass(frozen=True, kw_only=True)
class _Centred(Density):
    """`inner`, with each chain's origin at its row of `centres`."""

    inner: Density
    centres: Tensor

    def __call__(self, positions: Tensor) -> Tensor:
        return self.inner(positions + self.centres)

    def with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.with_gradient(positions + self.centres)


def _about(target: TargetDensity, centres: Tensor) -> TargetDensity:
    density, surrogate = (
        _Centred(each.function, each.dimensions, inner=each, centres=centres)
        for each in (target.density, target.surrogate)
    )
    return TargetDensity(density, density if target.surrogate is target.density else surrogate)


def _polynomial(traits: Tensor) -> Tensor:
    """A few terms in the three leading principal components: too few for a chain to steer its own centre."""
    traits = traits.nan_to_num(0.0, 0.0, 0.0)
    components, sizes, _ = torch.linalg.svd(traits - traits.mean(0), full_matrices=False)
    components = components[:, :3][:, sizes[:3] > 1e-6 * sizes[0]] * math.sqrt(len(traits))
    linear = torch.nn.functional.pad(components, (1, 0), value=1.0)
    first, second = torch.triu_indices(linear.shape[1], linear.shape[1], device=linear.device)
    return torch.cat([linear[:, first] * linear[:, second], components**3, components.tanh()], dim=1)


def _regression(terms: Tensor, positions: Tensor) -> Tensor:
    """The fitted values, by least absolute distance, so that chains still on their way count for little."""
    weights, ridge = torch.ones_like(positions[:, :1]), 1e-4 * len(terms) * identity_like(terms)
    for _ in range(4):
        weighted = (terms * weights / weights.mean()).T
        fitted = terms @ torch.linalg.solve(weighted @ terms + ridge, weighted @ positions)
        distances = (positions - fitted).norm(dim=1, keepdim=True)
        weights = 1 / distances.clamp(min=distances.median() + 1e-12)
    return fitted


def _geometry(positions: Tensor, possible: Tensor, generator: torch.Generator) -> Geometry:
    return fit_geometry(positions, possible.to(positions) + 1e-3, None, generator)


def _compare(earlier: Tensor, now: Tensor) -> Convergence:
    """The diagnostics of `now`, `reported x chains`, with an R-hat that also sees drift since `earlier`."""
    current = diagnose(now.unflatten(-1, (GROUPS, -1)).cpu().numpy())
    drift = diagnose(torch.stack([earlier, now], dim=1).cpu().numpy())
    return replace(current, r_hat=np.fmax(current.r_hat, drift.r_hat))


def _steady(earlier: Tensor, now: Tensor) -> bool:
    """Whether as many chains have fallen as have risen, within chance."""
    risen, fallen = int((now > earlier).sum()), int((now < earlier).sum())
    return bool(now.isfinite().all()) and abs(risen - fallen) <= 2.5 * math.sqrt(risen + fallen)
