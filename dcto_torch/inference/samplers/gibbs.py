"""Samples a partitioned density: by importance with its blocks integrated out, or else by Gibbs sweeps."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.inference.adaptation.block_proposal import BlockProposal
from dcto_torch.inference.chains import Chains, Task
from dcto_torch.inference.density import Density
from dcto_torch.inference.driver import run_chains
from dcto_torch.inference.importance.integrands import Collapsed
from dcto_torch.inference.importance.pool import Pool
from dcto_torch.inference.kernels.gibbs import MetropolisWithinGibbs
from dcto_torch.inference.partition import Partition
from dcto_torch.inference.samplers.importance import adapting, by_importance
from dcto_torch.inference.search.bfgs import bfgs
from dcto_torch.inference.search.laplace import MOSTLY_REACHED, depth_of
from dcto_torch.inference.search.modes import scattered_starts, unexplained_wells
from dcto_torch.inference.superchains import Superchains

# The searches, and the chains of the warm-up. R-hat needs each chain to be long, so only half of them go on,
# or a quarter where each adds to the cost.
_STARTS = 16
# The sweeps between refits of the proposal. They grow, as Stan's windows do, since each starts better.
_WINDOWS = (6, 10, 16, 24)
# A search may stop this far below its mode for each parameter. Chains will lie five times as far below.
_GAIN = 0.1
# Below this chance for a try, even a sweep with the most tries seldom moves, and gradients do better.
_LEAST_CHANCE = 0.06
# So they do for chains that are still this many times too short.
_PATIENCE = 12
# Shorter chains hardly ever pass R-hat in all of the many parameters that a partition has.
_FIRST_DRAWS = 96
# The tries that integrate the blocks out grow with their coordinates. Past this many, sweeps should cost
# less: that is extrapolated from 50 outputs, which have 300.
_MOST_INTEGRATED = 800


def by_gibbs(task: Task, partition: Partition) -> Generator[Chains, None, bool]:
    """Returns whether it did. If not, the posterior has traps or a shape that calls for gradients."""
    density, generator = task.density, task.generator
    chains = Superchains.on(generator.device, _STARTS, density)
    clock.stage("searching for modes")
    ends, values = _ascended(density, partition, scattered_starts(density, _STARTS, generator, task.hint))
    depth = depth_of(partition.shared.numel() + len(partition.blocks))
    peaks = ends[values.argsort(descending=True)[: int((values > values.max() - depth).sum())]]
    yield Chains.on_the_way(peaks, "search")
    if len(peaks) < MOSTLY_REACHED * len(ends):
        return False
    # Sweeps would never enter a second well of the constants.
    wells, _ = unexplained_wells(density, peaks[0], peaks[:1], torch.ones_like(peaks[:1]))
    if len(wells) and _ascended(density, partition, wells)[1].max() > values.max() - depth_of(1):
        return False
    clock.stage("warming up")
    proposal = BlockProposal.about(partition, density, peaks)
    if partition.shared.numel() and (density.solving or partition.blocks.numel() <= _MOST_INTEGRATED):
        pool = Pool(density, Collapsed(proposal), proposal.shared.of_block(0), False, generator)
        yield from adapting(task, pool)
        if (yield from by_importance(task, pool)) is not None:
            return True
    kernel = MetropolisWithinGibbs(
        proposal, chains.started(peaks.repeat(_STARTS, 1)[:_STARTS]), density, generator
    )
    for length in _WINDOWS:
        seen = kernel.advance(length).coordinates[:, length // 6 :]
        chance = kernel.learn(seen.flatten(0, 1))
        yield Chains.on_the_way(seen.flatten(0, 1), kernel.name)
    if chance < _LEAST_CHANCE:
        return False
    step = 4 if density.is_costly and chains.size == 1 else 2
    kernel.keep(chains.members(_oddest_first(partition, chains.folded(seen, task.ess))[::step]))
    first = max(math.ceil(1.4 * task.ess / (_STARTS // step)), _FIRST_DRAWS)
    return (yield from run_chains(kernel, task, first, [_PATIENCE], superchains=chains)) is not None


def _ascended(density: Density, partition: Partition, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Climbs roughly. The blocks climb side by side, so only the shared coordinates call for more steps."""
    return bfgs(density, starts, _GAIN * density.dimensions, 40 + 6 * partition.shared.numel())


def _oddest_first(partition: Partition, draws: Tensor) -> Tensor:
    """Orders the chains, so that one that has a mode to itself is among those kept, for R-hat to see it."""
    shared = partition.taken(draws, partition.shared)[..., 0, :]
    means = shared.mean(1)
    sds = (shared - means.unsqueeze(1)).square().mean(1).sqrt()
    return ((means - means.median(0).values) / sds.mean(0)).norm(dim=-1).argsort(descending=True)
