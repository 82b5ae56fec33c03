"""Converts between physical values and the fractions of their ranges in which searches work.

A variable that is taken `by_decades` has fractions of its logarithm. Listed values each own an equal stretch.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from dcto_torch.problem.variables import Variable


def from_fractions(variables: Sequence[Variable], by_decades: Sequence[bool], fractions: Tensor) -> Tensor:
    columns = zip(variables, fractions.unbind(-1), by_decades, strict=True)
    return torch.stack([v.from_decades(f) if wide else v.from_fraction(f) for v, f, wide in columns], -1)


def to_fractions(variables: Sequence[Variable], by_decades: Sequence[bool], physical: Tensor) -> Tensor:
    """Inverts `from_fractions`. A value that is not on its list goes to the nearest that is."""
    fractions = []
    for variable, x, wide in zip(variables, physical.unbind(-1), by_decades, strict=True):
        if variable.levels:
            nearest = (x.unsqueeze(-1) - x.new_tensor(variable.levels)).abs().argmin(-1)
            fractions.append((nearest.to(x) + 0.5) / len(variable.levels))
        else:
            fractions.append(variable.decades_of(x) if wide else variable.fraction_of(x))
    return torch.stack(fractions, -1).nan_to_num(0.0).clamp(0, 1)


def centred(fractions: Tensor, counts: Sequence[int]) -> Tensor:
    """Moves each listed value to the middle of its stretch. A count of 0 marks a continuous variable."""
    sizes = fractions.new_tensor(counts)
    return fractions.where(sizes == 0, ((fractions * sizes).floor().minimum(sizes - 1) + 0.5) / sizes)
