"""Warm the chains up, and run them until they have converged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.inference.convergence import Convergence, diagnose
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernel import BatchedHMC, Tuning
from dcto_torch.inference.modes import Modes, find_modes
from dcto_torch.inference.proposal import Geometry, fit_geometry, geometry_of_modes, tempered

MOST_GRADIENTS = 30_000
"""The cap on a run at the default ESS, in gradient calls for all the chains together."""

# Below this share of useful draws, the proposal is too poor for jumps to do the work.
_GOOD_PROPOSAL = 0.12


@dataclass(frozen=True)
class Chains:
    """`coordinates` is `chains x draws x parameters`. `convergence` describes the reported parameters."""

    coordinates: Tensor
    convergence: Convergence


def sample(
    density: Density,
    report: Callable[[Tensor], Tensor],
    ess: float,
    most_draws: int,
    generator: torch.Generator,
    tick: Callable[[], object] = lambda: None,
) -> Chains:
    """Run until all that `report` gives has that bulk `ess` and a good R-hat, or for `most_draws` a chain.

    `report` maps `chains x draws x parameters` to `reported x chains x draws`.
    """
    # Chains are nearly free until they fill the cache. Past that, more chains only make R-hat stricter.
    cheap = density.chunk >= 32
    chains = 8 if not cheap else 16 if ess < 1200 else 32
    modes = find_modes(density, 32 if cheap else 12, generator)
    kernel = warm_up(density, modes, geometry_of_modes(modes), chains, generator, tick)
    first = min(max(math.ceil(1.4 * ess / chains), 72), most_draws)
    draws, retunes = kernel.run(first), 0
    while True:
        convergence = diagnose(report(draws).cpu().numpy())
        shortfall, length = convergence.shortfall(ess), draws.shape[1]
        if shortfall <= 1 or length >= most_draws or kernel.gradients > MOST_GRADIENTS * max(ess / 400, 1):
            return Chains(draws, convergence)
        if shortfall > 4 + 3 * retunes and retunes < 3:
            # Far from done: these draws are worth more as a lesson in the posterior's shape.
            retunes += 1
            _retune(kernel, draws, modes, retunes)
            draws = kernel.run(min(first * 2**retunes, most_draws), adapting=12)
        else:
            more = min(math.ceil(length * min(max(1.15 * shortfall - 1, 0.25), 1.5)), most_draws - length)
            draws = torch.cat([draws, kernel.run(more)], dim=1)


def warm_up(
    density: Density,
    modes: Modes | None,
    geometry: Geometry,
    chains: int,
    generator: torch.Generator,
    tick: Callable[[], object] = lambda: None,
) -> BatchedHMC:
    """Improve a first `geometry` by importance sampling, start chains from it, and tune their moves."""
    count = min(256 + 96 * density.dimensions, 1024)
    efficiency = 0.0
    for attempt in range(4):
        positions = geometry.proposal.sample((count,), generator)
        log_weights = density(positions) - geometry.proposal.log_prob(positions)
        if not log_weights.isfinite().any():
            raise RuntimeError("The sampler found no point of positive density near the modes.")
        before, efficiency = efficiency, float(1 / log_weights.softmax(0).square().sum()) / count
        weights = tempered(log_weights, min(8 * density.dimensions + 20, count / 4))
        geometry = fit_geometry(positions, weights, modes, generator)
        tick()
        if efficiency > 0.45 or (attempt and efficiency < 1.3 * before):
            break
    start = positions[torch.multinomial(weights, chains, replacement=True, generator=generator)]
    tuning = Tuning(geometry, step_size=0.9 / density.dimensions**0.25)
    if efficiency > _GOOD_PROPOSAL:
        kernel = BatchedHMC(density, start, _mostly_jumps(tuning, efficiency), generator, tick)
        kernel.run(3, adapting=4)
        return kernel
    kernel = BatchedHMC(density, start, replace(tuning, most_steps=8), generator, tick)
    for length in (16, 32):
        _retune(kernel, kernel.run(length, adapting=8), modes, 0)
    kernel.run(1, adapting=8)
    if kernel.jump_rate > 0.2:
        kernel.tuning = _mostly_jumps(kernel.tuning, kernel.jump_rate)
    return kernel


def _mostly_jumps(tuning: Tuning, efficiency: float) -> Tuning:
    """Enough tries that most iterations end in a jump. HMC is left to rescue chains from the proposal's blind spots."""
    return replace(tuning, tries=min(max(round(1.8 / efficiency), 4), 8), period=4, most_steps=3)


def _retune(kernel: BatchedHMC, draws: Tensor, modes: Modes | None, failures: int) -> None:
    """Learn the geometry from `draws`, and lean on HMC, with longer paths after each failure."""
    positions = draws[:, draws.shape[1] // 5 :: max(draws.shape[1] // 200, 1)].flatten(0, 1)
    # Neighbouring draws are alike, so each counts as part of one.
    geometry = fit_geometry(positions, torch.full_like(positions[:, 0], 0.5), modes, kernel.generator)
    tries = 4 if kernel.jump_rate > 0.1 else 1
    path_length = 1.7 + 0.4 * max(failures - 1, 0)
    kernel.tuning = Tuning(geometry, kernel.tuning.step_size, tries, 1, path_length, 24 + 16 * failures)
