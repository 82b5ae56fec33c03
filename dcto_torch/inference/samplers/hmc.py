"""Our two samplers, and the choice between them."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

from dcto_torch import clock
from dcto_torch.gp.randomness import generator_for
from dcto_torch.gp.sizing import widened
from dcto_torch.inference.adaptation.triangular_map import ShearedMixture, TriangularMap
from dcto_torch.inference.adaptation.warm_up import (
    from_modes,
    from_populations,
    is_curved,
    retune,
    tune_trajectories,
)
from dcto_torch.inference.chains import Chains, Task, until_converged
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.batched import BatchedHMC
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.search.caveats import caveat_of
from dcto_torch.inference.search.modes import MOSTLY_REACHED, Modes, ModeSearch, find_modes
from dcto_torch.inference.smc.replicates import explore

MOST_GRADIENTS = 30_000
"""The cap on a run at the default ESS, in gradient calls for all the chains together."""

# Past this many parameters, for a cheap density and for a costly one, a population that could be afforded is
# too small to learn a shape from.
_MOST_TEMPERED, _FEW_DIMENSIONS = 32, 12
# Chains that are more than this many times too short are worth more as a lesson in the posterior's shape.
_FAR_SHORT = 4
_WINDOWS = 3
# Of the hundreds of searches that a scout makes where there are traps.
_OFTEN_SCOUTED = 24
_FIRST_DRAWS = 72
_VERY_CHEAP_CHUNK = 2_048


def by_hmc(task: Task, always: bool, may_temper: bool) -> Iterator[Chains]:
    """Batched HMC with jumps. If it `may_temper`, it hands over to SMC at the first sign that it must.

    With `always`, every draw has a full trajectory.
    """
    density, generator = task.density, task.generator
    is_cheap = density.is_cheap
    may_temper = may_temper and density.dimensions <= (_MOST_TEMPERED if is_cheap else _FEW_DIMENSIONS)
    search = yield from _searched(task, "hmc")
    if may_temper and not _is_searched_out(search, density):
        return (yield from by_smc(task, search))
    kernel = from_modes(density, search.modes, _chain_count(task), generator)
    separate = len(search.sizeable)
    is_poor = is_curved(kernel, separate) or kernel.tuning.period == 1
    # Populations cost many evaluations and trajectories many calls, so a cheap density need not try those
    # first.
    if is_poor and may_temper and is_cheap and density.dimensions <= _FEW_DIMENSIONS:
        return (yield from by_smc(task, search))
    if is_poor:
        yield Chains.on_the_way(kernel.state.position, "hmc")
        tune_trajectories(kernel, search.modes)
    if may_temper and is_curved(kernel, separate):
        return (yield from by_smc(task, search))
    kernel.always = always
    chains = yield from _run(kernel, task, search.modes, TriangularMap(), "hmc", may_temper)
    if chains is None:
        return (yield from by_smc(task, search))
    yield replace(chains, caveat=caveat_of(density, search, chains.coordinates))


def by_smc(task: Task, search: ModeSearch | None = None) -> Iterator[Chains]:
    """Independent populations, then chains from them all, whose ESS and R-hat are those of any chains."""
    search = search or (yield from _searched(task, "smc"))
    found = yield from explore(task.density, search, task.generator)
    kernel, shear, confirmed = from_populations(task.density, found, _chain_count(task), task.generator)
    chains = yield from _run(kernel, task, None, shear, "smc")
    assert chains is not None
    caveat = caveat_of(task.density, found.search, chains.coordinates, confirmed)
    yield replace(chains, caveat=clock.TIME if found.hurried and caveat else caveat)


def _searched(task: Task, sampler: str) -> Generator[Chains, None, ModeSearch]:
    density = task.density
    # Where a piece holds thousands, a hundred starts cost little more than a few.
    starts = 128 if density.break_even >= _VERY_CHEAP_CHUNK else 32 if density.break_even >= 32 else 16
    search = find_modes(density, starts, task.generator, task.hint)
    modes = search.modes
    laplace = Mixture.of(modes.centres, modes.covariances, modes.shares)
    yield Chains.on_the_way(laplace.sample((200,), generator_for(0, "stopgap", modes.shares.device)), sampler)
    return search


def _is_searched_out(search: ModeSearch, density: Density) -> bool:
    """Whether the modes were reached so often that a better one is unlikely to have been missed."""
    often = search.reached * len(search.ends) >= _OFTEN_SCOUTED and density.least_squares is not None
    return search.is_saturated() and (search.reached >= MOSTLY_REACHED or often or search.is_dense)


def _chain_count(task: Task) -> int:
    """More chains share the cost of a call, but each must be long enough for R-hat."""
    ess, density, device = task.ess, task.density, task.generator.device
    if task.density.is_costly:
        return 4 if ess < 800 else 8
    count = 8 if ess < 800 else 32 if ess >= 1500 and density.is_cheap else 16
    return widened(count, density.piece(device), device)


def _run(
    kernel: BatchedHMC,
    task: Task,
    modes: Modes | None,
    shear: TriangularMap,
    sampler: str,
    may_fail: bool = False,
) -> Generator[Chains, None, Chains | None]:
    """Run to convergence or to the cap. Chains that are far short start again, tuned on their own draws.

    Returns None if it `may_fail`, and once was not enough. The kernel works in the coordinates of the
    `shear`.
    """
    windows = 1 if may_fail else _WINDOWS
    first = max(math.ceil(1.4 * task.ess / len(kernel.state.position)), _FIRST_DRAWS)
    budget = MOST_GRADIENTS * max(task.ess / 400, 1)
    for window in range(windows + 1):
        patience = _FAR_SHORT + 3 * window if window < windows or may_fail else math.inf

        def give_up(shortfall: float, patience: float = patience) -> bool:
            return shortfall > patience or kernel.gradients > budget

        like = Chains(
            kernel.state.position,
            None,
            sampler,
            proposal=ShearedMixture(kernel.tuning.geometry.proposal, shear),
        )
        chains = yield from until_converged(
            lambda count: shear.restored(kernel.run(count)), task, first * 2**window, like, give_up
        )
        assert chains.convergence is not None
        capped = chains.coordinates.shape[1] >= task.most_draws or kernel.gradients > budget
        if capped or chains.convergence.shortfall(task.ess) <= 1:
            return chains
        if window < windows:
            retune(kernel, shear.straightened(chains.coordinates), modes, window + 1)
            kernel.run(1, adapting=12)
    return None
