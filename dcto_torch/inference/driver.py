"""The one loop that runs any kernel's chains until they have converged."""

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.inference.chains import FEWEST_TO_DIAGNOSE, Chains, Task
from dcto_torch.inference.convergence import diagnose
from dcto_torch.inference.mixture import Proposal
from dcto_torch.inference.superchains import Superchains

MOST_GRADIENTS = 30_000
"""The cap on a run at the default ESS, in gradient calls for all the chains together: a minute or a few."""

SHORTER = 3
"""The factor by which steps shrink after divergences. They then stay stable in nine times the curvature."""

# Each shortening triples the cost of a draw, so after this many the divergences are reported instead.
_MOST_SHORTENINGS = 2
# Draws are handed over in segments of this many, which is the most that a stop can lose.
_SEGMENT = 48
# While this many of the slowest parameters fall short, the rest need not be diagnosed.
_WATCHED = 24
# Chains grow a little further than their noisy shortfall says, and by enough to repay another diagnosis.
_MARGIN, _LEAST_GROWTH = 1.15, 0.2
# The most growth between diagnoses. Where draws are costly, overshooting costs more than diagnosing.
_MOST_GROWTH, _MOST_COSTLY_GROWTH = 1.5, 0.6


class Segment(NamedTuple):
    """`chains x draws x parameters` in the task's coordinates, with `Convergence.divergent` for them."""

    coordinates: Tensor
    divergent: Tensor

    @classmethod
    def joined(cls, segments: Sequence["Segment"]) -> "Segment":
        return cls(*(torch.cat(each, dim=1) for each in zip(*segments, strict=True)))


class Kernel(Protocol):
    """Warmed-up chains, and the transitions that move them."""

    @property
    def name(self) -> str:
        """What a result gives as its `sampler`."""

    @property
    def gradients(self) -> float:
        """The gradient calls so far, for the cap."""

    @property
    def proposal(self) -> Proposal | None:
        """Resembles the density, in the task's coordinates. The evidence is found by it."""

    def advance(self, draws: int) -> Segment:
        """Returns that many more draws of every chain."""

    def shorten_steps(self) -> None:
        """Divides the steps of its trajectories by `SHORTER`."""


def run_chains(
    kernel: Kernel,
    task: Task,
    first: int,
    patience: Sequence[float] = (math.inf,),
    retune: Callable[[Tensor, int], None] | None = None,
    most_gradients: float = MOST_GRADIENTS,
    superchains: Superchains | None = None,
) -> Generator[Chains, None, Chains | None]:
    """Yields the chains as they grow from `first` draws, and returns them once converged or at the cap.

    Each attempt has its `patience`: chains that are more than that many times too short teach more than they
    are worth. `retune` then learns from their draws, given the number of the next attempt, which starts
    afresh. If there is no next one, it returns None. Chains that converge but diverge start afresh too, with
    shorter steps. Chains that are in `superchains` are judged and returned as those.
    """
    budget, attempt, shortenings = most_gradients * max(task.ess / 400, 1), 0, 0

    def gives_up(shortfall: float) -> bool:
        return shortfall > patience[attempt] or kernel.gradients > budget

    while True:
        chains, length = yield from _extended(
            kernel, task, first * 2**attempt, gives_up, superchains or Superchains(0)
        )
        assert chains.convergence is not None
        if chains.convergence.shortfall(task.ess) <= 1:
            if (
                not chains.convergence.diverges
                or shortenings == _MOST_SHORTENINGS
                or kernel.gradients > budget
            ):
                return chains
            kernel.shorten_steps()
            shortenings += 1
        elif length >= task.most_draws or kernel.gradients > budget:
            return chains
        elif (attempt := attempt + 1) == len(patience):
            return None
        elif retune is not None:
            retune(chains.coordinates, attempt)


def _extended(
    kernel: Kernel, task: Task, first: int, gives_up: Callable[[float], bool], superchains: Superchains
) -> Generator[Chains, None, tuple[Chains, int]]:
    """Extends new chains until they are long enough, reach `most_draws`, or their shortfall `gives_up`.

    Returns them with their length.
    """
    segments: list[Segment] = []
    length, wanted, began, slowest = (
        0,
        min(superchains.length_for(first), task.most_draws),
        time.monotonic(),
        None,
    )
    most_growth = _MOST_COSTLY_GROWTH if task.density.is_costly else _MOST_GROWTH

    def ends(shortfall: float) -> bool:
        return shortfall <= 1 or length >= task.most_draws or gives_up(shortfall)

    clock.stage("sampling")
    while True:
        while length < wanted:
            # The first is short, so that a stop soon after the warm-up still finds draws of the posterior.
            size = _SEGMENT if length or math.isinf(clock.seconds_left()) else FEWEST_TO_DIAGNOSE
            segments.append(kernel.advance(min(size, wanted - length)))
            length = (joined := Segment.joined(segments)).coordinates.shape[1]
            coordinates, divergent = (superchains.folded(each, task.ess) for each in joined)
            yield (
                chains := Chains(
                    coordinates, None, kernel.name, proposal=kernel.proposal, divergent=divergent
                )
            )
        if slowest is not None:
            convergence = diagnose(task.report(coordinates).cpu().numpy()[slowest])
            convergence = replace(convergence, is_minor=task.minor and task.minor.marks[slowest])
        if slowest is None or ends(convergence.shortfall(task.ess)):
            yield (chains := chains.judged(task.report, task.ess, task.minor))
            assert chains.convergence is not None
            convergence = chains.convergence
            if ends(convergence.shortfall(task.ess)):
                return chains, length
            if len(convergence.ess) > 2 * _WATCHED:
                slowest = np.argsort(convergence.shortfalls(task.ess))[-_WATCHED:]
        shortfall = convergence.shortfall(task.ess)
        seconds = (min(shortfall, task.most_draws / length) - 1) * (time.monotonic() - began)
        clock.stage(f"sampling, ESS {task.ess / shortfall:.0f} of {task.ess:.0f}", seconds)
        growth = min(max(_MARGIN * shortfall - 1, _LEAST_GROWTH), most_growth)
        wanted = min(length + math.ceil(length * growth), task.most_draws)
