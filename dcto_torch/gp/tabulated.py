"""Reads a smooth, costly function of one number for each output from a table."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import product

# What is analytic within π/2 of the real line is then right to about a millionth of its own size.
_SPACING, _ORDER = 0.125, 6


@dataclass(frozen=True)
class Tabulated:
    """Holds `outputs x nodes x numbers` `values`, at even steps from the `first`."""

    first: float
    values: Tensor

    @staticmethod
    def nodes(low: float, high: float) -> int:
        return math.ceil((high - low) / _SPACING) + _ORDER + 1

    @classmethod
    def of(cls, function: Callable[[Tensor], Tensor], low: float, high: float, like: Tensor) -> "Tabulated":
        """Tabulates a `function` that maps `nodes` to `nodes x outputs x numbers`."""
        first = low - _SPACING * _ORDER / 2
        nodes = first + _SPACING * torch.arange(cls.nodes(low, high), dtype=like.dtype, device=like.device)
        return cls(first, torch.cat([function(piece).transpose(0, 1) for piece in nodes.split(32)], 1))

    def __call__(self, x: Tensor) -> Tensor:
        """Interpolates `... x outputs x numbers` by Lagrange's formula, at `... x outputs` in the table."""
        place = ((x - self.first) / _SPACING).reshape(-1, x.shape[-1]).T
        starts = place.detach().long() - _ORDER // 2 + 1
        steps = torch.arange(_ORDER, device=x.device)
        apart = (steps.unsqueeze(-1) - steps).to(x)
        factors = (place - starts)[..., None, None] - steps
        weights = product((factors / apart.masked_fill(apart == 0, 1)).masked_fill(apart == 0, 1), -1)
        # Reading only the rows in use saves a CPU most of the work. To learn which, a GPU would have to wait.
        low, high = (int(starts.min()), int(starts.max()) + _ORDER) if x.is_cpu else (0, self.values.shape[1])
        spread = x.new_zeros(*place.shape, high - low).scatter(
            -1, starts.unsqueeze(-1) - low + steps, weights
        )
        return (spread @ self.values[:, low:high]).transpose(0, 1).reshape(*x.shape, -1)
