"""What a sampler gives, and running one against the clock."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.convergence import Convergence, diagnose
from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Proposal

Reporter = Callable[[Tensor], Tensor]
"""Maps `chains x draws x parameters` coordinates to the `reported x chains x draws` that must converge."""

# Draws are handed over in blocks of this many, which is the most that a stop can lose.
_BLOCK = 48
_FEWEST_TO_DIAGNOSE = 8
# While this many of the slowest parameters fall short, the rest need not be looked at.
_WATCHED = 24


@dataclass(frozen=True)
class Chains:
    """`coordinates` is `chains x draws x parameters`. `convergence` describes the reported parameters.

    It is None while the draws are still unjudged. Unless they `are_posterior`, they are only where a search
    or a warm-up had got to. `caveat` says why they cannot be trusted whatever the diagnostics say: a cause of
    the clock's, or of the search for modes. `proposal` resembles the density, if one was
    fitted.
    """

    coordinates: Tensor
    convergence: Convergence | None
    sampler: str
    are_posterior: bool = True
    caveat: str | None = None
    proposal: Proposal | None = None

    @classmethod
    def on_the_way(cls, positions: Tensor, sampler: str) -> "Chains":
        return cls(positions.unsqueeze(0), None, sampler, are_posterior=False)

    def judged(self, report: Reporter) -> "Chains":
        reported = report(self.coordinates).cpu().numpy()
        if self.are_posterior and reported.shape[-1] >= _FEWEST_TO_DIAGNOSE:
            return replace(self, convergence=diagnose(reported))
        return replace(self, convergence=Convergence(np.zeros(len(reported)), np.full(len(reported), np.nan)))


@dataclass(frozen=True)
class Task:
    """Run until all that `report` gives has that bulk `ess` and a good R-hat, or for `most_draws` a chain.

    `hint` is a point known to be good, or several.
    """

    density: Density
    report: Reporter
    ess: float
    most_draws: int
    generator: torch.Generator
    hint: Tensor | None = None


def last_of(stages: Iterator[Chains], task: Task) -> Chains:
    """A sampler's final chains, or those that it had when it was stopped. At worst, the prior's draws."""
    chains = None
    with clock.stoppable() as stop:
        for latest in stages:
            chains = latest
    if chains is None:
        positions = normal((200, task.density.dimensions), task.generator)
        chains = Chains.on_the_way(
            positions if task.hint is None else torch.atleast_2d(task.hint)[0].expand_as(positions), "prior"
        )
    chains = chains.judged(task.report) if chains.convergence is None else chains
    return replace(chains, caveat=stop.cause or chains.caveat)


def until_converged(
    advance: Callable[[int], Tensor],
    task: Task,
    first: int,
    like: Chains,
    give_up: Callable[[float], bool],
) -> Generator[Chains, None, Chains]:
    """Extend chains by calls of `advance`, and yield them as they grow, with the labels of `like`.

    It ends when they have converged, at the cap, or when `give_up` says so of how many times too short they
    are.
    """
    blocks: list[Tensor] = []
    length, wanted, began = 0, min(first, task.most_draws), time.monotonic()
    slowest = None
    clock.stage("sampling")
    while True:
        while length < wanted:
            # The first is short, so that a stop soon after the warm-up still finds draws of the posterior.
            size = _BLOCK if length or math.isinf(clock.seconds_left()) else _FEWEST_TO_DIAGNOSE
            blocks.append(advance(min(size, wanted - length)))
            length += blocks[-1].shape[1]
            yield (
                chains := replace(
                    like, coordinates=torch.cat(blocks, dim=1), convergence=None, are_posterior=True
                )
            )
        if slowest is not None:
            convergence = diagnose(task.report(chains.coordinates).cpu().numpy()[slowest])
            shortfall = convergence.shortfall(task.ess)
        if slowest is None or shortfall <= 1 or length >= task.most_draws or give_up(shortfall):
            yield (chains := chains.judged(task.report))
            assert chains.convergence is not None
            convergence, shortfall = chains.convergence, chains.convergence.shortfall(task.ess)
            if shortfall <= 1 or length >= task.most_draws or give_up(shortfall):
                return chains
            slowest = convergence.slowest(_WATCHED)
        growth = min(shortfall, task.most_draws / length) - 1
        reached = np.fmin.reduce(convergence.ess, initial=np.inf)
        clock.stage(f"sampling, ESS {reached:.0f} of {task.ess:.0f}", growth * (time.monotonic() - began))
        wanted = min(
            length
            + math.ceil(length * min(max(1.15 * shortfall - 1, 0.2), 0.6 if task.density.is_costly else 1.5)),
            task.most_draws,
        )
