"""The sampler seam, and the choice that `sampler=` makes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.chains import Chains, Task
from dcto_torch.inference.groups.sampler import by_groups, by_tempered_groups
from dcto_torch.inference.kernels.movers import Mover, Trajectories
from dcto_torch.inference.kernels.stock import needs_model
from dcto_torch.inference.samplers.gibbs import by_gibbs
from dcto_torch.inference.samplers.hmc import by_hmc, by_smc
from dcto_torch.inference.samplers.stock import StockSampler


class Sampler(Protocol):
    def stages(self, task: Task) -> Iterator[Chains]:
        """Yields ever better draws, of which the last are the answer. `last_of` runs it against the clock."""

    def mover(self) -> Mover:
        """Returns its local move for the cut, where each of many chains has a density of its own."""


@dataclass(frozen=True)
class BatchedSampler:
    """Batched HMC with jumps.

    Unless `always`, it gives way to importance sampling or jumps wherever those do better, and to SMC where
    all of them fail.
    """

    always: bool = False

    def stages(self, task: Task) -> Iterator[Chains]:
        if task.density.hierarchy is not None:
            return by_groups(task, task.density.hierarchy, self.always)
        return self._by_gibbs_or_hmc(task)

    def _by_gibbs_or_hmc(self, task: Task) -> Iterator[Chains]:
        if (
            self.always
            or (partition := task.density.partition) is None
            or not (yield from by_gibbs(task, partition))
        ):
            yield from by_hmc(task, self.always)

    def mover(self) -> Trajectories:
        return Trajectories(self.always)


@dataclass(frozen=True)
class TemperedSampler:
    """Tempered SMC. The cut starts its chains by resampling already, so it has nothing to add there."""

    def stages(self, task: Task) -> Iterator[Chains]:
        if task.density.hierarchy is not None:
            return by_tempered_groups(task, task.density.hierarchy)
        return by_smc(task)

    def mover(self) -> Trajectories:
        return Trajectories()


NAMES: dict[str, Sampler] = {
    "auto": BatchedSampler(),
    "hmc": BatchedSampler(always=True),
    "smc": TemperedSampler(),
}


def sampler_for(given: Any) -> Sampler:
    """Refuses what cannot be a sampler, before any time is spent."""
    if isinstance(given, str):
        require_choice("sampler", given, NAMES)
        return NAMES[given]
    kind = given.func if isinstance(given, partial) else given
    if not isinstance(kind, type) or not issubclass(kind, MCMCKernel):
        found = f"an instance of {type(given).__name__}" if isinstance(given, MCMCKernel) else repr(given)
        raise InputError(
            f"sampler is {found}. Give {', '.join(map(json.dumps, NAMES))}, or the class of a Pyro kernel, "
            "such as pyro.infer.NUTS. Set its arguments with functools.partial."
        )
    keywords = getattr(given, "keywords", {})
    if getattr(given, "args", ()) or {"model", "potential_fn"} & set(keywords):
        raise InputError(
            "sampler was given a model, which is ours to give. Set only its options, by keyword."
        )
    if keywords.get("jit_compile"):
        raise InputError(
            "sampler cannot have jit_compile: the density's steps depend on its values. Drop it."
        )
    try:
        given(lambda: None) if needs_model(given) else given(potential_fn=torch.sum)
    except (TypeError, ValueError) as fault:
        raise InputError(f"The sampler {kind.__name__} cannot be made: {fault}") from None
    return StockSampler(given)
