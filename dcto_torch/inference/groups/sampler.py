"""Starts, warms up and runs chains on a `Hierarchy`.

A step, and the warm-up, cost in proportion to the groups.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.chains import Chains, Task
from dcto_torch.inference.driver import run_chains
from dcto_torch.inference.groups.adaptation import MOST_NEWTON_STEPS, cheapest, tuned
from dcto_torch.inference.groups.hierarchy import Hierarchy
from dcto_torch.inference.groups.integrand import OverLatents
from dcto_torch.inference.groups.kernel import MultilevelKernel, MultilevelTuning
from dcto_torch.inference.groups.reparametrisation import Reparametrisation
from dcto_torch.inference.groups.search import holding_residuals, marginal_mode
from dcto_torch.inference.groups.transport import Transport
from dcto_torch.inference.importance.pool import Pool
from dcto_torch.inference.mixture import Mixture
from dcto_torch.inference.samplers.hmc import by_smc
from dcto_torch.inference.samplers.importance import adapting, by_importance
from dcto_torch.inference.search.caveats import UNCONFIRMED

# Each window's draws over all the chains, its least length, and its most leapfrog steps. They double, as
# Stan's do. With Newton steps only the metric is left to learn, and the last is not needed.
_WINDOWS = ((48, 10, 8), (128, 12, 16), (256, 16, 20))
# Iterations for the step size to settle after a retuning.
_ADAPTING = 8
# In shorter chains R-hat is so noisy that it seldom passes.
_FIRST_DRAWS = 48
# Chains that are more than this many times too short are retuned on their own draws, once.
_PATIENCE = (8, math.inf)
# Draws of the Laplace approximation at the mode, by which the first transport is chosen.
_PROBES = 48
# Newton steps for importance sampling. A third added nothing for a double exponential of five subjects.
_EXACT_ENOUGH = 2
# Where the groups leave more `Weighed.noise` than this at the mode, in that many draws, no weights can serve.
_MOST_NOISE, _NOISE_PROBES = 16.0, 8


def by_groups(task: Task, hierarchy: Hierarchy, always: bool = False) -> Iterator[Chains]:
    """Samples by importance, or else by chains, about the one mode that the hierarchy's start leads to.

    With `always` it runs chains alone.
    """
    hyper, is_alone = hierarchy.start(task.generator)
    space, mode = marginal_mode(hierarchy, hyper, task.density.work)
    yield Chains.on_the_way(mode.expand(_chain_count(task), -1), "hmc")
    chains = None if always else (yield from _by_importance(task, space, mode))
    chains = chains or (yield from _by_chains(task, space, mode))
    yield replace(chains, caveat=None if is_alone else UNCONFIRMED)


def _by_importance(
    task: Task, space: Reparametrisation, mode: Tensor
) -> Generator[Chains, None, Chains | None]:
    hyper = space.hierarchy.split(mode)[0]
    if not hyper.numel():
        return None
    laplace = Mixture.of(hyper, (space.factor @ space.factor.T).unsqueeze(0), hyper.new_ones(1))
    transport = replace(space.transport, newton_steps=_EXACT_ENOUGH)
    integrand = OverLatents(
        Reparametrisation.of(space.hierarchy, transport, identity_like(hyper), space.work)
    )
    if integrand(task.density, hyper.expand(_NOISE_PROBES, -1), task.generator).noise.median() > _MOST_NOISE:
        return None
    pool = Pool(task.density, integrand, laplace, True, task.generator)
    yield from adapting(task, pool)
    return (yield from by_importance(task, pool))


def _by_chains(task: Task, space: Reparametrisation, mode: Tensor) -> Generator[Chains, None, Chains]:
    count, generator, hierarchy = _chain_count(task), task.generator, space.hierarchy
    hyper = hierarchy.split(mode)[0]
    space = cheapest(space, hyper + normal((_PROBES, hyper.shape[-1]), generator) @ space.factor.T, mode)
    centre = space.positions(mode)[0]
    starts = centre + normal((count, hierarchy.dimensions), generator) / 2
    starts = space.coordinates(starts.where(space.density(starts).isfinite().unsqueeze(-1), centre))
    kernel = MultilevelKernel(MultilevelTuning(space, centre[0], 1.0, None), starts, generator, "hmc", None)
    return (yield from _run(kernel, task))


def by_tempered_groups(task: Task, hierarchy: Hierarchy) -> Iterator[Chains]:
    """Runs SMC on the hyperparameters, with the latents integrated out by Laplace's approximation.

    Chains on the exact density then start from its draws, and jump between its modes.
    """
    if not len(places := hierarchy.hyperparameters):
        return (yield from by_groups(task, hierarchy))
    origin = torch.zeros(1, hierarchy.dimensions, dtype=torch.float64, device=places.device)
    transport = Transport(hierarchy.levels, None, MOST_NEWTON_STEPS)
    space = Reparametrisation.of(hierarchy, transport, identity_like(origin[:, places]), task.density.work)
    marginal = replace(
        task, density=holding_residuals(space, origin), report=_each_coordinate, hint=None, minor=None
    )
    for found in by_smc(marginal):
        yield Chains.on_the_way(hierarchy.with_zero_latents(found.coordinates.flatten(0, 1)), "smc")
    hyper = found.coordinates.flatten(0, 1)
    positions = hierarchy.with_zero_latents(hyper[:: math.ceil(len(hyper) / _WINDOWS[-1][0])])
    scattered = positions + normal(positions.shape, task.generator).index_fill(-1, places, 0)
    draws = space.coordinates(scattered.where(space.density(scattered).isfinite().unsqueeze(-1), positions))
    starts = draws[torch.linspace(0, len(draws) - 1, _chain_count(task), device=draws.device).long()]
    tuning = tuned(space, draws, starts, task.generator)
    chains = yield from _run(MultilevelKernel(tuning, starts, task.generator, "smc", found.proposal), task)
    yield replace(chains, caveat=found.caveat)


def _run(kernel: MultilevelKernel, task: Task) -> Generator[Chains, None, Chains]:
    def retune(coordinates: Tensor) -> None:
        draws, latest = coordinates.flatten(0, 1), coordinates[:, -1]
        kernel.retune(tuned(kernel.tuning.space, draws, latest, task.generator), latest)

    def restart(coordinates: Tensor, attempt: int) -> None:
        retune(coordinates)
        kernel.advance(_ADAPTING, adapting=True)

    clock.stage("warming up")
    count = _chain_count(task)
    for window, (total, least, most_steps) in enumerate(_WINDOWS, 1):
        if window == len(_WINDOWS) and kernel.tuning.space.transport.newton_steps:
            break
        length = max(total // count, least)
        seen = kernel.advance(length, adapting=True, most_steps=most_steps).coordinates
        yield Chains.on_the_way(seen.flatten(0, 1), kernel.name)
        retune(seen[:, length // 3 :])
    kernel.advance(_ADAPTING, adapting=True)
    first = max(math.ceil(1.5 * task.ess / count), _FIRST_DRAWS)
    chains = yield from run_chains(kernel, task, first, _PATIENCE, restart)
    assert chains is not None
    return chains


def _chain_count(task: Task) -> int:
    """Takes as many chains as share the cost of a call, and the four that R-hat needs at least."""
    return 4 if task.density.break_even < 16 else 16 if task.density.is_cheap else 8


def _each_coordinate(coordinates: Tensor) -> Tensor:
    return coordinates.movedim(-1, 0)
