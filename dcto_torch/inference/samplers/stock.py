"""Any Pyro `MCMCKernel` as a sampler."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from dcto_torch import clock
from dcto_torch.gp.randomness import choose
from dcto_torch.inference.adaptation.mixtures import geometry_of_modes
from dcto_torch.inference.chains import Chains, Task
from dcto_torch.inference.driver import run_chains
from dcto_torch.inference.kernels.movers import StockMover
from dcto_torch.inference.kernels.stock import KernelFactory, StockChains
from dcto_torch.inference.search.caveats import caveat_of
from dcto_torch.inference.search.modes import find_modes

# Stan's number of chains, and the least length that its diagnostics ask of each.
_CHAINS, _FIRST_DRAWS = 4, 100
# The searches for modes, and the candidates for each chain's start. Both cost little beside one chain.
_STARTS, _CANDIDATES = 32, 64
# The cap on a run at the default ESS. Each gradient serves one chain, so there are more than our HMC gets.
_MOST_GRADIENTS = 200_000


@dataclass(frozen=True)
class StockSampler:
    """A `Sampler` that runs the kernel that a `factory` makes, from starts about the modes."""

    factory: KernelFactory

    def stages(self, task: Task) -> Iterator[Chains]:
        density, generator = task.density, task.generator
        search = find_modes(density, _STARTS, generator, task.hint)
        modes, geometry = search.modes, geometry_of_modes(search.modes)
        positions = geometry.proposal.sample((_CANDIDATES, _CHAINS), generator)
        picked = choose(density(positions) - geometry.proposal.log_prob(positions), generator)
        positions = positions.take_along_dim(picked[None, :, None], 0)[0]
        yield Chains.on_the_way(positions, "search")
        clock.stage("warming up")
        jumps = geometry.proposal if len(modes.shares) > 1 else None
        centre = modes.centres[modes.shares.argmax()]
        kernel = StockChains(self.factory, density, centre, geometry.factor, positions, jumps, generator)
        chains = yield from run_chains(kernel, task, _FIRST_DRAWS, most_gradients=_MOST_GRADIENTS)
        assert chains is not None
        yield replace(chains, caveat=caveat_of(density, search, chains.coordinates))

    def mover(self) -> StockMover:
        return StockMover(self.factory)
