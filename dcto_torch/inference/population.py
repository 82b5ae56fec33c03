"""The one routine that moves a population of chains until it has forgotten its start.

Tempered SMC, a campaign's particles and the cut all use it.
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
from dcto_torch.inference.kernels.movers import POOR_JUMP_RATE, Mover, Trajectories
from dcto_torch.inference.kernels.state import State, TargetDensity, correlation, is_steady
from dcto_torch.inference.mixture import Geometry, Mixture

# The tries of a jump, where each round also pays for fitting a proposal.
_TRIES = 4
# A proposal that cannot change is not tried again once its jumps succeed less often than this.
_IDLE_JUMP_RATE = 0.05
# The rounds after which poor jumps are blamed on the chains' separate centres, and then on the surrogate.
# Before the first they may be the start's fault, and the second remedy costs the more.
_CENTRE_AFTER, _EXACT_AFTER = 2, 6
# For draws that only guide a choice of experiment: the memory that they may keep, and the most rounds.
_ROUGH_MEMORY, _ROUGH_ROUNDS = 0.3, 20


class Population:
    """Chains that move together, in rounds: a jump from one proposal, and then the `mover`'s local move.

    Unless a `geometry` is given, each round fits its own. The chains may then have a density each. Where
    those are narrow and lie apart, one proposal is too wide, so the chains move relative to a regression on
    their `traits`: `chains x k` numbers that do not change.
    """

    def __init__(
        self,
        target: TargetDensity,
        start: Tensor,
        mover: Mover,
        generator: torch.Generator,
        traits: Callable[[], Tensor] | None = None,
        geometry: Geometry | None = None,
    ) -> None:
        self.target, self.mover, self.generator = target, mover, generator
        self.state, self.rounds, self.memory = target.state(start), 0, 1.0
        self._traits, self._geometry, self._jump_rate = traits, geometry, 1.0
        self._terms: Tensor | None = None

    def forget(self, memory: float, most_rounds: int, until_steady: bool = False) -> bool:
        """Moves until the chains' correlation with where they are now is below `memory`, and says if it is.

        With `until_steady`, their log densities must also have stopped rising.
        """
        start, self.memory = self.state, 1.0
        for _ in range(most_rounds):
            before = self.state
            self.memory *= self._round()
            if self._geometry is not None:
                # Under one density it can be measured. Under many, their centres would pass for memory.
                self.memory = correlation(*(_traced(each, self._geometry) for each in (start, self.state)))
            if self.memory < memory and (not until_steady or is_steady(before, self.state)):
                return True
        return False

    def _round(self) -> float:
        """Returns the share of the chains' memory that should be left."""
        state, target, generator = self.state, self.target, self.generator
        if self._terms is not None:
            centres = _regression(self._terms, state.position)
            state = replace(state, position=state.position - centres, offered=None)
            target = target.changed(lambda each: _Centred(each.function, each.dimensions, each, centres))
        geometry = self._geometry or _fitted_geometry(state, generator)
        if self._geometry is None or self._jump_rate > _IDLE_JUMP_RATE:
            shape = (1 if self._geometry else _TRIES, 1, len(state.position))
            (offer,) = make_offers(target, geometry.proposal, shape, generator)
            state, jumped = jump(state, offer, geometry.proposal)
            self._jump_rate = float(jumped.double().mean())
        state, kept = self.mover.move(target, state, geometry, self._jump_rate, generator)
        self.state = state if self._terms is None else replace(state, position=state.position + centres)
        self.rounds += 1
        if self._jump_rate < POOR_JUMP_RATE:
            self._try_harder()
        return (1 - self._jump_rate) * kept

    def _try_harder(self) -> None:
        if self.rounds >= _CENTRE_AFTER and self._terms is None and self._traits is not None:
            self._terms = _polynomial(self._traits())
        density, state = self.target.density, self.state
        if self.rounds >= _EXACT_AFTER and self.target.surrogate is not density:
            self.target = TargetDensity(density, density)
            self.state = State(state.position, state.log_density, state.log_density)


def settle(target: TargetDensity, start: Tensor, generator: torch.Generator) -> State:
    """Moves particles until most have left their start, and their log densities have stopped rising."""
    population = Population(target, start, Trajectories(), generator)
    population.forget(_ROUGH_MEMORY, _ROUGH_ROUNDS, until_steady=True)
    return population.state


def _traced(state: State, geometry: Geometry) -> Tensor:
    """Returns what the chains must forget: their place along each whitened axis, and their log density."""
    whitened = torch.linalg.solve_triangular(geometry.factor, state.position.T, upper=False)
    return torch.cat([whitened, state.log_density[None]]).T


def _fitted_geometry(state: State, generator: torch.Generator) -> Geometry:
    positions = state.position
    spread = positions.T.cov().reshape(positions.shape[-1], -1)
    # Resampling leaves copies, which may span fewer directions than there are parameters.
    spread = spread + torch.diag(0.1 * spread.diagonal() + 1e-12)
    whole = Mixture.of(positions.mean(0, keepdim=True), spread.unsqueeze(0), positions.new_ones(1))
    return fit_geometry(positions, state.log_density.isfinite().to(positions) + 1e-3, whole, generator)


@dataclass(frozen=True)
class _Centred(Density):
    """The `inner` density, with each chain's origin at its row of `centres`."""

    inner: Density
    centres: Tensor

    def __call__(self, positions: Tensor) -> Tensor:
        return self.inner(positions + self.centres)

    def with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.with_gradient(positions + self.centres)

    def of_chain(self, index: int) -> LogDensity:
        function = self.inner.of_chain(index)
        return lambda position: function(position + self.centres[index])


def _polynomial(traits: Tensor) -> Tensor:
    """Returns a few terms in three principal components: too few for a chain to steer its own centre."""
    traits = traits.nan_to_num(0.0, 0.0, 0.0)
    components, sizes, _ = torch.linalg.svd(traits - traits.mean(0), full_matrices=False)
    components = components[:, :3][:, sizes[:3] > 1e-6 * sizes[0]] * math.sqrt(len(traits))
    linear = torch.nn.functional.pad(components, (1, 0), value=1.0)
    first, second = torch.triu_indices(linear.shape[1], linear.shape[1], device=linear.device)
    return torch.cat([linear[:, first] * linear[:, second], components**3, components.tanh()], dim=1)


def _regression(terms: Tensor, positions: Tensor) -> Tensor:
    """Fits by least absolute distance, so that chains still on their way count for little."""
    weights, ridge = torch.ones_like(positions[:, :1]), 1e-4 * len(terms) * identity_like(terms)
    for _ in range(4):
        weighted = (terms * weights / weights.mean()).T
        fitted = terms @ torch.linalg.solve(weighted @ terms + ridge, weighted @ positions)
        distances = (positions - fitted).norm(dim=1, keepdim=True)
        weights = 1 / distances.clamp(min=distances.median() + 1e-12)
    return fitted
