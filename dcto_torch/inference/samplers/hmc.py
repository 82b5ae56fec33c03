"""Batched HMC with jumps, started from the modes or from tempered populations."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial

from dcto_torch import clock
from dcto_torch.gp.randomness import generator_for
from dcto_torch.inference.adaptation.funnel import FunnelMap
from dcto_torch.inference.adaptation.warm_up import (
    from_pool,
    from_populations,
    is_curved,
    restart,
    tune_trajectories,
)
from dcto_torch.inference.chains import PROVISIONAL_DRAWS, Chains, Task, in_coordinates
from dcto_torch.inference.density import Density
from dcto_torch.inference.driver import run_chains
from dcto_torch.inference.importance.integrands import Whole
from dcto_torch.inference.importance.pool import Pool
from dcto_torch.inference.samplers.importance import adapting, by_importance
from dcto_torch.inference.search.caveats import caveat_of
from dcto_torch.inference.search.laplace import MOSTLY_REACHED, ModeSearch, modes_among
from dcto_torch.inference.search.modes import ascend, find_modes
from dcto_torch.inference.smc.replicates import explore
from dcto_torch.inference.superchains import Superchains

# Past this many parameters, for a cheap density and for a costly one, a population that could be afforded is
# too small to learn a shape from.
_MOST_TEMPERED, _FEW_DIMENSIONS = 32, 12
# The driver's patience. It grows, since each new start is longer and has less to learn. Where SMC can take
# over, it does so after the second.
_PATIENCE = (4, 7, 10, math.inf)
# In shorter chains R-hat is so noisy that it seldom passes, even for independent draws.
_FIRST_DRAWS = 72


def by_hmc(task: Task, always: bool) -> Iterator[Chains]:
    """Tries importance sampling, then batched HMC with jumps, and hands over to SMC as soon as it must.

    With `always` it runs chains alone, and every draw has a full trajectory.
    """
    search = yield from _searched(task)
    yield from _outside_funnel(task, search, partial(_by_hmc, always=always))


def _outside_funnel(
    task: Task, search: ModeSearch, sampler: Callable[[Task, ModeSearch], Iterator[Chains]]
) -> Iterator[Chains]:
    """Runs the `sampler` in coordinates that open any funnel. They suit one mode, and would bend others."""
    density = task.density
    if density.funnel is None or len(search.sizeable) > 1:
        return sampler(task, search)
    bijection = FunnelMap.about(density, density.funnel, search.best)
    opened, ends, led = bijection.opened(density), bijection.inverse(search.ends), search.owners >= 0
    tops, heights = ascend(opened, bijection.inverse(search.modes.centres))
    ends, values = (
        tops[search.owners].where(led.unsqueeze(-1), ends),
        heights[search.owners].where(led, opened(ends)),
    )
    moved = replace(modes_among(opened, ends, values), is_dense=search.is_dense)
    return in_coordinates(bijection, opened, task, lambda working: sampler(working, moved))


def _by_hmc(task: Task, search: ModeSearch, always: bool) -> Iterator[Chains]:
    density, generator = task.density, task.generator
    may_temper = not always and density.dimensions <= (
        _MOST_TEMPERED if density.is_cheap else _FEW_DIMENSIONS
    )
    if may_temper and not _is_searched_out(search, density):
        return (yield from _by_smc(task, search))
    pool = Pool(density, Whole(), search.modes, True, generator)
    yield from adapting(task, pool)
    superchains = _superchains(task)
    kernel = from_pool(pool, superchains, generator)
    separate = len(search.sizeable)
    is_poor = is_curved(kernel, separate) or kernel.tuning.period == 1
    # Populations cost many evaluations and trajectories many calls, so a cheap density need not try those
    # first.
    if is_poor and may_temper and density.is_cheap and density.dimensions <= _FEW_DIMENSIONS:
        return (yield from _by_smc(task, search))
    chains = None if always or is_curved(kernel, separate) else (yield from by_importance(task, pool))
    if chains is None:
        kernel.tuning = replace(kernel.tuning, geometry=pool.geometry)
        if is_poor:
            yield Chains.on_the_way(kernel.state.position, kernel.name)
            tune_trajectories(kernel, search.modes)
        if may_temper and is_curved(kernel, separate):
            return (yield from _by_smc(task, search))
        kernel.always = always
        patience, retune = _PATIENCE[:2] if may_temper else _PATIENCE, partial(restart, kernel, search.modes)
        chains = yield from run_chains(
            kernel, task, _first_draws(superchains, task), patience, retune, superchains=superchains
        )
    if chains is None:
        return (yield from _by_smc(task, search))
    yield replace(chains, caveat=caveat_of(density, search, chains.coordinates))


def by_smc(task: Task) -> Iterator[Chains]:
    """Runs independent populations, and then chains from them all, which give the ESS and R-hat."""
    search = yield from _searched(task)
    yield from _outside_funnel(task, search, _by_smc)


def _by_smc(task: Task, search: ModeSearch) -> Iterator[Chains]:
    found = yield from explore(task.density, search, task.generator)
    superchains = _superchains(task)
    kernel, confirmed = from_populations(task.density, found, superchains, task.generator)
    retune = partial(restart, kernel, None)
    chains = yield from run_chains(
        kernel, task, _first_draws(superchains, task), _PATIENCE, retune, superchains=superchains
    )
    assert chains is not None
    caveat = caveat_of(task.density, found.search, chains.coordinates, confirmed)
    yield replace(chains, caveat=clock.TIME if found.hurried and caveat else caveat)


def _searched(task: Task) -> Generator[Chains, None, ModeSearch]:
    density = task.density
    # About as many starts as a call carries for nothing, until BFGS's own algebra outweighs the density.
    starts = 128 if density.break_even >= 2_048 else 32 if density.break_even >= 32 else 16
    search = find_modes(density, starts, task.generator, task.hint)
    stream = generator_for(0, "stopgap", task.generator.device)
    yield Chains.on_the_way(search.modes.sample((PROVISIONAL_DRAWS,), stream), "search")
    return search


def _is_searched_out(search: ModeSearch, density: Density) -> bool:
    """Says whether the modes were reached so often that a better one is unlikely to have been missed."""
    often = search.is_often_reached and density.least_squares is not None
    return search.is_saturated() and (search.reached >= MOSTLY_REACHED or often or search.is_dense)


def _superchains(task: Task) -> Superchains:
    """Takes more chains to share the cost of a call, while each still has an ESS of about 50 for R-hat."""
    ess, density, device = task.ess, task.density, task.generator.device
    count = 8 if ess < 800 else 32 if ess >= 1500 and density.is_cheap else 16
    return Superchains.on(device, count // 2 if density.is_costly else count, density)


def _first_draws(superchains: Superchains, task: Task) -> int:
    """Allows for draws that are each about 70% of an independent one, as those of good jumps are."""
    return max(math.ceil(1.4 * task.ess / superchains.count), _FIRST_DRAWS)
