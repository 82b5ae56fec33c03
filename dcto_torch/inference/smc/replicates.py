"""Independent SMC populations, run until they confirm each other or the search for modes.

One population can settle in the wrong place and show no sign of it. So an answer stands only if it was
reached twice, independently.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

import torch

from dcto_torch import clock
from dcto_torch.gp.sizing import widened
from dcto_torch.inference.adaptation.triangular_map import TriangularMap
from dcto_torch.inference.chains import Chains
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.movers import LocalMoves
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.search.laplace import ModeSearch
from dcto_torch.inference.search.modes import ascend, searched
from dcto_torch.inference.smc.tempering import Generation, temper

# Enough particles to fit a few components and a triangular map to, and few enough for one call to carry.
_PARTICLES_FOR_EACH_PARAMETER, _FEWEST_PARTICLES, _MOST_PARTICLES = 56, 384, 768
# The sizes of the populations, as multiples of the first. They grow once it seems too small.
_SIZES = (1, 1, 1, 2, 2, 4)
# How many particles of each population climb to their modes. Each new mode costs a Hessian.
_CLIMBERS = 6
# How many times wider than the modes a population starts, so that tempering narrows it everywhere.
_BROADER = 2.0
# The searches that are added while populations disagree, which cost far less than another population.
_SEARCHES = 96
# Another population and the chains after it take about this many times as long as the last one did.
_TIME_FOR_MORE = 2.0
# In log mass. A population this far below the best has missed the posterior, and one this near may agree.
_MISSED, _ALIKE = 12.0, 5.0
# Populations agree if each one's medians lie between these quantiles of the other.
_INSIDE = 0.1


@dataclass(frozen=True)
class Exploration:
    """The `populations` that did not miss the posterior, and the `search` with their modes added.

    Two populations `agreed`; or there are several modes, which were `counted` by finding each of them twice.
    It was `hurried` if neither is so, and there was no time for another population.
    """

    populations: list[Generation]
    search: ModeSearch
    agreed: bool
    counted: bool
    moves: LocalMoves
    hurried: bool


def explore(
    density: Density, search: ModeSearch, generator: torch.Generator
) -> Generator[Chains, None, Exploration]:
    """Runs the populations, and yields the best particles so far in case it is stopped."""
    count = min(max(_PARTICLES_FOR_EACH_PARAMETER * density.dimensions, _FEWEST_PARTICLES), _MOST_PARTICLES)
    count = widened(count, density.piece(generator.device), generator.device)
    sources = torch.arange(len(search.ends), device=generator.device)
    done: list[tuple[float, Generation]] = []
    # No population from the prior comes upon a mode that took a dense look to find.
    base, hurried = _about(search.modes) if search.is_dense else None, False
    for number, size in enumerate(_SIZES, 1):
        moves, before = LocalMoves(density), clock.seconds_left()
        # Once a population has missed what the searches found, the next ones start from there.
        base = _about(search.modes) if done and search.log_mass > done[0][0] + _ALIKE else base
        for last in temper(density, base, size * count, moves, generator, f"tempering population {number}"):
            if not done:
                yield Chains.on_the_way(last.positions, "smc")
        done = sorted([*done, (_log_mass(density, last, generator), last)], key=lambda each: -each[0])
        yield Chains.on_the_way(done[0][1].positions, "smc")
        # Resampling keeps relatives together, so these are of different families.
        climbers = last.positions[:: len(last.positions) // _CLIMBERS][:_CLIMBERS]
        owners = last.proposal.base.by_component(last.proposal.bijection.inverse(climbers)).argmax(0)
        covariances = last.proposal.under(TriangularMap()).covariances[owners]
        search = search.extended(density, *ascend(density, climbers, covariances))
        sources = torch.cat([sources, sources.new_full((_CLIMBERS,), -number)])
        agreed = _populations_agree(done, search)
        if number > 1 and not agreed and not search.is_saturated(sources):
            search = search.extended(density, *searched(density, _SEARCHES, generator))
            sources = torch.cat(
                [sources, torch.arange(len(sources), len(search.ends), device=sources.device)]
            )
        # Separate modes are for the searches to count, since a population keeps only some of them.
        counted = (
            len(search.sizeable) > 1
            and search.is_saturated(sources)
            and abs(search.log_mass - done[0][0]) < _ALIKE
        )
        if agreed or (counted and number > 1):
            break
        # Under a budget, chains from an unconfirmed population are worth more than half of another one.
        if hurried := (left := clock.seconds_left()) < _TIME_FOR_MORE * (before - left):
            break
    best = max(done[0][0], search.log_mass - _MISSED)
    return Exploration(
        [each for mass, each in done if mass > best - _MISSED], search, agreed, counted, moves, hurried
    )


def _about(modes: Mixture) -> Mixture:
    """Widens the modes far, and across their thin directions by as much as a ridge may bend."""
    covariances = modes.covariances + torch.diag_embed(modes.covariances.diagonal(dim1=-2, dim2=-1))
    return Mixture.of(modes.centres, _BROADER**2 * covariances, modes.shares).levelled()


def _log_mass(density: Density, population: Generation, generator: torch.Generator) -> float:
    """Estimates the log of the density's integral where the population lies, by importance sampling.

    The product of the stages' mean weights would give it too, but falls far short wherever particles lagged.
    """
    positions = population.proposal.sample(population.values.shape, generator)
    return float((density(positions) - population.proposal.log_prob(positions)).logsumexp(0)) - math.log(
        len(positions)
    )


def _populations_agree(done: list[tuple[float, Generation]], search: ModeSearch) -> bool:
    """Says whether another agrees with the one of greatest mass, and no search has beaten them."""
    (mass, best), *others = done
    unbeaten = search.log_mass < mass + _ALIKE or search.values.max() < best.values.max() + _ALIKE
    return bool(unbeaten) and any(its > mass - _ALIKE and _agree(best, other) for its, other in others)


def _agree(first: Generation, second: Generation) -> bool:
    shares = first.values.new_tensor([_INSIDE, 0.5, 1 - _INSIDE])
    a, b = (
        torch.cat([each.positions, each.values[:, None]], 1).quantile(shares, dim=0)
        for each in (first, second)
    )
    inside = (a[0] <= b[1]) & (b[1] <= a[2]) & (b[0] <= a[1]) & (a[1] <= b[2])
    return first.is_last and second.is_last and bool(inside.all())
