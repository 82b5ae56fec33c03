"""Checks a search's answer at every scale, and improves it where the check finds better points.

A search works to a share of each range and of the loss's spread. On a wide range either may hide all that
matters. So each axis is probed at every order of magnitude. That finds better points, and the size of the box
in which the loss changes by a given amount. A descent in that box is well scaled whatever the ranges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.evolution import ranking
from dcto_torch.design.search import SHARED_TOLERANCE, Search
from dcto_torch.design.sqp import sqp
from dcto_torch.gp.algebra import identity_like

# Probes lie at 1/5, 1/25, ... of a range. They are tried six at a time, for as long as the finest still
# tells.
_RATIO, _RUNGS, _MOST_RUNGS = 5.0, 6, 18
# Rounds stop when they gain nothing. This bounds the time where they never do, which is then a finding.
_MOST_ROUNDS = 14
# A gain counts from this share of the loss. Where constraints are broken, from this share of the violation. A
# broken constraint that creeps by less is taken as one that cannot be met.
_GAIN, _GAIN_WHILE_BROKEN = 1e-6, 1e-2
# Across a box the loss changes by this share of itself, or by this many times the last gain. The box is then
# small enough for a quadratic model, and grows while the descent gains.
_BOX, _GROWTH = 1e-2, 30.0
# An answer has not converged if the last round still moved it by this share of its distance from an end.
_RESTLESS = 1e-2


class Polished(NamedTuple):
    """Holds `problems x d` polished points.

    `improved` says which were far from their best, and `unconverged` which may still be.
    """

    points: Tensor
    improved: Tensor
    unconverged: Tensor


def polish(
    search: Search, points: Tensor, negligible: float = 0.0, landmarks: Tensor | None = None
) -> Polished:
    """Improves the `points` by probes along each axis and SQP in a scaled box.

    No point gets worse. A gain in the loss that is `negligible` is not pursued. `landmarks`, `count x d`,
    holds further values to try along each axis.
    """
    active = torch.ones_like(points[:, 0], dtype=torch.bool)
    if not search.free or clock.expired():
        return Polished(points, ~active, ~active)
    value = first = search.measure(points[None])[0]
    gain, before = torch.zeros_like(value[:, 0]), points
    for _ in range(_MOST_ROUNDS):
        before, earlier = points, value
        if landmarks is not None:
            far = _along_axes(search, points, landmarks.unsqueeze(1)).flatten(0, 1)
            # Along all axes at once too, since at a corner no one of them need have a slope.
            far = torch.cat(
                [far, landmarks.unsqueeze(1).where(points.new_tensor(search.counts) == 0, points)]
            )
            points, value = _best(search, points, value, far, search.measure(far))
            landmarks = None if torch.equal(points, before) else landmarks
        points, value = _round(search, points, value, gain, negligible)
        gain, least = _gain(search, earlier, value, negligible)
        active = gain > least
        if not active.any() or clock.expired():
            break
    gain, least = _gain(search, first, value, negligible)
    moved = ((points - before).abs() > _RESTLESS * torch.minimum(points, 1 - points)).any(-1)
    unconverged = active & moved & (search.scores(value)[1] == 0) & (not clock.expired())
    return Polished(points, gain > 1e3 * least, unconverged)


def _round(
    search: Search, points: Tensor, value: Tensor, gain: Tensor, negligible: float
) -> tuple[Tensor, Tensor]:
    """Probes, moves to the best probe, and descends in the box that the probes suggest."""
    loss, violation = search.scores(value)
    broken = violation > 0
    level = torch.where(broken, 10 * violation, torch.maximum(_BOX * loss.abs(), _GROWTH * gain))
    level = level.where(broken, level.clamp(min=_GROWTH * negligible))
    offsets = _RATIO ** -torch.arange(1, _MOST_RUNGS + 1, dtype=points.dtype, device=points.device)
    centre, at_centre = points, value
    seen: list[Tensor] = []
    felt: list[Tensor] = []
    for rungs in offsets.split(_RUNGS):
        places = (centre + torch.stack([rungs, -rungs], -1).reshape(-1, 1, 1)).clamp(0, 1)
        probes = _along_axes(search, centre, places).flatten(0, 1)
        values = search.measure(probes)
        points, value = _best(search, points, value, probes, values)
        losses, violations = search.scores(values)
        merits = torch.where(broken, violations - violation, losses - loss).unsqueeze(-1)
        # Each is `rungs x axes x problems x ...`, the larger of the two sides.
        for kept, change in ((seen, values - at_centre), (felt, merits)):
            kept.append(change.nan_to_num(0.0, 0.0, 0.0).abs().unflatten(0, (len(rungs), 2, -1)).amax(1))
        if not (felt[-1][-1, ..., 0] > level / _GROWTH).any():
            break
    widths, scales = _box(torch.cat(seen), torch.cat(felt)[..., 0], level, offsets)
    reach = torch.zeros_like(points)
    reach[:, search.free] = widths.T
    low, high = (points - reach).clamp(min=0), (points + reach).clamp(max=1)
    base = torch.nn.functional.pad(value[:, :1], (0, len(search.constraints)))
    ends, _, _ = sqp(
        lambda inside: (search.measure(low.lerp(high, inside)) - base) / scales,
        ((points - low) / (high - low)).nan_to_num(0.5)[None],
        search.free,
        points.new_tensor([each.compliance for each in search.constraints]),
        SHARED_TOLERANCE,
    )
    ends = low.lerp(high, ends)
    return _best(search, points, value, ends, search.measure(ends))


def _box(seen: Tensor, felt: Tensor, level: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """Returns half widths, `axes x problems`, within which the change `felt` stays below the `level`.

    With them comes each measure's change across that box, from those `seen`: its unit for the descent.
    """

    def widest(too_far: Tensor) -> Tensor:
        return too_far.flip(0).cumsum(0).clamp(max=1).sum(0).clamp(max=len(too_far) - 1)

    def across(rung: Tensor) -> Tensor:
        return seen.take_along_dim(rung[None, ..., None], 0)[0]

    rung = widest(felt > level)
    # An axis that the loss ignores may matter to a constraint, and must not drown the others there.
    units = across(rung).masked_fill((rung == 0).unsqueeze(-1), 0.0).amax(0)[:, 1:]
    drowning = ((seen[..., 1:] > _GROWTH * units) & (units > 0)).any(-1)
    rung = torch.maximum(rung, widest(drowning))
    scales = across(rung).amax(0)
    return offsets[rung], scales.where(scales > 0, 1.0)


def _along_axes(search: Search, points: Tensor, places: Tensor) -> Tensor:
    """Replaces one free coordinate of the `points` at a time by those of `places`.

    The result is `count x axes x problems x d`.
    """
    return places.unsqueeze(1).where(identity_like(points)[search.free].unsqueeze(1) > 0, points)


def _best(
    search: Search, points: Tensor, value: Tensor, others: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    every, measures = torch.cat([points[None], others]), torch.cat([value[None], values])
    first = ranking(*search.scores(measures))[:1, :, None]
    return every.take_along_dim(first, 0)[0], measures.take_along_dim(first, 0)[0]


def _gain(search: Search, before: Tensor, after: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """Returns the gain, and the least that counts. On becoming feasible, any change in the loss is a gain."""
    (old_loss, old_violation), (loss, violation) = search.scores(before), search.scores(after)
    broken = violation > 0
    gain = torch.where(broken, old_violation - violation, (old_loss - loss).abs()).nan_to_num(0.0, 0.0, 0.0)
    return gain, torch.where(
        broken, _GAIN_WHILE_BROKEN * violation, (_GAIN * loss.abs()).clamp(min=negligible)
    )
