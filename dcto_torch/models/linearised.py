"""The posterior of the constants about each draw, with the model taken as linear in them.

The sizes of the bias and the noise count as known there, which is a Gauss-Newton approximation. The numbers
that move, z, are the constants and then the weights of each `Varying` parameter.
"""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, spread_between
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Values
from dcto_torch.models.compiled import CompiledModel, Posterior
from dcto_torch.models.conditional import Conditional

STEP = 1e-4
"""Of a difference, in the unit cube or in a standard normal."""


def prior_constants(posterior: Posterior) -> Tensor:
    """Returns unit-scaled draws from the prior of the constants that are one number each."""
    spec = posterior.spec
    plain = [name for name in spec.calibration if name not in posterior.fields]
    drawn = spec.sample(spec.calibration)[:, [spec.calibration.index(name) for name in plain]]
    return spec.scaling_of(plain).scale(drawn).to(posterior.device)


def local_covariance(posterior: Posterior, values: Values) -> Tensor:
    """Returns the covariance of z, `(draws or 1) x z x z`, for a posterior without groups."""
    weights = (identity_like(values[name]) for name in posterior.constant_groups[1:])
    prior = torch.block_diag(spread_between(prior_constants(posterior)), *weights)[None]
    stepped, gain = each_stepped(posterior, values), torch.zeros_like(prior)
    for model, view in posterior.experiments:
        if model.observations is not None and model.spec.calibration:
            slopes = slopes_at(model, view(values), view(stepped), Points.of(model.observations.inducing))
            gain = gain + prior @ Conditional(model, view(values)).given.information(slopes)
    return torch.linalg.solve(identity_like(gain) + gain, prior.expand_as(gain))


def slopes_at(model: CompiledModel, values: Values, stepped: Values, points: Points) -> Tensor:
    """Returns those of reality's prior mean, `draws x outputs x z x p`."""
    there, here = (
        sum(part.source.mean(part.embed(points)) for part in model.reality.parts(each))
        for each in (stepped, values)
    )
    slopes = torch.as_tensor((there - here) / STEP).movedim(0, -2)
    return slopes.expand(*slopes.shape[:-1], points.count)


def each_stepped(posterior: Posterior, values: Values) -> Values:
    """Moves each number of z by a `STEP` in turn, along a new first axis."""
    whole = torch.cat([values[name] for name in posterior.constant_groups], -1)
    return moved(posterior, values, STEP * identity_like(whole).unsqueeze(-2))


def moved(posterior: Posterior, values: Values, moves: Tensor) -> Values:
    """Adds `... x z` moves to the `values`."""
    names = posterior.constant_groups
    parts = moves.split([values[name].shape[-1] for name in names], -1)
    return values | {name: values[name] + each for name, each in zip(names, parts, strict=True)}
