"""Move every branch at once, and accept each alone; then move the trunk.

One call does the work of a call for each branch, and no move has more dimensions than one branch has.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import uniform
from dcto_torch.inference.adaptation.block_proposal import BlockProposal
from dcto_torch.inference.adaptation.reference import Reference
from dcto_torch.inference.density import Density

# Every so many sweeps have a local try too, which frees a chain from a blind spot of the likeness.
_LOCAL_PERIOD = 3
# The chance of a jump that a sweep should offer the trunk, and the branch that jumps least.
_ENOUGH = 0.85
_MOST_TRIES = 6


class MetropolisWithinGibbs:
    """Chains at a `position`, `chains x parameters`."""

    def __init__(
        self, proposal: BlockProposal, position: Tensor, density: Density, generator: torch.Generator
    ) -> None:
        self.proposal, self.position, self._density, self._generator = proposal, position, density, generator
        self._terms = self._evaluated(position[None])[0]
        self._sweeps = 0
        self._tries = {"shared": 1, "blocks": 1}
        self._chances: dict[str, list[Tensor]] = {"shared": [], "blocks": []}

    def run(self, count: int) -> Tensor:
        """`chains x draws x parameters` more."""
        draws = []
        for _ in range(count):
            self._sweep()
            draws.append(self.position)
        return torch.stack(draws, 1)

    def keep(self, chains: Tensor) -> None:
        self.position, self._terms = self.position[chains], self._terms[chains]

    def learn(self, draws: Tensor) -> float:
        """Refit the likeness. Returns the least chance that a try has had since the last time."""
        chances = {
            kind: float(torch.stack(each).mean(0).min()) for kind, each in self._chances.items() if each
        }
        for kind, chance in chances.items():
            needed = math.log(1 - _ENOUGH) / math.log(1 - min(max(chance, 0.01), 0.99))
            # Tries that leave a call short of its chunk cost little.
            free = self._density.break_even // (2 * len(self.position))
            self._tries[kind], self._chances[kind] = min(max(round(needed), free, 1), _MOST_TRIES), []
        self.proposal = self.proposal.refitted(draws, self._generator)
        return min(chances.values())

    def _sweep(self) -> None:
        proposal, self._sweeps = self.proposal, self._sweeps + 1
        shared, blocks = proposal.parted(self.position)

        def of_branches(tried: Tensor) -> Tensor:
            return self._evaluated(proposal.joined(shared, tried))

        def of_trunks(tried: Tensor) -> Tensor:
            positions = proposal.joined(tried, blocks)
            return self._evaluated(positions.flatten(0, 1)[None])[0].unflatten(0, tried.shape[:2])

        blocks = self._moved("blocks", proposal.blocks, blocks, of_branches)
        if shared.numel():
            shared = self._moved("shared", proposal.shared, shared, of_trunks)
        self.position = proposal.joined(shared, blocks)

    def _moved(
        self, kind: str, reference: Reference, here: Tensor, terms_at: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Metropolis–Hastings steps to each try in turn. A local one too weighs density over reference."""
        generator, far = self._generator, self._tries[kind]
        is_local = self.proposal.regression is None or self._sweeps % _LOCAL_PERIOD == 0
        near = [reference.near(here, generator)[None]] if is_local else []
        tried = torch.cat([here[None], *near, reference.sample((far, len(here)), generator)])
        terms = torch.cat([self._terms[None], terms_at(tried[1:])])
        weights = (terms.sum(-1, keepdim=True) if kind == "shared" else terms) - reference.log_prob(tried)
        bars = weights - uniform(weights.shape, generator).log()
        weight, picked = weights[0], torch.zeros_like(weights[0], dtype=torch.long)
        for number in range(1, len(tried)):
            accepted = bars[number] > weight
            weight, picked = weights[number].where(accepted, weight), picked.masked_fill(accepted, number)
        self._chances[kind].append(accepted.to(weights).mean(0))
        self._terms = terms.take_along_dim(picked[None], 0)[0]
        return tried.take_along_dim(picked[None, ..., None], 0)[0]

    def _evaluated(self, positions: Tensor) -> Tensor:
        terms = []
        with torch.no_grad():
            for piece in positions.tensor_split(
                math.ceil(positions.shape[1] / self._density.piece(positions.device)), 1
            ):
                clock.check()
                terms.append(self.proposal.partition.terms(piece))
        return torch.cat(terms, 1).nan_to_num(-math.inf, -math.inf, -math.inf)
