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
LOG_RATE, LOG_ODDS = "ln", "log-odds"
"""The scales of counts. Each has a floor, so that a simulator may expect none."""

_LEAST_RATE, _LEAST_ODDS = 0.01, 1e-6
WARPS = {
    LINEAR: Warp(_same, _same, torch.ones_like, "finite"),
    LOG: Warp(torch.log, torch.exp, torch.reciprocal, "above 0"),
    "log1p": Warp(torch.log1p, torch.expm1, lambda y: 1 / (1 + y), "above -1"),
    # A model may stray below zero on this scale, which no physical value answers to.
    "sqrt": Warp(torch.sqrt, lambda w: w.clamp(min=0).square(), lambda y: y.rsqrt() / 2, "0 or more"),
    "logit": Warp(torch.logit, torch.sigmoid, lambda y: 1 / (y * (1 - y)), "between 0 and 1"),
}
TRANSFORMS = tuple(name for name in WARPS if name != LINEAR)
WARPS |= {
    LOG_RATE: Warp(
        lambda y: torch.log(y + _LEAST_RATE),
        lambda w: (w.exp() - _LEAST_RATE).clamp(min=0),
        lambda y: 1 / (y + _LEAST_RATE),
        "0 or more",
    ),
    LOG_ODDS: Warp(
        lambda y: torch.log((y + _LEAST_ODDS) / (1 - y + _LEAST_ODDS)),
        lambda w: ((1 + 2 * _LEAST_ODDS) * torch.sigmoid(w) - _LEAST_ODDS).clamp(0, 1),
        lambda y: 1 / (y + _LEAST_ODDS) + 1 / (1 - y + _LEAST_ODDS),
        "from 0 to 1",
    ),
}

APART = 1 / math.sqrt(2)
"""A category has a column for each of its values, which is this or zero. So any two lie 1 apart."""
