"""Finds the mode at which the chains start."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.hierarchy import Hierarchy
from dcto_torch.inference.groups.reparametrisation import Reparametrisation
from dcto_torch.inference.groups.transport import Transport
from dcto_torch.inference.search.bfgs import bfgs, curvature
from dcto_torch.inference.search.modes import NO_PROBABILITY

# The warm-up goes on from wherever the search ends, so it stops at a gain of one in log density, or after a
# few rounds of a few steps.
_LEAST_GAIN, _ROUNDS, _NEWTON_STEPS = 1.0, 8, 3
# Shares of the Gauss–Newton step, for a line search in one call.
_STRIDES = (0.0, 0.1, 0.4, 1.0)


def marginal_mode(hierarchy: Hierarchy, hyper: Tensor, work: int) -> tuple[Reparametrisation, Tensor]:
    """Climbs the hyperparameters' marginal, by Gauss–Newton for the latents and BFGS for the rest in turn.

    Returns coordinates that suit the mode, and the model's coordinates there.
    """
    clock.stage("fitting the groups")
    point, identity, root = hierarchy.with_zero_latents(hyper[None]), identity_like(hyper), None

    def about(point: Tensor, newton_steps: int) -> tuple[Reparametrisation, Tensor]:
        space = Reparametrisation.of(
            hierarchy, Transport.about(hierarchy, point, newton_steps), identity, work
        )
        return space, space.positions(point)[0]

    for attempt in range(_ROUNDS):
        for _ in range(_NEWTON_STEPS):
            point = _newton_step(*about(point, 0))
        space, here = about(point, 1)
        if not (before := space.density(here)).isfinite().all():
            space, here = about(point, 0)
        if not (before := space.density(here)).isfinite().all():
            raise InputError(NO_PROBABILITY)
        if not len(hyper):
            break
        density, start = holding_residuals(space, here), hierarchy.split(here)[0]
        root = _root_at(density, start[0]) if root is None else root
        moved, value = bfgs(density, start, _LEAST_GAIN / 20, 10 + len(hyper), root @ root.T)
        point = space.coordinates(here.index_copy(-1, hierarchy.hyperparameters, moved))
        root = _root_at(density, moved[0])
        if attempt and value - before < _LEAST_GAIN:
            break
    return replace(about(point, 0)[0], factor=identity if root is None else root), point


def holding_residuals(space: Reparametrisation, position: Tensor) -> Density:
    """Returns the density of the hyperparameters alone.

    At zero residuals it is Laplace's approximation of their marginal.
    """
    return Density(partial(_log_density_at, space, position), len(space.factor), work=space.work)


def _log_density_at(space: Reparametrisation, position: Tensor, hyper: Tensor) -> Tensor:
    return space.log_density(
        position.expand(len(hyper), -1).index_copy(-1, space.hierarchy.hyperparameters, hyper)
    )


def _root_at(density: Density, centre: Tensor) -> Tensor:
    """Returns a root of the covariance that the curvature there implies, but no wider than the prior's."""
    curvatures, axes = curvature(density, centre)
    return axes * curvatures.clamp(min=1).rsqrt()


def _newton_step(space: Reparametrisation, here: Tensor) -> Tensor:
    """Steps towards zero residuals: each last unit as far as suits it, and the other levels by one stride."""
    hyper, (*earlier, last) = space.hierarchy.split(here)
    rests, tried = 1 - here.new_tensor(_STRIDES)[:, None, None], []
    for stride in _STRIDES if earlier else _STRIDES[:1]:
        others = [(1 - stride) * each for each in earlier]
        _, rest, last_level = space.given_all_but_last(
            hyper.expand(len(rests), -1), [each.expand(len(rests), -1, -1) for each in others]
        )
        values, best = last_level(rests * last)[1].nan_to_num(-math.inf).max(0)
        position = space.hierarchy.join(hyper, [*others, rests[best, 0] * last])
        tried.append((float((rest[0] + values.sum()).nan_to_num(-math.inf)), position))
    return space.coordinates(max(tried, key=lambda pair: pair[0])[1])
