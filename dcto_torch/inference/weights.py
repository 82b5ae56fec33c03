"""Importance weights, and resampling by them."""

import math
from contextlib import suppress

import numpy as np
import torch
from arviz_stats.base import array_stats
from torch import Tensor

from dcto_torch.gp.randomness import uniform


def effective_sample_size(log_weights: Tensor) -> Tensor:
    """Returns the effective sample size of weights along the last axis; zero if they are all zero."""
    return (1 / log_weights.softmax(-1).square().sum(-1)).nan_to_num(0.0)


def truncated(log_weights: Tensor) -> Tensor:
    """Caps n weights at √n times the mean that they then have, which bounds their variance (Ionides 2008)."""
    ordered = log_weights[log_weights.isfinite()].sort(descending=True).values
    most = math.sqrt(len(ordered))
    counts = torch.arange(math.ceil(most), device=ordered.device)
    # With the k largest capped, the cap is the sum of the rest over √n - k. The least of those is consistent.
    rests = ordered.flip(0).logcumsumexp(0).flip(0)[: len(counts)]
    return log_weights.minimum((rests - (most - counts).log()).min()) if len(ordered) else log_weights


def pareto_shape(log_weights: Tensor) -> float:
    """Returns k̂, the shape of the weights' upper tail (Vehtari and others 2024)."""
    weights = log_weights[log_weights.isfinite()].softmax(0).cpu().numpy()
    # ArviZ refuses a tail that is flat, or that has fewer than five weights.
    with np.errstate(all="ignore"), suppress(ValueError):
        return float(array_stats.pareto_khat(weights[None], r_eff=1, tail="right"))
    return math.nan


def tempered(log_weights: Tensor, least: float) -> Tensor:
    """Flattens importance weights until their effective sample size is `least`, which they then sum to."""
    if (size := effective_sample_size(log_weights)) >= least:
        return log_weights.softmax(0) * size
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
