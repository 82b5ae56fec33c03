"""Importance weights, and resampling by them."""

import torch
from torch import Tensor

from dcto_torch.gp.randomness import uniform


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """Returns the effective sample size of weights along the last axis; zero if they are all zero."""
    return (1 / log_weights.softmax(-1).square().sum(-1)).nan_to_num(0.0)


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """Flattens importance weights until their effective sample size is `least`, which they then sum to."""
    powers = torch.logspace(0, -6, 40, dtype=log_weights.dtype, device=log_weights.device)
    flattened = powers.unsqueeze(-1) * log_weights
    effective = effective_sample_size(flattened)
    index = min(int((effective < least).sum()), len(powers) - 1)
    return flattened[index].softmax(0) * effective[index]


def resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices in proportion to the weights, with less noise than independent picks have."""
    marks = (torch.arange(count, device=weights.device) + uniform((1,), generator)) / count
    totals = weights.cumsum(0)
    return torch.searchsorted(totals / totals[-1], marks).clamp(max=len(weights) - 1)
