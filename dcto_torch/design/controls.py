"""Describes the range of the controls: a few settings that span it, and the coordinates of its search."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.design.fractions import centred, from_fractions, to_fractions
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable, quantiles, sobol

# Of listed values, and of default settings in all. Each draw factors a matrix of the settings at every step,
# and 64 combinations still leave four settings of the other controls to each.
_MOST_COMBINATIONS, _MOST_SETTINGS = 64, 256
# In one or two dimensions a dense look finds narrow peaks. In more, no affordable one does, and the
# neighbours of each point are slow to find.
_FEWEST_SEEDS, _MOST_SEEDS_ON_A_PLANE, _MOST_SEEDS = 1024, 4096, 1024
# Each setting of a curve's other controls is a solve.
_MOST_SOLVES = 256
# With more controls, the 2^d corners would be a large share of the seeds.
_MOST_INPUTS_CORNERED = 8


def spanning_controls(spec: Specification, device: torch.device) -> Tensor:
    """Returns the default settings, in physical units: an even grid for one control, Sobol points for more.

    Each comes with every combination of the listed controls, if there are not too many.
    """
    variables = spec.select(spec.controls)
    listed = [j for j, v in enumerate(variables) if v.levels is not None or v.low == v.high]
    sizes = [len(variables[j].levels or [0]) for j in listed]
    if math.prod(sizes) > _MOST_COMBINATIONS:
        listed, sizes = [], []
    rest = [j for j in range(len(variables)) if j not in listed]
    count = 32 if spec.axes or len(rest) > 3 else (1, 8, 16, 16)[len(rest)]
    count = min(count, _MOST_SETTINGS // math.prod(sizes))
    fractions = sobol(count, len(rest), device)
    if len(rest) == 1:
        # The ends of a range are settings like any other, but those of a distribution are its far tails.
        margin = 0.0 if variables[rest[0]].distribution is None else 0.5 / count
        fractions = torch.linspace(margin, 1 - margin, count, dtype=torch.float64, device=device).unsqueeze(
            -1
        )
    every = fractions.new_empty(math.prod(sizes), count, len(variables))
    every[..., rest] = fractions
    combinations = list(itertools.product(*([(k + 0.5) / size for k in range(size)] for size in sizes)))
    every[..., listed] = fractions.new_tensor(combinations).unsqueeze(1)
    return (
        spec.within_mesh(quantiles(variables, every.flatten(0, 1))).unique(dim=0)
        if variables
        else every[0, :1]
    )


@dataclass(frozen=True)
class ControlRange:
    """Converts settings between physical units and `... x controls` fractions of their ranges.

    A fraction is of the logarithm, if the range spans decades.
    """

    spec: Specification
    device: torch.device

    def physical(self, fractions: Tensor) -> Tensor:
        return self.spec.within_mesh(from_fractions(self._variables, self._by_decades, fractions))

    def fractions_of(self, physical: Tensor) -> Tensor:
        return to_fractions(self._variables, self._by_decades, physical)

    @property
    def counts(self) -> list[int]:
        """Returns how many values each control can take, or 0 if it is continuous."""
        return [len(v.levels) if v.levels else int(v.low == v.high) for v in self._variables]

    def lists_all(self, seeds: Tensor) -> bool:
        """True if the `seeds` hold every combination of the listed values."""
        listed = [j for j, count in enumerate(self.counts) if count]
        return not listed or len(seeds[:, listed].unique(dim=0)) == math.prod(filter(None, self.counts))

    def seeds(self, wanted: int) -> Tensor:
        """Returns about that many settings over the whole range, with its corners and any nodes."""
        spec, size, free = self.spec, len(self._variables), self.counts.count(0)
        count = min(max(wanted, _FEWEST_SEEDS), _MOST_SEEDS_ON_A_PLANE if free <= 2 else _MOST_SEEDS)
        count = min(count, _MOST_SOLVES) if spec.has_curve and size > 1 else count
        inside = sobol(count, size, self.device)
        seeds = [inside, *self._at_nodes(inside)]
        if size <= _MOST_INPUTS_CORNERED:
            seeds.append(torch.cartesian_prod(*[inside.new_tensor([0.0, 1.0])] * size).reshape(-1, size))
        return centred(torch.cat(seeds), self.counts).unique(dim=0)

    def _at_nodes(self, inside: Tensor) -> list[Tensor]:
        """Returns a seed at each known time or node, since a run may peak at any one of them."""
        spec, known = self.spec, self.spec.measurements if self.spec.runs is None else self.spec.runs
        if not spec.axes or known is None:
            return []
        axes, nodes = (
            spec.select(spec.axes),
            inside.new_tensor(known[list(spec.axes)].drop_duplicates().to_numpy()),
        )
        seeds = inside[torch.arange(len(nodes), device=self.device) % len(inside)]
        places = list(map(spec.controls.index, spec.axes))
        seeds[:, places] = to_fractions(axes, [each.spans_decades for each in axes], nodes)
        return [seeds]

    @cached_property
    def _variables(self) -> list[Variable]:
        return self.spec.select(self.spec.controls)

    @cached_property
    def _by_decades(self) -> list[bool]:
        return [variable.spans_decades for variable in self._variables]
