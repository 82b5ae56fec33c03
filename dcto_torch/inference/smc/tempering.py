"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

Particles start from a standard normal q, which is every prior in these coordinates or close to it, or
else from a broad mixture about some known modes. With L = p / q, they follow q min(L, c)^β as the power β
rises to one and the ceiling c to infinity. Each stage raises both as far as keeps half of the particles
effective, resamples, and moves them until they have forgotten their parents.

The ceiling is for a noise that is learned. At one critical power all its sizes are about equally probable,
and just past that the particles would fall through them all at once, and freeze on one stretch of a ridge or
in a local mode. Under the ceiling they can sink no further than the best of them already have.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.adaptation.mixtures import subdivided
from dcto_torch.inference.adaptation.triangular_map import CurvedMixture, TriangularMap
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.movers import LocalMoves
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Geometry, Mixture, cholesky, prior_mixture
from dcto_torch.inference.population import Population
from dcto_torch.inference.search.modes import NO_PROBABILITY
from dcto_torch.inference.weights import effective_sample_size, resample

# The share of the particles that each stage keeps effective, as is usual.
_KEPT = 0.5
# The ceiling never passes this quantile of the particles' likelihoods, until it can go altogether.
_HIGHEST_CEILING = 0.95
# Each stage about halves the volume, so by then the posterior would hold 1e-60 of the prior.
_MOST_STAGES = 200
# The levels that are tried at once, in place of a bisection.
_CANDIDATES = 48
# The correlation with their parents that particles may keep, and the most rounds spent on losing the rest.
# Later stages go on with that work, and chains make the final draws.
_MEMORY, _MOST_ROUNDS = 0.5, 6


@dataclass(frozen=True)
class Generation:
    """Equally weighted `positions` with their whole log density, and a `proposal` fitted to their parents."""

    positions: Tensor
    values: Tensor
    is_last: bool
    proposal: CurvedMixture


@dataclass(frozen=True)
class _Level:
    """β, and log c."""

    power: float = 0.0
    ceiling: float = -math.inf

    def __call__(self, log_ratios: Tensor) -> Tensor:
        return self.power * log_ratios.clamp(max=self.ceiling) if self.power else torch.zeros_like(log_ratios)


_POSTERIOR = _Level(1.0, math.inf)


def temper(
    density: Density,
    base: Mixture | None,
    count: int,
    moves: LocalMoves,
    generator: torch.Generator,
    title: str,
) -> Iterator[Generation]:
    """Yields one population, stage by stage. The last has power one, unless the stages run out."""
    positions, values = _possible_starts(density, base, count, generator)
    proposal, level = CurvedMixture(base or prior_mixture(density.dimensions, generator.device)), _Level()
    for number in range(1, _MOST_STAGES + 1):
        clock.stage(f"{title}, stage {number}, power {level.power:.1g}")
        possible = values.isfinite()
        positions, log_ratios = positions[possible], (values - _log_base(base, positions))[possible]
        earlier, level = level, _next_level(level, log_ratios)
        log_weights = level(log_ratios) - earlier(log_ratios)
        weights = log_weights.softmax(0) * effective_sample_size(log_weights)
        straightening = TriangularMap.fitted(positions)
        straight = straightening.inverse(positions)
        proposal = CurvedMixture(
            subdivided(proposal.under(straightening), straight, weights, generator), straightening
        )
        tempered = straightening.of(density.with_function(partial(_tempered, density, base, level)))
        parents = straight[resample(weights, count, generator)]
        geometry = Geometry(proposal.base, cholesky(parents.T.cov().reshape(density.dimensions, -1)))
        population = Population(
            TargetDensity(tempered, tempered), parents, moves, generator, geometry=geometry
        )
        population.forget(_MEMORY, _MOST_ROUNDS)
        values = density(positions := straightening.forward(population.state.position))
        yield Generation(positions, values, level == _POSTERIOR, proposal)
        if level == _POSTERIOR:
            return


def _tempered(density: Density, base: Mixture | None, level: _Level, positions: Tensor) -> Tensor:
    log_base = _log_base(base, positions)
    return log_base + level(
        density.function(positions).nan_to_num(-math.inf, -math.inf, -math.inf) - log_base
    )


def _log_base(base: Mixture | None, positions: Tensor) -> Tensor:
    return positions.square().sum(-1) / -2 if base is None else base.log_prob(positions)


def _possible_starts(
    density: Density, base: Mixture | None, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draws from q: more than `count`, if so few are possible that they would not span the space."""
    for size in (count, 8 * count, 64 * count):
        positions = (
            normal((size, density.dimensions), generator) if base is None else base.sample((size,), generator)
        )
        if (values := density(positions)).isfinite().sum() >= count / 8:
            break
    if values.isfinite().sum() <= density.dimensions:
        raise InputError(NO_PROBABILITY)
    return positions, values


def _next_level(level: _Level, log_ratios: Tensor) -> _Level:
    """Finds the furthest level that keeps enough particles effective.

    The ceiling rises first, then the power.
    """
    before, least = level(log_ratios), _KEPT * len(log_ratios)

    def furthest(tempered: Tensor) -> int:
        """Picks among candidates in rising order, and gives -1 if even the first is too far."""
        return int((effective_sample_size(tempered - before) >= least).cumprod(0).sum()) - 1

    if furthest(log_ratios.unsqueeze(0)) == 0:
        return _POSTERIOR
    shares = torch.linspace(0, _HIGHEST_CEILING, _CANDIDATES, dtype=before.dtype, device=before.device)
    ceilings = log_ratios.quantile(shares, interpolation="lower").clamp(min=level.ceiling)
    index = furthest(level.power * torch.minimum(log_ratios, ceilings.unsqueeze(-1)))
    ceiling = float(ceilings[max(index, 0)])
    if index < _CANDIDATES - 1:
        return _Level(level.power, ceiling)
    # Far from the posterior the ratios can be of any size, so the rises are in their own unit.
    capped = log_ratios.clamp(max=ceiling)
    unit = ceiling - float(capped.quantile(0.8 * _KEPT, interpolation="higher"))
    if unit < 1e-6 and level.ceiling > -math.inf:
        # Most are level with the ceiling, as on a plateau. Only the few above it can lead anywhere.
        return (
            _Level(level.power, float(log_ratios.max())) if log_ratios.max() > ceiling + 1e-6 else _POSTERIOR
        )
    rises = torch.logspace(-2, 2, _CANDIDATES, dtype=before.dtype, device=before.device) / max(unit, 1e-6)
    powers = (level.power + rises).clamp(max=1.0)
    return _Level(float(powers[max(furthest(powers.unsqueeze(-1) * (capped - ceiling)), 0)]), ceiling)
