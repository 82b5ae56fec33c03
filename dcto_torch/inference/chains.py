"""What a sampler is asked, what it gives, and running one against the clock."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.convergence import Convergence, diagnose
from dcto_torch.inference.coordinates import Bijection, TransformedProposal, pushed_forward
from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Proposal

Reporter = Callable[[Tensor], Tensor]
"""Maps `chains x draws x parameters` coordinates to the `reported x chains x draws` that must converge."""

FEWEST_TO_DIAGNOSE = 8
"""Draws in a chain. It is split in two, and ArviZ needs four in each half."""

PROVISIONAL_DRAWS = 200
"""How many points stand in for the draws if sampling never began: enough for a table and a plot."""


@dataclass(frozen=True)
class Chains:
    """`coordinates` is `chains x draws x parameters`, and `sampler` names what made them.

    `convergence` describes the reported parameters, and is None until the draws are judged. Unless they
    `are_posterior`, they are only where a search or a warm-up had got to. `caveat` says why they cannot be
    trusted whatever the diagnostics say: a cause of the clock's, or one of `search/caveats.py`. `proposal`
    resembles the density, if one was fitted. Any `bijections` are still to be applied to both, in order.
    """

    coordinates: Tensor
    convergence: Convergence | None
    sampler: str
    are_posterior: bool = True
    caveat: str | None = None
    proposal: Proposal | None = None
    divergent: Tensor | None = None
    bijections: tuple[Bijection, ...] = ()

    @classmethod
    def on_the_way(cls, positions: Tensor, sampler: str) -> "Chains":
        return cls(positions.unsqueeze(0), None, sampler, are_posterior=False)

    def judged(self, report: Reporter, ess: float, minor: "Minor | None" = None) -> "Chains":
        reported = report(self.coordinates).cpu().numpy()
        if self.are_posterior and reported.shape[-1] >= FEWEST_TO_DIAGNOSE:
            found = diagnose(reported)
        else:
            found = replace(Convergence.unknown(len(reported)), ess=np.zeros(len(reported)))
        if minor is not None:
            strictly, found = found.shortfall(ess), replace(found, is_minor=minor.marks)
            # Predictions cost about as much as the draws did, so they wait until they alone are in doubt.
            if found.shortfall(ess) <= 1 < strictly:
                found = replace(found, predictions=diagnose(minor.predict(self.coordinates).cpu().numpy()))
        divergent = None if self.divergent is None else self.divergent.cpu().numpy()
        return replace(self, convergence=replace(found, divergent=divergent))


class Minor(NamedTuple):
    """`marks` the reported parameters that matter only for what `predict` gives, so need less."""

    marks: np.ndarray
    predict: Reporter


@dataclass(frozen=True)
class Task:
    """Asks for chains until all that `report` gives has converged with that `ess`, or for `most_draws` each.

    `hint` is a point known to be good, or several.
    """

    density: Density
    report: Reporter
    ess: float
    most_draws: int
    generator: torch.Generator
    hint: Tensor | None = None
    minor: Minor | None = None


def in_coordinates(
    bijection: Bijection, density: Density, task: Task, sampler: Callable[[Task], Iterator[Chains]]
) -> Iterator[Chains]:
    """Runs a `sampler` on `density`, which is the task's in the working coordinates of a `bijection`.

    Only the last chains are kept, so it is left to `last_of` to map them back.
    """

    def from_working(report: Reporter) -> Reporter:
        return lambda coordinates: report(pushed_forward(coordinates, bijection))

    working = replace(
        task,
        density=density,
        report=from_working(task.report),
        minor=task.minor and task.minor._replace(predict=from_working(task.minor.predict)),
        hint=None if task.hint is None else bijection.inverse(torch.atleast_2d(task.hint)),
    )
    return (replace(chains, bijections=(*chains.bijections, bijection)) for chains in sampler(working))


def last_of(stages: Iterator[Chains], task: Task) -> Chains:
    """Returns a sampler's final chains, or those that it had when it was stopped. At worst, the prior's."""
    chains = None
    with clock.stoppable() as stop:
        for latest in stages:
            chains = latest
    if chains is None:
        positions = normal((PROVISIONAL_DRAWS, task.density.dimensions), task.generator)
        chains = Chains.on_the_way(
            positions if task.hint is None else torch.atleast_2d(task.hint)[0].expand_as(positions), "prior"
        )
    for bijection in chains.bijections:
        proposal = chains.proposal and TransformedProposal(chains.proposal, bijection)
        chains = replace(chains, coordinates=pushed_forward(chains.coordinates, bijection), proposal=proposal)
    chains = chains.judged(task.report, task.ess, task.minor) if chains.convergence is None else chains
    return replace(chains, caveat=stop.cause or chains.caveat, bijections=())
