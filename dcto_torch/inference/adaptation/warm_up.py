"""Learn a posterior's shape, start chains in it, and tune their moves."""

from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.sizing import widened
from dcto_torch.inference.adaptation.mixtures import defended, fit_geometry, geometry_of_modes, subdivided
from dcto_torch.inference.adaptation.triangular_map import CurvedMixture, TriangularMap
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.batched import PATH_LENGTH, BatchedHMC, Tuning
from dcto_torch.inference.kernels.state import TargetDensity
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
# The sd of the log ratio of a density to its surrogate, past which too many moves are rejected.
_GOOD_SURROGATE = 0.6
# A Gaussian takes HMC steps of about 1.5 / dimensions^(1/4). Far shorter ones mean a thin, curved posterior.
_FIRST_STEP, _CURVED_STEP = 0.9, 0.45
# These cap the cost of fitting a proposal, after which trajectories take over.
_IMPORTANCE_ROUNDS, _DRAWS_FOR_EACH_PARAMETER, _MOST_DRAWS = 6, 200, 1600
# Fitting a slightly flattened density puts more of the proposal in the tails, where chains would stick.
_FLATTENING = 0.92
# The same for a ridge, whose ends are where a proposal is poorest.
_RIDGE_FLATTENING = 0.7
# The same caps for the mixture on a ridge, whose draws double in each round.
_REFINING_ROUNDS, _MOST_REFINING_DRAWS = 5, 6_400
# Beside a fitted mixture of weight one: its wider copy, and the mixture that the rounds began with.
_WIDE_SHARE, _FIRST_SHARE = 0.25, 0.2
# The lengths of the first windows in which trajectories are tuned, and the step-size updates before each.
_WINDOWS, _ADAPTING = (16, 32), 8
# About the reciprocal of the least usable efficiency, so that even then most iterations jump.
_MOST_TRIES = 64
# How many random-walk steps stand in for one trajectory.
_WALKS = 6


def from_modes(
    density: Density, modes: Mixture, chains: Superchains, generator: torch.Generator
) -> BatchedHMC:
    """Warms up by importance sampling about the modes, and then by trajectories if that fits poorly."""
    clock.stage("warming up")
    geometry = geometry_of_modes(modes)
    target = _with_surrogate(density, geometry.proposal, generator)
    geometry, efficiency, start = _importance_rounds(
        target.surrogate, modes, geometry, chains.count, generator
    )
    start = chains.started(start)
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
            latest = draws[:, -8:].transpose(0, 1).flatten(0, 1)
            kernel.target = _with_surrogate_near(density, latest)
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
        _with_surrogate_near(density, pooled[:: len(pooled) // 64]),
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


def _starts(positions: Tensor, log_weights: Tensor, chains: int, generator: torch.Generator) -> Tensor:
    return positions[torch.multinomial(tempered(log_weights, chains), chains, True, generator=generator)]


def _importance_rounds(
    density: Density,
    modes: Mixture,
    geometry: Geometry,
    chains: int,
    generator: torch.Generator,
) -> tuple[Geometry, float, Tensor]:
    """Runs adaptive multiple importance sampling. Each round's proposal is fitted to the draws of all the
    rounds.

    Returns the geometry, the share of the last round's draws that were useful, and starts for the chains.
    """
    most = min(_DRAWS_FOR_EACH_PARAMETER * density.dimensions, _MOST_DRAWS)
    most = widened(most, density.piece(generator.device), generator.device)
    proposals: list[tuple[float, Mixture]] = []
    positions, values, efficiency = geometry.factor[:0], geometry.factor[:0, 0], 0.0
    for attempt in range(_IMPORTANCE_ROUNDS):
        # The first rounds only have to find where the mass lies, which few draws can do.
        count = min(most * (2 + attempt) // 8, most) if density.is_costly else most
        proposal = geometry.proposal.widened(_WIDE_SHARE if density.is_costly else 1.0)
        drawn = proposal.sample((count,), generator)
        proposals.append((count, proposal))
        positions, values = torch.cat([positions, drawn]), torch.cat([values, density(drawn)])
        if not values.isfinite().any():
            raise RuntimeError("The sampler found no point of positive density near the modes.")
        efficiency = float(effective_sample_size(values[-count:] - proposal.log_prob(drawn))) / count
        log_proposal = Mixture.blend(proposals).log_prob(positions)
        least = min(8 * density.dimensions + 20, count / 4)
        geometry = fit_geometry(
            positions, tempered(_FLATTENING * values - log_proposal, least), modes, generator
        )
        if efficiency > _AMPLE_PROPOSAL or (attempt >= 2 and efficiency < GOOD_PROPOSAL / 4):
            break
    return geometry, efficiency, _starts(positions, values - log_proposal, chains, generator)


def _with_surrogate(density: Density, proposal: Mixture, generator: torch.Generator) -> TargetDensity:
    """Gives the density its cheap surrogate, if that is close enough where the posterior lies."""
    if density.simplify is None:
        return TargetDensity(density, density)
    positions = proposal.sample((96,), generator)
    values = density(positions)
    log_weights = values - proposal.log_prob(positions)
    if log_weights.isfinite().sum() < 48:
        return TargetDensity(density, density)
    plausible = torch.multinomial(tempered(log_weights, 32), 64, True, generator=generator)
    return _with_surrogate_near(density, positions[plausible], values[plausible])


def _with_surrogate_near(density: Density, positions: Tensor, values: Tensor | None = None) -> TargetDensity:
    if density.simplify is None:
        return TargetDensity(density, density)
    surrogate = density.simplify(positions[:16])
    errors = (density(positions) if values is None else values) - surrogate(positions)
    # A density that is cheap itself gains little from a surrogate, so the surrogate must be closer.
    tolerable = _GOOD_SURROGATE / 2 if density.is_cheap else _GOOD_SURROGATE
    return TargetDensity(density, surrogate if errors.std() < tolerable else density)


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
