"""A limit's margin, from the exact mixture and not from the functions that chose the design.

A search leans on the chance errors of its functions, so its design keeps a limit less often than they say.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.evolution import ranking
from dcto_torch.design.objective import Objective
from dcto_torch.design.search import Search
from dcto_torch.design.space import DesignSpace
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import LEAST_VARIANCE, Conditional
from dcto_torch.problem.variables import sobol

# Quasi-random outcomes for each mixture, and the most numbers that they may take.
_SAMPLES, _MOST_NUMBERS = 2**15, 2**21
# In standard deviations of a limit's excess. A design ends up to twice this on the safe side: 0.5% at 90%.
_CUSHION = 0.015
_MOST_ROUNDS = 7


@dataclass(frozen=True)
class Mixtures:
    """Reality at one design, as the Gaussians of each of some sets of draws. The most wary set decides."""

    space: DesignSpace
    conditionals: Sequence[Conditional]

    def assured_excess(self, objective: Objective, designs: Tensor) -> Tensor:
        """As `Objective.assured_excess`, `designs x limits`, for `designs x d` fractions."""
        own = replace(objective, limited=list(range(len(objective.limited))))
        rows = []
        for design in self.space.physical(designs):
            sites, excesses = self.space.sites(design[None]), []
            for conditional, normals in zip(self.conditionals, self._normals, strict=True):
                mean, covariance = (part[:, objective.limited] for part in conditional.joint(sites))
                # A draw at which the simulator fails counts as breaking the limit.
                mean = mean.where(mean.isfinite(), objective.limit_signs.unsqueeze(-1) * 1e100)
                variances, axes = torch.linalg.eigh(covariance.nan_to_num(0.0, 0.0, 0.0))
                root = (axes * (variances - 2 * LEAST_VARIANCE).clamp(min=0).sqrt().unsqueeze(-2)).flip(-1)
                outcomes = mean.unsqueeze(1) + torch.einsum("nkpq,nsq->nskp", root, normals)
                # The means alone say how to go on past the last of the draws.
                excesses += [own.assured_excess(outcomes.flatten(0, 1)), own.assured_excess(mean)]
            rows.append(torch.stack(excesses).amax(0))
        return torch.stack(rows)

    @cached_property
    def _normals(self) -> list[Tensor]:
        """`draws x samples x settings`. Each draw gets a whole block of Sobol points, which is balanced."""
        settings, each = len(self.space.at), []
        for conditional in self.conditionals:
            draws = count_of(conditional.values)
            samples = 2 ** max(round(math.log2(min(_SAMPLES, _MOST_NUMBERS / settings) / draws)), 0)
            points = sobol(draws * samples, settings, self.space.at.device)
            each.append(torch.special.ndtri(points).reshape(draws, samples, settings))
        return each


def with_exact_margins(
    search: Search,
    designs: Tensor,
    limits: slice,
    exact: Callable[[Tensor], Tensor],
    doubts: Tensor,
    solve: Callable[[Search, Tensor, Tensor], Tensor],
) -> Tensor:
    """The `problems x d` designs, moved until each keeps its limits by the `exact` excess, and no further.

    `limits` picks their columns of the search's measures, and `doubts` holds the sd of each excess. `solve`
    takes a search whose measures have been shifted, those shifts, and the designs to start from.
    """
    tried, measures, cushion = [], [], _CUSHION * doubts
    used = torch.zeros_like(doubts)
    for attempt in range(_MOST_ROUNDS):
        value = search.measure(designs[None])[0]
        drawn = value[:, limits].clone()
        value[:, limits] = exact(designs)
        tried.append(designs)
        measures.append(value)
        spare = drawn + used - value[:, limits]
        is_idle = torch.maximum(drawn + used, value[:, limits]) < -cushion
        if (is_idle | ((spare >= 0) & (spare <= 2 * cushion))).all() or clock.expired():
            break
        if attempt >= 2 and (search.scores(torch.stack(measures))[1] == 0).any(0).all():
            break
        # Where the designs keep falling just short, the cushion grows.
        used = value[:, limits] - drawn + cushion * 2 ** max(attempt - 2, 0)
        shifts = torch.zeros_like(value)
        shifts[:, limits] = used.nan_to_num(0.0, 0.0, 0.0)
        designs = solve(search.shifted(shifts), shifts, designs)
    first = ranking(*search.scores(torch.stack(measures)))[:1, :, None]
    return torch.stack(tried).take_along_dim(first, 0)[0]
