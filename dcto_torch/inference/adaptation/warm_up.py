"""Learn a posterior's shape, start chains in it, and tune their moves."""

from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.inference.adaptation.mixtures import defended, fit_geometry, subdivided
from dcto_torch.inference.adaptation.surrogate import with_surrogate
from dcto_torch.inference.adaptation.triangular_map import CurvedMixture, TriangularMap
from dcto_torch.inference.density import Density
from dcto_torch.inference.importance.pool import Pool
from dcto_torch.inference.kernels.batched import PATH_LENGTH, BatchedHMC, Tuning
from dcto_torch.inference.mixture import Geometry, Mixture, cholesky
from dcto_torch.inference.smc.replicates import Exploration
from dcto_torch.inference.superchains import Superchains
from dcto_torch.inference.weights import effective_sample_size, tempered

GOOD_PROPOSAL = 0.06
"""Below this share of useful draws, a proposal that was grown from the modes is too poor to do the work."""

# One that has the populations behind it is known to reach the whole posterior, so it may be poorer.
_USABLE_PROPOSAL = 0.015
# At this efficiency a few tries give a jump, so refining the proposal further gains little.
_AMPLE_PROPOSAL = 0.3
# A Gaussian takes HMC steps of about 1.5 / dimensions^(1/4). Far shorter ones mean a thin, curved posterior.
_FIRST_STEP, _CURVED_STEP = 0.9, 0.45
# Fitting a flattened density puts more of the proposal at a ridge's ends, where chains would stick.
_RIDGE_FLATTENING = 0.7
# These cap the cost of fitting the mixture on a ridge, whose draws double in each round.
_REFINING_ROUNDS, _MOST_DRAWS, _MOST_REFINING_DRAWS = 5, 1_600, 6_400
# Beside a fitted mixture of weight one: its wider copy, and the mixture that the rounds began with.
_WIDE_SHARE, _FIRST_SHARE = 0.25, 0.2
# The lengths of the first windows in which trajectories are tuned, and the step-size updates before each.
_WINDOWS, _ADAPTING = (16, 32), 8
# About the reciprocal of the least usable efficiency, so that even then most iterations jump.
_MOST_TRIES = 64
# How many random-walk steps stand in for one trajectory.
_WALKS = 6


def from_pool(pool: Pool, chains: Superchains, generator: torch.Generator) -> BatchedHMC:
    """Starts chains from importance sampling. They mostly jump if that did well, or else run trajectories."""
    target, geometry, efficiency = pool.target, pool.geometry, pool.efficiency
    density, start = target.density, chains.started(pool.typical(chains.count))
    tuning = Tuning(geometry, step_size=_FIRST_STEP / density.dimensions**0.25)
    if efficiency > GOOD_PROPOSAL:
        kernel = BatchedHMC(target, start, _mostly_jumps(tuning, efficiency, density), generator)
        kernel.run(3, adapting=4)
    else:
        kernel = BatchedHMC(target, start, replace(tuning, most_steps=8), generator)
        kernel.run(1, adapting=_ADAPTING)
    return kernel


def is_curved(kernel: BatchedHMC, separate_modes: int = 1) -> bool:
    """True if the posterior is a curved ridge, whose ends a proposal that grows from a mode would miss.

    Jumps then mix well within that part, and neither ESS nor R-hat can see what was never visited.
    """
    # One mass matrix for modes of several shapes shortens the steps too.
    least = _CURVED_STEP / min(separate_modes, 2) ** 0.5
    return kernel.tuning.step_size * kernel.target.density.dimensions**0.25 < least


def tune_trajectories(kernel: BatchedHMC, modes: Mixture) -> None:
    for length in _WINDOWS:
        draws = kernel.run(length, adapting=_ADAPTING)
        _retune(kernel, draws, modes, 0)
        density = kernel.target.density
        if kernel.target.surrogate is density and density.simplify is not None:
            # The surrogate was judged on a proposal that fitted badly. These draws are a fairer test.
            latest = draws[:, -8:].flatten(0, 1)
            kernel.target = with_surrogate(density, latest)
            kernel.state = kernel.target.state(kernel.state.position)
    kernel.run(1, adapting=_ADAPTING)
    if kernel.jump_rate > 0.2 and not is_curved(kernel):
        kernel.tuning = _mostly_jumps(kernel.tuning, kernel.jump_rate, kernel.target.density)


def restart(kernel: BatchedHMC, modes: Mixture | None, draws: Tensor, attempt: int) -> None:
    """Tunes the kernel again, on the `draws` of an attempt that fell far short."""
    if kernel.bijection is not None:
        draws = kernel.bijection.inverse(draws.flatten(0, 1)).reshape(draws.shape)
    _retune(kernel, draws, modes, attempt)
    kernel.run(1, adapting=_ADAPTING + _ADAPTING // 2)


def _retune(kernel: BatchedHMC, draws: Tensor, modes: Mixture | None, window: int) -> None:
    """Learns the geometry from `draws`. Each later `window` leans more on local moves, and on longer paths.

    With no `modes` to go by, the proposal is already one of many small components.
    """
    positions = draws[:, draws.shape[1] // 5 :: max(draws.shape[1] // 200, 1)].flatten(0, 1)
    # Neighbouring draws are alike, so each counts as part of one.
    weights, before = torch.full_like(positions[:, 0], 0.5), kernel.tuning
    if modes is None:
        learned = subdivided(before.geometry.proposal, positions, weights, kernel.generator)
        geometry = Geometry(learned.widened(_WIDE_SHARE), cholesky(learned.pooled_covariance))
    else:
        geometry = fit_geometry(positions, weights, modes, kernel.generator)
    tries = 4 if kernel.jump_rate > 0.1 else 1
    if window and kernel.jump_rate > 0.1:
        # The proposal may reach what the draws have not, and they have filled the blind spots where chains
        # stuck.
        proposal = Mixture.blend([(2.0, before.geometry.proposal), (1.0, geometry.proposal)])
        geometry, tries = replace(geometry, proposal=proposal), max(before.tries, tries)
    period = min(before.period, 4) if window == 1 else 1
    steps = before.most_steps if period > 1 else 24 + 16 * window
    length = PATH_LENGTH + 0.4 * max(window - 1, 0)
    careful = before.careful or (window > 0 and period == 1)
    kernel.tuning = Tuning(geometry, before.step_size, tries, period, length, steps, careful, before.walks)


def from_populations(
    density: Density, found: Exploration, chains: Superchains, generator: torch.Generator
) -> tuple[BatchedHMC, bool]:
    """Chains from every population, with one proposal that holds all the populations and all the modes.

    A population keeps the shares of separate modes only roughly, and the jumps make them exact. The chains
    work in the straight coordinates of the map that is returned, with whether the posterior is confirmed.
    """
    clock.stage("pooling the populations")
    modes, straightening = found.search.modes, TriangularMap()
    laplace = CurvedMixture(modes.levelled())
    pooled = torch.cat(
        [each.positions for each in found.populations] or [laplace.sample((_MOST_DRAWS,), generator)]
    )
    ones = torch.ones_like(pooled[:, 0])
    if found.populations and len(found.search.sizeable) == 1:
        straightening = TriangularMap.fitted(pooled)
    target, straight = (
        with_surrogate(density, pooled[:: len(pooled) // 64]),
        straightening.inverse(pooled),
    )
    target = target.changed(straightening.of)
    parts = [(0.5, laplace.under(straightening))]
    for each in found.populations:
        own = straightening.inverse(each.positions)
        parts.append((1.0, subdivided(each.proposal.under(straightening), own, ones[: len(own)], generator)))
    proposal, efficiency = _refined(target.surrogate, Mixture.blend(parts), generator)
    start = chains.started(
        straight[torch.linspace(0, len(pooled) - 1, chains.count, device=pooled.device).long()]
    )
    geometry, moves = Geometry(proposal, cholesky(parts[-1][1].pooled_covariance)), found.moves
    if moves.gradients_pay:
        tuning = Tuning(geometry, moves.step_size, tries=4, careful=True)
    else:
        tuning = Tuning(geometry, moves.walk_size, tries=4, walks=_WALKS)
    if efficiency > _USABLE_PROPOSAL:
        tuning = _mostly_jumps(tuning, efficiency / 2, density, _MOST_TRIES)
    kernel = BatchedHMC(target, start, tuning, generator, straightening)
    kernel.name = "smc"
    kernel.run(_ADAPTING, adapting=_ADAPTING)
    return kernel, found.agreed or (found.counted and efficiency > _USABLE_PROPOSAL)


def _refined(density: Density, first: Mixture, generator: torch.Generator) -> tuple[Mixture, float]:
    """Returns a mixture of many small components, fitted by rounds of importance sampling from the `first`.

    Some of that is always kept, so nothing that it reaches is lost. Also returns the share of useful draws.
    """
    proposal, count = defended([(1.0, first.widened(_WIDE_SHARE))]), _MOST_DRAWS
    for _ in range(_REFINING_ROUNDS):
        positions = proposal.sample((count,), generator)
        values, log_proposal = density(positions), proposal.log_prob(positions)
        efficiency = float(effective_sample_size(values - log_proposal)) / count
        weights = tempered(_RIDGE_FLATTENING * values - log_proposal, count / 16)
        if float(effective_sample_size(_RIDGE_FLATTENING * values - log_proposal)) > _AMPLE_PROPOSAL * count:
            break
        fitted = subdivided(proposal, positions, weights, generator)
        proposal = defended([(1.0, fitted.widened(_WIDE_SHARE)), (_FIRST_SHARE, first)])
        count = min(2 * count, _MOST_REFINING_DRAWS)
    return proposal, efficiency


def _mostly_jumps(tuning: Tuning, efficiency: float, density: Density, most_tries: int = 12) -> Tuning:
    """Returns enough tries that most iterations end in a jump.

    The local move is left to rescue chains from the proposal's blind spots.
    """
    period = 16 if efficiency > _AMPLE_PROPOSAL else 8 if efficiency > 0.2 else 4
    if density.is_costly:
        # Further tries buy less and less, and here they are paid for.
        return replace(
            tuning, tries=min(max(round(1 / efficiency), 3), most_tries), period=2 * period, most_steps=3
        )
    return replace(tuning, tries=min(max(round(2 / efficiency), 4), most_tries), period=period, most_steps=3)
