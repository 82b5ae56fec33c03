"""Metropolis-within-Gibbs: every block moves at once and accepts alone, and then the shared coordinates move.

One call does the work of a call for each block, and no move has more dimensions than one block has.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dcto_torch.gp.randomness import uniform
from dcto_torch.inference.adaptation.block_proposal import BlockProposal
from dcto_torch.inference.density import Density
from dcto_torch.inference.driver import Segment
from dcto_torch.inference.kernels.metropolis import crank_nicolson
from dcto_torch.inference.mixture import Mixture

# Every so many sweeps have a local try too, which frees a chain from a blind spot of the proposal.
_LOCAL_PERIOD = 3
# The chance of a jump that a sweep should offer the shared coordinates, and the block that jumps least. The
# last few percent would take as many tries again, and past that many tries another sweep does more good.
_ENOUGH, _MOST_TRIES = 0.85, 6
# The proposal is refitted whenever the draws have grown by this factor, and never past that many. So the
# adaptation ends, and the chains keep their density (Roberts and Rosenthal 2007).
_GROWTH, _MOST_FITTED = 1.7, 4_000


class MetropolisWithinGibbs:
    """A `Kernel` for a density with a partition. Its chains are at `position`, `chains x parameters`."""

    name, gradients = "gibbs", 0

    def __init__(
        self, proposal: BlockProposal, position: Tensor, density: Density, generator: torch.Generator
    ) -> None:
        self.proposal, self.position, self._density, self._generator = proposal, position, density, generator
        self._terms = self._density.by_block(position[None])[0]
        self._sweeps, self._fitted, self._history = 0, 0, position[:0]
        self._tries = {"shared": 1, "blocks": 1}
        self._chances: dict[str, list[Tensor]] = {"shared": [], "blocks": []}

    def advance(self, draws: int) -> Segment:
        if 0 < self._fitted < _MOST_FITTED and len(self._history) >= _GROWTH * self._fitted:
            self.learn(self._history)
        coordinates = torch.stack([self._sweep() for _ in range(draws)], 1)
        self._history = torch.cat([self._history, coordinates.flatten(0, 1)])
        return Segment(coordinates, torch.full_like(coordinates[..., 0], math.nan))

    def shorten_steps(self) -> None:
        """Does nothing, since it runs no trajectories."""

    def keep(self, chains: Tensor) -> None:
        self.position, self._terms = self.position[chains], self._terms[chains]

    def learn(self, draws: Tensor) -> float:
        """Refits the proposal, and returns the least chance that a try has had since the last time."""
        chances = {
            kind: float(torch.stack(each).mean(0).min()) for kind, each in self._chances.items() if each
        }
        for kind, chance in chances.items():
            needed = math.log(1 - _ENOUGH) / math.log(1 - min(max(chance, 0.01), 0.99))
            # Tries that cost half as much as the call itself are nearly free.
            free = self._density.break_even // (2 * len(self.position))
            self._tries[kind], self._chances[kind] = min(max(round(needed), free, 1), _MOST_TRIES), []
        self.proposal = self.proposal.refitted(draws, self._generator)
        self._history, self._fitted = draws, len(draws)
        return min(chances.values())

    def _sweep(self) -> Tensor:
        proposal, self._sweeps = self.proposal, self._sweeps + 1
        shared, blocks = proposal.parted(self.position)

        def of_blocks(tried: Tensor) -> Tensor:
            return self._density.by_block(proposal.joined(shared, tried))

        def of_shared(tried: Tensor) -> Tensor:
            positions = proposal.joined(tried, blocks)
            return self._density.by_block(positions.flatten(0, 1)[None])[0].unflatten(0, tried.shape[:2])

        blocks = self._moved("blocks", proposal.blocks, blocks, of_blocks)
        if shared.numel():
            shared = self._moved("shared", proposal.shared, shared, of_shared)
        self.position = proposal.joined(shared, blocks)
        return self.position

    def _moved(
        self, kind: str, mixture: Mixture, here: Tensor, terms_at: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Takes a Metropolis–Hastings step to each try in turn.

        The local try keeps the `mixture` invariant, so it too is judged by the density over the mixture.
        """
        generator, far = self._generator, self._tries[kind]
        is_local = self.proposal.regression is None or self._sweeps % _LOCAL_PERIOD == 0
        near = [crank_nicolson(mixture, here, generator)[None]] if is_local else []
        tried = torch.cat([here[None], *near, mixture.sample((far, len(here)), generator)])
        terms = torch.cat([self._terms[None], terms_at(tried[1:])])
        weights = (terms.sum(-1, keepdim=True) if kind == "shared" else terms) - mixture.log_prob(tried)
        bars = weights - uniform(weights.shape, generator).log()
        weight, picked = weights[0], torch.zeros_like(weights[0], dtype=torch.long)
        for number in range(1, len(tried)):
            accepted = bars[number] > weight
            weight, picked = weights[number].where(accepted, weight), picked.masked_fill(accepted, number)
        self._chances[kind].append(accepted.to(weights).mean(0))
        self._terms = terms.take_along_dim(picked[None], 0)[0]
        return tried.take_along_dim(picked[None, ..., None], 0)[0]
