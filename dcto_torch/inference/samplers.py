"""The sampler seam, and the choice that `sampler=` makes."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.chains import Chains, Reporter
from dcto_torch.inference.density import Density
from dcto_torch.inference.population import Mover, Trajectories
from dcto_torch.inference.sampling import sample
from dcto_torch.inference.stock import StockSampler, needs_model

NAMES = ("auto", "hmc")


class Sampler(Protocol):
    def sample(
        self,
        density: Density,
        report: Reporter,
        ess: float,
        most_draws: int,
        generator: torch.Generator,
        tick: Callable[[], object],
        hint: Tensor | None = None,
    ) -> Chains:
        """Run until all that `report` gives has that bulk `ess` and a good R-hat, or for `most_draws`.

        `hint` is a point known to be good.
        """

    def mover(self) -> Mover:
        """Its local move for the cut, where each of many chains has a density of its own."""


@dataclass(frozen=True)
class BatchedSampler:
    """Batched HMC with jumps. Unless `always`, trajectories give way to jumps wherever those do better."""

    always: bool = False

    def sample(
        self,
        density: Density,
        report: Reporter,
        ess: float,
        most_draws: int,
        generator: torch.Generator,
        tick: Callable[[], object],
        hint: Tensor | None = None,
    ) -> Chains:
        return sample(density, report, ess, most_draws, generator, tick, hint, self.always)

    def mover(self) -> Trajectories:
        return Trajectories(self.always)


def sampler_for(given: Any) -> Sampler:
    """Refuses what cannot be a sampler, before any time is spent."""
    if isinstance(given, str):
        require_choice("sampler", given, NAMES)
        return BatchedSampler(always=given == "hmc")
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


def default_cap(ess: float) -> int:
    """The most draws of a chain."""
    return max(math.ceil(10 * ess), 4000)
