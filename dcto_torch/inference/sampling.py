"""Warm the chains up, and run them until they have converged."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.inference.annealing import anneal
from dcto_torch.inference.chains import Chains, further_draws
from dcto_torch.inference.convergence import diagnose
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernel import BatchedHMC, Tuning
from dcto_torch.inference.modes import Modes, find_modes
from dcto_torch.inference.proposal import (
    Geometry,
    Mixture,
    effective_sample_size,
    fit_geometry,
    geometry_of_modes,
    tempered,
)
from dcto_torch.inference.transitions import TargetDensity

MOST_GRADIENTS = 30_000
"""The cap on a run at the default ESS, in gradient calls for all the chains together."""

# Below this share of useful draws, the proposal is too poor for jumps to do the work.
_GOOD_PROPOSAL = 0.06
# The sd of the log ratio of a density to its surrogate, past which too many moves are rejected.
_GOOD_SURROGATE = 0.6
# A Gaussian takes HMC steps of about 1.5 / dimensions^(1/4). Far shorter ones mean a thin, curved posterior.
_CURVED_STEP = 0.45
# Past this, a mixture small enough to learn cannot follow a curve.
_MOST_ANNEALED_DIMENSIONS = 16


def sample(
    density: Density,
    report: Callable[[Tensor], Tensor],
    ess: float,
    most_draws: int,
    generator: torch.Generator,
    tick: Callable[[], object] = lambda: None,
    hint: Tensor | None = None,
    always: bool = False,
) -> Chains:
    """Run until all that `report` gives has that bulk `ess` and a good R-hat, or for `most_draws` a chain.

    `report` maps `chains x draws x parameters` to `reported x chains x draws`. `hint` is a point known to be
    good. With `always`, every iteration has a full trajectory.
    """
    modes = find_modes(density, 32 if density.chunk >= 32 else 16, generator, hint)
    # More chains share the cost of a call, but each must be long enough for R-hat.
    chains = 8 if ess < 800 or density.chunk <= 8 else 32 if ess >= 1500 and density.chunk >= 64 else 16
    kernel = _warm_up(density, modes, chains, generator, tick)
    kernel.always = always
    first = min(max(math.ceil(1.4 * ess / chains), 72), most_draws)
    draws, retunes = kernel.run(first), 0
    while True:
        convergence = diagnose(report(draws).cpu().numpy())
        shortfall, length = convergence.shortfall(ess), draws.shape[1]
        if shortfall <= 1 or length >= most_draws or kernel.gradients > MOST_GRADIENTS * max(ess / 400, 1):
            return Chains(draws, convergence, "hmc")
        if shortfall > 4 + 3 * retunes and retunes < 3:
            # Far from done: these draws are worth more as a lesson in the posterior's shape.
            retunes += 1
            _recover(kernel, draws, modes, retunes)
            draws = kernel.run(min(first * 2**retunes, most_draws), adapting=12)
        else:
            more = further_draws(shortfall, length, most_draws)
            draws = torch.cat([draws, kernel.run(more)], dim=1)


def _warm_up(
    density: Density, modes: Modes, chains: int, generator: torch.Generator, tick: Callable[[], object]
) -> BatchedHMC:
    """Learn the posterior's shape by importance sampling, start chains from it, and tune their moves."""
    geometry = geometry_of_modes(modes)
    target = _with_surrogate(density, geometry, generator)
    geometry, efficiency, start = _importance_rounds(
        target.surrogate, modes, geometry, chains, generator, tick
    )
    tuning = Tuning(geometry, step_size=0.9 / density.dimensions**0.25)
    if efficiency > _GOOD_PROPOSAL:
        kernel = BatchedHMC(target, start, _mostly_jumps(tuning, efficiency), generator, tick)
        kernel.run(3, adapting=4)
    else:
        kernel = BatchedHMC(target, start, replace(tuning, most_steps=8), generator, tick)
        _tune_trajectories(kernel, modes)
        if kernel.jump_rate > 0.2 and not _is_curved(kernel):
            kernel.tuning = _mostly_jumps(kernel.tuning, kernel.jump_rate)
    if _is_curved(kernel):
        efforts = min(800 * density.dimensions, 3_000), 12_000
        traced = any(_trace_curve(kernel, draws) for draws in efforts)
        if not traced and efficiency > _GOOD_PROPOSAL:
            _tune_trajectories(kernel, modes)
    return kernel


def _tune_trajectories(kernel: BatchedHMC, modes: Modes) -> None:
    for length in (16, 32):
        draws = kernel.run(length, adapting=8)
        _retune(kernel, draws, modes, 0)
        density = kernel.target.density
        if kernel.target.surrogate is density and density.simplify is not None:
            # The surrogate was judged on a proposal that fitted badly. These draws are a fairer test.
            latest = draws[:, -8:].transpose(0, 1).flatten(0, 1)
            kernel.target = _with_surrogate_near(density, latest, density(latest))
            kernel.state = kernel.target.state(kernel.state.position)
    kernel.run(1, adapting=8)


def _is_curved(kernel: BatchedHMC) -> bool:
    return kernel.tuning.step_size * kernel.target.density.dimensions**0.25 < _CURVED_STEP


def _trace_curve(kernel: BatchedHMC, draws: int) -> bool:
    """Start the chains afresh with a proposal that reaches the ends of a curve, if there is one."""
    surrogate, generator = kernel.target.surrogate, kernel.generator
    if surrogate.dimensions > _MOST_ANNEALED_DIMENSIONS:
        return False
    if (proposal := anneal(surrogate, draws, generator, kernel.tick)) is None:
        return False
    positions = proposal.sample((1000,), generator)
    log_weights = surrogate(positions) - proposal.log_prob(positions)
    efficiency = float(effective_sample_size(log_weights)) / len(positions)
    if efficiency < _GOOD_PROPOSAL:
        return False
    kernel.initial_params = {
        "position": _starts(positions, log_weights, len(kernel.state.position), generator)
    }
    geometry = replace(kernel.tuning.geometry, proposal=proposal)
    kernel.tuning = _mostly_jumps(replace(kernel.tuning, geometry=geometry), efficiency)
    kernel.run(3, adapting=4)
    return True


def _starts(positions: Tensor, log_weights: Tensor, chains: int, generator: torch.Generator) -> Tensor:
    return positions[torch.multinomial(tempered(log_weights, chains), chains, True, generator=generator)]


def _importance_rounds(
    density: Density,
    modes: Modes,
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
        efficiency = float(effective_sample_size(values[-count:] - proposal.log_prob(drawn))) / count
        log_proposal = Mixture.blend(proposals).log_prob(positions)
        least = min(8 * density.dimensions + 20, count / 4)
        # Fitting a slightly flattened density puts more of the proposal in the tails, where chains would
        # stick.
        geometry = fit_geometry(positions, tempered(0.92 * values - log_proposal, least), modes, generator)
        tick()
        if efficiency > 0.3 or (attempt >= 2 and efficiency < _GOOD_PROPOSAL / 4):
            break
    return geometry, efficiency, _starts(positions, values - log_proposal, chains, generator)


def _with_surrogate(density: Density, geometry: Geometry, generator: torch.Generator) -> TargetDensity:
    """The density with a cheap surrogate, if it has one that is close enough where the posterior lies."""
    if density.simplify is None:
        return TargetDensity(density, density)
    positions = geometry.proposal.sample((96,), generator)
    values = density(positions)
    log_weights = values - geometry.proposal.log_prob(positions)
    if log_weights.isfinite().sum() < 48:
        return TargetDensity(density, density)
    plausible = torch.multinomial(tempered(log_weights, 32), 64, True, generator=generator)
    return _with_surrogate_near(density, positions[plausible], values[plausible])


def _with_surrogate_near(density: Density, positions: Tensor, values: Tensor) -> TargetDensity:
    assert density.simplify is not None
    surrogate = density.simplify(positions[:16])
    errors = values - surrogate(positions)
    # A density that is cheap itself gains little from a surrogate, so the surrogate must be closer.
    tolerable = _GOOD_SURROGATE / 2 if density.chunk >= 64 else _GOOD_SURROGATE
    return TargetDensity(density, surrogate if errors.std() < tolerable else density)


def _mostly_jumps(tuning: Tuning, efficiency: float) -> Tuning:
    """Enough tries that most iterations end in a jump.

    HMC is left to rescue chains from the proposal's blind spots.
    """
    period = 16 if efficiency > 0.3 else 8 if efficiency > 0.2 else 4
    return replace(tuning, tries=min(max(round(2 / efficiency), 4), 12), period=period, most_steps=3)


def _recover(kernel: BatchedHMC, draws: Tensor, modes: Modes, failures: int) -> None:
    """Retune, and keep a proposal that was working: it may reach what the `draws` have not."""
    before, working = kernel.tuning, kernel.jump_rate > 0.5
    _retune(kernel, draws, modes, failures)
    if not working:
        return
    learned = kernel.tuning.geometry
    proposal = Mixture.blend([(2.0, before.geometry.proposal), (1.0, learned.proposal)])
    # The usual cause is one chain stuck in a blind spot, which its own draws have now filled.
    tuning = replace(before, period=4) if failures == 1 and before.period > 1 else kernel.tuning
    kernel.tuning = replace(tuning, geometry=replace(learned, proposal=proposal))


def _retune(kernel: BatchedHMC, draws: Tensor, modes: Modes, failures: int) -> None:
    """Learn the geometry from `draws`, and lean on HMC, with longer paths after each failure."""
    positions = draws[:, draws.shape[1] // 5 :: max(draws.shape[1] // 200, 1)].flatten(0, 1)
    # Neighbouring draws are alike, so each counts as part of one.
    geometry = fit_geometry(positions, torch.full_like(positions[:, 0], 0.5), modes, kernel.generator)
    tries = 4 if kernel.jump_rate > 0.1 else 1
    path_length = 1.7 + 0.4 * max(failures - 1, 0)
    step_size, most_steps = kernel.tuning.step_size, 24 + 16 * failures
    kernel.tuning = Tuning(geometry, step_size, tries, 1, path_length, most_steps, careful=failures > 0)
