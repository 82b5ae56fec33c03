"""Many chains moved together: jumps from a mixture that is fitted to them all, then a local move.

The cut and a campaign's particles both use it, and differ only in when they stop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.adaptation.mixtures import fit_geometry
from dcto_torch.inference.density import Density, LogDensity
from dcto_torch.inference.kernels.metropolis import jump, make_offers
from dcto_torch.inference.kernels.movers import Mover, Trajectories
from dcto_torch.inference.kernels.state import State, TargetDensity, is_steady
from dcto_torch.inference.mixture import Geometry
from dcto_torch.inference.search.modes import Modes

_TRIES = 4
# Below the first, local moves must do the work. Above the second, they would add only cost.
_POOR_JUMP_RATE, _AMPLE_JUMP_RATE = 0.3, 0.6
# After this many rounds of poor jumps the chains are centred, and after that many a surrogate is given up.
_CENTRE_AFTER, _EXACT_AFTER = 2, 6


class Population:
    """The chains share one proposal, which is too wide when each one's density is narrow and lies elsewhere.

    They then move relative to a regression on their `traits`: `chains x k` numbers that do not change.
    """

    def __init__(
        self,
        target: TargetDensity,
        start: Tensor,
        mover: Mover,
        generator: torch.Generator,
        traits: Callable[[], Tensor] | None = None,
    ) -> None:
        self.target, self.mover, self.generator, self.traits = target, mover, generator, traits
        self.state = target.state(start)
        self._rounds = 0
        self._terms: Tensor | None = None

    def advance(self) -> float:
        """One round of moves. Returns the share of the chains' memory that is left."""
        state, target, generator = self.state, self.target, self.generator
        if self._terms is not None:
            centres = _regression(self._terms, state.position)
            state, target = (
                replace(state, position=state.position - centres, offered=None),
                _about(target, centres),
            )
        geometry = _geometry(state, generator)
        (offer,) = make_offers(target, geometry.proposal, (_TRIES, 1, len(state.position)), generator)
        state, jumped = jump(state, offer, geometry.proposal)
        jump_rate = float(jumped.double().mean())
        state, kept = self.mover.move(target, state, geometry.factor, jump_rate, generator)
        self.state = state if self._terms is None else replace(state, position=state.position + centres)
        self._rounds += 1
        if jump_rate < _POOR_JUMP_RATE:
            self._try_harder()
        return (1 - jump_rate) * kept

    def _try_harder(self) -> None:
        if self._rounds >= _CENTRE_AFTER and self._terms is None and self.traits is not None:
            self._terms = _polynomial(self.traits())
        density, state = self.target.density, self.state
        if self._rounds >= _EXACT_AFTER and self.target.surrogate is not density:
            self.target = TargetDensity(density, density)
            self.state = State(state.position, state.log_density, state.log_density)


def _geometry(state: State, generator: torch.Generator) -> Geometry:
    positions = state.position
    spread = positions.T.cov().reshape(positions.shape[-1], -1)
    # Resampling leaves copies, which may span fewer directions than there are parameters.
    spread = spread + torch.diag(0.1 * spread.diagonal() + 1e-12)
    whole = Modes(positions.mean(0, keepdim=True), spread.unsqueeze(0), positions.new_ones(1))
    return fit_geometry(positions, state.log_density.isfinite().to(positions) + 1e-3, whole, generator)


@dataclass(frozen=True, kw_only=True)
class _Centred(Density):
    """`inner`, with each chain's origin at its row of `centres`."""

    inner: Density
    centres: Tensor

    def __call__(self, positions: Tensor) -> Tensor:
        return self.inner(positions + self.centres)

    def with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.with_gradient(positions + self.centres)

    def of_chain(self, index: int) -> LogDensity:
        function = self.inner.of_chain(index)
        return lambda position: function(position + self.centres[index])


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


# The share of particles that may still sit where they started.
_MEMORY = 0.3
_MOST_ROUNDS = 20


def settle(target: TargetDensity, start: Tensor, generator: torch.Generator) -> State:
    """Move the particles until most have left their start, and their log densities have stopped rising."""
    population, memory = Population(target, start, Trajectories(), generator), 1.0
    for _ in range(_MOST_ROUNDS):
        before = population.state
        memory *= population.advance()
        if memory < _MEMORY and is_steady(before, population.state):
            break
    return population.state
