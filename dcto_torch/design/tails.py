"""Estimates the value that a share of a sample of parts stay below."""

import torch
from torch import Tensor
from torch.special import ndtri

# The skew is read from the median and from this share at each end. Further out, a small sample's order
# statistics are too noisy.
_OUTER = 0.1
# The most by which the two sides may differ in length. An output that is clipped has a side of none.
_LOPSIDED = 30


def fitted_level(values: Tensor, share: float) -> Tensor:
    """Estimates a quantile along the first axis from a shifted lognormal, of which a Gaussian is a limit.

    A Gaussian would put the short tail of a skewed output past its floor, and further as the output grows.
    """
    ordered, outer = values.sort(0).values, int(_OUTER * len(values))
    middle = (ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
    least = 1e-3 * sd_of(values)
    up, down = ordered[-1 - outer] - middle + least, middle - ordered[outer] + least
    ratio = (up / down).clamp(1 / _LOPSIDED, _LOPSIDED)
    bend = torch.where((ratio - 1).abs() < 1e-6, 1e-6, ratio - 1 / ratio) / (up + down)
    # Far out on the short side the logarithm goes on as its tangent, since a part may lie past the floor.
    bent = bend * (values - middle)
    inside = bent.maximum(torch.minimum(ratio, 1 / ratio).square() - 1)
    straight = (inside.log1p() + (bent - inside) / (1 + inside)) / bend
    level = straight.mean(0) + float(ndtri(values.new_tensor(share))) * sd_of(straight)
    return middle + (bend * level).expm1() / bend


def counted_level(values: Tensor, share: float) -> Tensor:
    """Estimates a quantile from the order statistics, and by `fitted_level` only past the last few.

    A value that is missing lies above all others.
    """
    counted = min(max(share, 2 / len(values)), 1 - 2 / len(values))
    place = counted * len(values) - 0.5
    ordered = values.nan_to_num(1e100).sort(0).values
    level = ordered[int(place)].lerp(ordered[int(place) + 1], place % 1)
    if counted == share:
        return level
    return level + (fitted_level(ordered, share) - fitted_level(ordered, counted)).nan_to_num(1e100, 1e100)


def weighted_level(values: Tensor, weights: Tensor, share: float) -> Tensor:
    """Estimates a quantile along the first axis of an importance sample, whose `weights` are probabilities.

    They are summed from the nearer end, where the sample is dense. A missing value lies above all others.
    """
    ordered, order = values.nan_to_num(1e100).movedim(0, -1).contiguous().sort(descending=share > 0.5)
    passed = weights[order].cumsum(-1) - weights[order] / 2
    wanted = torch.full_like(passed[..., :1], min(share, 1 - share))
    places = torch.searchsorted(passed, wanted).clamp(1, len(weights) - 1)
    (before, after), (first, last) = (
        (each.gather(-1, places - 1), each.gather(-1, places)) for each in (passed, ordered)
    )
    return first.lerp(last, ((wanted - before) / (after - before)).nan_to_num(0.0).clamp(0, 1)).squeeze(-1)


def sd_of(values: Tensor) -> Tensor:
    """Returns the sd along the first axis. It has a gradient even where it is zero."""
    return (values.var(0, correction=0) + 1e-30).sqrt()
