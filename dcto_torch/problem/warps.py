"""The scale seam: increasing maps from physical values to the scale on which a model works."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Warp:
    """`forward` is not finite outside the `domain`, which is in words. `slope` is its derivative."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    domain: str


def _same(values: Tensor) -> Tensor:
    return values


LINEAR, LOG = "linear", "log"
WARPS = {
    LINEAR: Warp(_same, _same, torch.ones_like, "finite"),
    LOG: Warp(torch.log, torch.exp, torch.reciprocal, "above 0"),
    "log1p": Warp(torch.log1p, torch.expm1, lambda y: 1 / (1 + y), "above -1"),
    # A model may stray below zero on this scale, which no physical value answers to.
    "sqrt": Warp(torch.sqrt, lambda w: w.clamp(min=0).square(), lambda y: y.rsqrt() / 2, "0 or more"),
    "logit": Warp(torch.logit, torch.sigmoid, lambda y: 1 / (y * (1 - y)), "between 0 and 1"),
}
TRANSFORMS = tuple(name for name in WARPS if name != LINEAR)

APART = 1 / math.sqrt(2)
"""A category has a column for each of its values, which is this or zero. So any two lie 1 apart."""
