"""Any Pyro `MCMCKernel` as a sampler. Such a kernel moves one chain, so the chains take turns with it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import choose, lent_to_global
from dcto_torch.inference.adaptation.mixtures import geometry_of_modes
from dcto_torch.inference.chains import Chains, Task, until_converged
from dcto_torch.inference.kernels.metropolis import jump, make_offers
from dcto_torch.inference.kernels.movers import StockMover
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.kernels.stock import KernelFactory, TunedKernel, kernel_name
from dcto_torch.inference.search.caveats import caveat_of
from dcto_torch.inference.search.modes import find_modes

_CHAINS = 4
_FIRST_DRAWS = 100
# The cap on a run at the default ESS, in evaluations of the density for all the chains together.
_MOST_EVALUATIONS = 200_000
_JUMP_TRIES = 8


@dataclass(frozen=True)
class StockSampler:
    """A `Sampler`. Where there are several modes, our jumps carry the chains between them."""

    factory: KernelFactory

    def stages(self, task: Task) -> Iterator[Chains]:
        density, generator, name = task.density, task.generator, kernel_name(self.factory)
        search, target = find_modes(density, 32, generator, task.hint), TargetDensity(density, density)
        modes, geometry = search.modes, geometry_of_modes(search.modes)
        positions = geometry.proposal.sample((64, _CHAINS), generator)
        picked = choose(density(positions) - geometry.proposal.log_prob(positions), generator)
        positions = positions.take_along_dim(picked[None, :, None], 0)[0]
        yield (start := Chains.on_the_way(positions, name))
        clock.stage("warming up")
        with lent_to_global(generator):
            kernel = TunedKernel(
                self.factory, density.function, modes.centres[modes.shares.argmax()], geometry.factor
            )

        def advance(draws: int) -> Tensor:
            nonlocal positions
            stretch, runs = draws if len(modes.shares) == 1 else 1, []
            for _ in range(draws // stretch):
                if len(modes.shares) > 1:
                    (offer,) = make_offers(target, geometry.proposal, (_JUMP_TRIES, 1, _CHAINS), generator)
                    positions = jump(target.state(positions), offer, geometry.proposal)[0].position
                with lent_to_global(generator):
                    runs.append(
                        torch.stack([kernel.run(density.function, each, stretch) for each in positions])
                    )
                positions = runs[-1][:, -1]
            return torch.cat(runs, dim=1)

        budget = _MOST_EVALUATIONS * max(task.ess / 400, 1)
        chains = yield from until_converged(
            advance, task, _FIRST_DRAWS, start, lambda _: kernel.evaluations > budget
        )
        yield replace(chains, caveat=caveat_of(density, search, chains.coordinates))

    def mover(self) -> "StockMover":
        return StockMover(self.factory)
