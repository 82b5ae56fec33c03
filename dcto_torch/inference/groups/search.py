"""Where the chains start."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.frame import Frame, identities
from dcto_torch.inference.groups.hierarchy import Blocks, Hierarchy
from dcto_torch.inference.groups.transport import Transport
from dcto_torch.inference.search.bfgs import bfgs, curvature
from dcto_torch.inference.search.modes import NO_PROBABILITY

_SEARCH_ROUNDS, _NEWTON_STEPS = 8, 3
# Of the way to where the quadratic puts a group. Each takes the one that suits it best.
_STRIDES = (0.0, 0.1, 0.4, 1.0)
# From this many groups on, a turn of the transport repays its calls of the simulator.
_MANY_GROUPS = 40


def searched(hierarchy: Hierarchy, top: Tensor, work: int) -> tuple[Frame, Tensor]:
    """Near a mode of the top's marginal, by turns of Gauss–Newton for the groups and BFGS for the top."""
    clock.stage("fitting the groups")
    sizes = hierarchy.sizes
    plain = Blocks(top[None], top.new_zeros(1, *sizes[1:3]), top.new_zeros(1, sizes[3]))
    unit, turns, root = identities(identity_like(top), sizes), int(sizes[1] >= _MANY_GROUPS), None

    def framed(plain: Blocks, turns: int) -> tuple[Frame, Blocks]:
        frame = Frame(hierarchy, Transport.about(hierarchy, plain, turns), unit, work)
        return frame, Blocks.of(frame.whitened(plain), sizes)

    for attempt in range(_SEARCH_ROUNDS):
        for _ in range(_NEWTON_STEPS):
            frame, here = framed(plain, 0)
            plain = frame.plain(_strode(frame, here).flat())
        frame, here = framed(plain, turns)
        if not frame.target.density(here.flat()).isfinite().all():
            raise InputError(NO_PROBABILITY)
        if not sizes[0]:
            break
        density = Density(partial(_of_top, frame, here), sizes[0], work=work)
        root = _root_at(density, here.top[0]) if root is None else root
        before, (moved, value) = (
            density(here.top),
            bfgs(density, here.top, 0.05, 10 + sizes[0], root @ root.T),
        )
        plain, root = frame.plain(here._replace(top=moved).flat()), _root_at(density, moved[0])
        if attempt and value - before < 1:
            break
    frame = replace(framed(plain, turns)[0], factors=unit if root is None else unit._replace(top=root))
    return frame, frame.whitened(plain)


def _of_top(frame: Frame, here: Blocks, tops: Tensor) -> Tensor:
    rest = here.flat()[:, tops.shape[-1] :].expand(len(tops), -1)
    return frame.target.density.function(torch.cat([tops, rest], -1))


def _root_at(density: Density, centre: Tensor) -> Tensor:
    """Of the covariance that the curvature there implies, but no wider than the prior's."""
    curvatures, axes = curvature(density, centre)
    return axes * curvatures.clamp(min=1).rsqrt()


def _strode(frame: Frame, here: Blocks) -> Blocks:
    """Towards zero residuals: each group as far as suits it, for the stride of the weights that does best."""
    tried = []
    for stride in _STRIDES if here.weights.numel() else _STRIDES[:1]:
        rests = 1 - here.top.new_tensor(_STRIDES)[:, None, None]
        trials = Blocks(
            here.top.expand(len(rests), -1),
            rests * here.groups,
            (1 - stride) * here.weights.expand(len(rests), -1),
        )
        rest, by_group = frame.parts(trials.flat())
        values, best = by_group.max(0)
        chosen = Blocks(here.top, rests[best, 0] * here.groups, trials.weights[:1])
        tried.append((float((rest[0] + values.sum()).nan_to_num(-math.inf)), chosen))
    return max(tried, key=lambda pair: pair[0])[1]
