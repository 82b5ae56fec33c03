"""The range of the controls: a few settings that span it, and the coordinates in which it is searched."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable, quantiles, sobol

_MOST_COMBINATIONS, _MOST_SETTINGS = 64, 256
# In one or two dimensions a dense look finds narrow peaks. In more, no affordable one does, and the
# neighbours of each point are slow to find.
_FEWEST_SEEDS, _MOST_SEEDS_ON_A_PLANE, _MOST_SEEDS = 1024, 4096, 1024
# Each setting of a curve's other controls is a solve.
_MOST_SOLVES = 256
_MOST_INPUTS_CORNERED = 8


def spanning_controls(spec: Specification, device: torch.device) -> Tensor:
    """The default settings, in physical units: an even grid for one control, Sobol points for more.

    Each comes with every combination of the listed controls, if there are not too many.
    """
    variables = spec.select(spec.controls)
    listed = [j for j, v in enumerate(variables) if v.levels is not None or v.low == v.high]
    sizes = [len(variables[j].levels or [0]) for j in listed]
    if math.prod(sizes) > _MOST_COMBINATIONS:
        listed, sizes = [], []
    rest = [j for j in range(len(variables)) if j not in listed]
    count = 32 if spec.series is not None or len(rest) > 3 else (1, 8, 16, 16)[len(rest)]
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
    return quantiles(variables, every.flatten(0, 1)).unique(dim=0) if variables else every[0, :1]


@dataclass(frozen=True)
class ControlRange:
    """A setting is `... x controls` fractions of their ranges; of the logarithm, if that spans decades."""

    spec: Specification
    device: torch.device

    def physical(self, fractions: Tensor) -> Tensor:
        columns = zip(self._variables, fractions.unbind(-1), strict=True)
        return torch.stack(
            [v.from_decades(f) if v.spans_decades else v.from_fraction(f) for v, f in columns], -1
        )

    def fractions_of(self, physical: Tensor) -> Tensor:
        return torch.stack(list(map(_fraction_of, self._variables, physical.unbind(-1))), -1)

    @property
    def counts(self) -> list[int]:
        """How many values each control can take, or 0 if it is continuous."""
        return [len(v.levels) if v.levels else int(v.low == v.high) for v in self._variables]

    def lists_all(self, seeds: Tensor) -> bool:
        """Whether the `seeds` hold every combination of the listed values."""
        listed = [j for j, count in enumerate(self.counts) if count]
        return not listed or len(seeds[:, listed].unique(dim=0)) == math.prod(filter(None, self.counts))

    def seeds(self, wanted: int) -> Tensor:
        """About that many settings over the whole range, with its corners and any times that a series has."""
        spec, size, free = self.spec, len(self._variables), self.counts.count(0)
        count = min(max(wanted, _FEWEST_SEEDS), _MOST_SEEDS_ON_A_PLANE if free <= 2 else _MOST_SEEDS)
        count = min(count, _MOST_SOLVES) if spec.has_curve and size > 1 else count
        inside = sobol(count, size, self.device)
        seeds = [inside, *self._at_known_times(inside)]
        if size <= _MOST_INPUTS_CORNERED:
            seeds.append(torch.cartesian_prod(*[inside.new_tensor([0.0, 1.0])] * size).reshape(-1, size))
        counts, every = inside.new_tensor(self.counts), torch.cat(seeds)
        centred = ((every * counts).floor().minimum(counts - 1) + 0.5) / counts
        return every.where(counts == 0, centred).unique(dim=0)

    def _at_known_times(self, inside: Tensor) -> list[Tensor]:
        """A series may peak at any one of its times, so each is a seed, at some setting of the others."""
        spec, known = self.spec, self.spec.measurements if self.spec.runs is None else self.spec.runs
        if spec.series is None or known is None:
            return []
        time, times = spec.variables[spec.series], inside.new_tensor(known[spec.series].unique())
        seeds = inside[torch.arange(len(times), device=self.device) % len(inside)]
        seeds[:, spec.controls.index(spec.series)] = _fraction_of(time, times).clamp(0, 1)
        return [seeds]

    @cached_property
    def _variables(self) -> list[Variable]:
        return self.spec.select(self.spec.controls)


def _fraction_of(variable: Variable, values: Tensor) -> Tensor:
    if variable.levels:
        return (
            torch.bucketize(values.contiguous(), values.new_tensor(variable.levels)).to(values) + 0.5
        ) / len(variable.levels)
    return (variable.decades_of if variable.spans_decades else variable.fraction_of)(values).nan_to_num(0.0)
