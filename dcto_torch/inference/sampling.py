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
from dcto_torch.inference.proposal import Geometry, Mixture, fit_geometry, geometry_of_modes, tempered
from dcto_torch.inference.transitions import Target

MOST_GRADIENTS = 30_000
"""The cap on a run at the default ESS, in gradient calls for all the chains together."""

# Below this share of useful draws, the proposal is too poor for jumps to do the work.
_GOOD_PROPOSAL = 0.06
# The standard deviation of the log ratio of a density to its guide, past which too many moves are rejected.
_GOOD_GUIDE = 0.6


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
    hint: Tensor | None = None,
) -> Chains:
    """Run until all that `report` gives has that bulk `ess` and a good R-hat, or for `most_draws` a chain.

    `report` maps `chains x draws x parameters` to `reported x chains x draws`. `hint` is a point known to be
    good.
    """
    modes = find_modes(density, 32 if density.chunk >= 32 else 16, generator, hint)
    # More chains share the cost of a call, but each must be long enough for R-hat.
    chains = 8 if ess < 800 or density.chunk <= 8 else 32 if ess >= 1500 and density.chunk >= 64 else 16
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
    target = _guided(density, geometry, generator)
    geometry, efficiency, start = _importance_rounds(target.guide, modes, geometry, chains, generator, tick)
    tuning = Tuning(geometry, step_size=0.9 / density.dimensions**0.25)
    if efficiency > _GOOD_PROPOSAL:
        kernel = BatchedHMC(target, start, _mostly_jumps(tuning, efficiency), generator, tick)
        kernel.run(3, adapting=4)
        return kernel
    kernel = BatchedHMC(target, start, replace(tuning, most_steps=8), generator, tick)
    for length in (16, 32):
        _retune(kernel, kernel.run(length, adapting=8), modes, 0)
    kernel.run(1, adapting=8)
    if kernel.jump_rate > 0.2:
        kernel.tuning = _mostly_jumps(kernel.tuning, kernel.jump_rate)
    return kernel


def _importance_rounds(
    density: Density,
    modes: Modes | None,
    geometry: Geometry,
    chains: int,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> tuple[Geometry, float, Tensor]:
    """Adaptive multiple importance sampling: each round's proposal is fitted to the draws of all the rounds.

    Returns the geometry, the share of the last round's draws that were useful, and starts for the chains.
    """
    count = min(200 * density.dimensions, 1600)
    proposals: list[tuple[float, Mixture]] = []
    positions, values, efficiency = geometry.factor[:0], geometry.factor[:0, 0], 0.0
    for attempt in range(6):
        proposal = geometry.proposal.widened()
        drawn = proposal.sample((count,), generator)
        proposals.append((1.0, proposal))
        positions, values = torch.cat([positions, drawn]), torch.cat([values, density(drawn)])
        if not values.isfinite().any():
            raise RuntimeError("The sampler found no point of positive density near the modes.")
        latest = (values[-count:] - proposal.log_prob(drawn)).softmax(0)
        efficiency = float(1 / latest.square().sum().nan_to_num(math.inf)) / count
        log_proposal = Mixture.blend(proposals).log_prob(positions)
        least = min(8 * density.dimensions + 20, count / 4)
        # Fitting a slightly flattened density puts more of the proposal in the tails, where chains would
        # stick.
        geometry = fit_geometry(positions, tempered(0.92 * values - log_proposal, least), modes, generator)
        tick()
        if efficiency > 0.3 or (attempt >= 2 and efficiency < _GOOD_PROPOSAL / 4):
            break
    picked = torch.multinomial(tempered(values - log_proposal, chains), chains, True, generator=generator)
    return geometry, efficiency, positions[picked]


def _guided(density: Density, geometry: Geometry, generator: torch.Generator) -> Target:
    """The density with a cheap guide, if it has one that is close enough where the posterior lies."""
    if density.simplify is None:
        return Target(density, density)
    positions = geometry.proposal.sample((96,), generator)
    values = density(positions)
    log_weights = values - geometry.proposal.log_prob(positions)
    if log_weights.isfinite().sum() < 48:
        return Target(density, density)
    plausible = torch.multinomial(tempered(log_weights, 32), 64, True, generator=generator)
    guide = density.simplify(positions[plausible[:16]])
    errors = values[plausible] - guide(positions[plausible])
    # A density that is cheap itself gains little from a guide, so the guide must be closer.
    tolerable = _GOOD_GUIDE / 2 if density.chunk >= 64 else _GOOD_GUIDE
    return Target(density, guide if errors.std() < tolerable else density)


def _mostly_jumps(tuning: Tuning, efficiency: float) -> Tuning:
    """Enough tries that most iterations end in a jump.

    HMC is left to rescue chains from the proposal's blind spots.
    """
    period = 16 if efficiency > 0.3 else 8 if efficiency > 0.2 else 4
    return replace(tuning, tries=min(max(round(2 / efficiency), 4), 12), period=period, most_steps=3)


def _retune(kernel: BatchedHMC, draws: Tensor, modes: Modes | None, failures: int) -> None:
    """Learn the geometry from `draws`, and lean on HMC, with longer paths after each failure."""
    positions = draws[:, draws.shape[1] // 5 :: max(draws.shape[1] // 200, 1)].flatten(0, 1)
    # Neighbouring draws are alike, so each counts as part of one.
    geometry = fit_geometry(positions, torch.full_like(positions[:, 0], 0.5), modes, kernel.generator)
    tries = 4 if kernel.jump_rate > 0.1 else 1
    path_length = 1.7 + 0.4 * max(failures - 1, 0)
    kernel.tuning = Tuning(geometry, kernel.tuning.step_size, tries, 1, path_length, 24 + 16 * failures)
