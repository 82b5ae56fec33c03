"""Start, warm up and run chains on a tree, or say that they will not do."""

import math
from collections.abc import Generator
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.sizing import widened
from dcto_torch.inference.adaptation.block_proposal import BlockProposal
from dcto_torch.inference.chains import Chains, Task, until_converged
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.gibbs import MetropolisWithinGibbs
from dcto_torch.inference.partition import Partition
from dcto_torch.inference.search.bfgs import bfgs
from dcto_torch.inference.search.modes import MOSTLY_REACHED, depth_of, scattered_starts

_STARTS = 16
_WINDOWS = (6, 10, 16, 24)
# A search may stop this far below its mode for each parameter. Chains will lie five times as far below.
_GAIN = 0.1
_LEAST_CHANCE = 0.06
# Chains that are still this many times too short after the first block are better given up.
_HOPELESS = 12
# The likeness is refitted whenever its draws have grown by this factor, which soon becomes rare.
_GROWTH, _MOST_FITTED = 1.7, 4_000


def by_gibbs(task: Task, partition: Partition) -> Generator[Chains, None, bool]:
    """Returns whether they did. If not, the posterior has traps or a shape that calls for gradients."""
    density, generator = task.density, task.generator
    clock.stage("searching for modes")
    count, size = (
        widened(_STARTS, density.piece(generator.device), generator.device),
        partition.shared.numel() + len(partition.blocks),
    )
    starts = scattered_starts(density, count, generator, task.hint)
    ends, values = bfgs(density, starts, _GAIN * density.dimensions, 40 + 6 * partition.shared.numel())
    peaks = ends[values.argsort(descending=True)[: int((values > values.max() - depth_of(size)).sum())]]
    yield Chains.on_the_way(peaks, "hmc")
    if len(peaks) < MOSTLY_REACHED * len(ends) or _hides_a_mode(density, peaks[0], float(values.max())):
        return False
    clock.stage("warming up")
    kernel = MetropolisWithinGibbs(
        BlockProposal.about(partition, density, peaks), peaks.repeat(count, 1)[:count], density, generator
    )
    for length in _WINDOWS:
        seen = kernel.run(length)[:, length // 6 :]
        chance = kernel.learn(seen.flatten(0, 1))
        yield Chains.on_the_way(seen.flatten(0, 1), "hmc")
    if chance < _LEAST_CHANCE:
        return False
    kernel.keep(_oddest_first(partition, seen)[::2])
    history, fitted = [seen.flatten(0, 1)], seen[..., 0].numel()

    def advance(draws: int) -> Tensor:
        nonlocal fitted
        if _GROWTH * fitted <= sum(map(len, history)) and fitted < _MOST_FITTED:
            kernel.learn(known := torch.cat(history))
            fitted = len(known)
        history.append((block := kernel.run(draws)).flatten(0, 1))
        return block

    first = max(math.ceil(1.4 * task.ess / len(kernel.position)), 96)
    like = Chains(kernel.position, None, "hmc")
    chains = yield from until_converged(advance, task, first, like, lambda shortfall: shortfall > _HOPELESS)
    assert chains.convergence is not None
    yield replace(chains, proposal=kernel.proposal)
    return chains.convergence.shortfall(task.ess) <= 1 or chains.coordinates.shape[1] >= task.most_draws


def _hides_a_mode(density: Density, best: Tensor, height: float) -> bool:
    """Whether a scan shows a second well of the constants that may matter, which sweeps would never enter."""
    if density.scan is None or len(starts := density.scan(best)) < 2:
        return False
    values = bfgs(density, starts, _GAIN * density.dimensions, 40)[1]
    return int((values > height - depth_of(1)).sum()) > 1 or bool(values.max() > height + depth_of(1))


def _oddest_first(partition: Partition, draws: Tensor) -> Tensor:
    """A chain that has a mode to itself must be among those kept, for R-hat to see it."""
    shared = partition.taken(draws, partition.shared)[..., 0, :]
    means = shared.mean(1)
    sds = (shared - means.unsqueeze(1)).square().mean(1).sqrt()
    return ((means - means.median(0).values) / sds.mean(0)).norm(dim=-1).argsort(descending=True)
