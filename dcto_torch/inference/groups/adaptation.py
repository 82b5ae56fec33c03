"""Learns a transport and a metric from draws of the posterior."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.inference.adaptation.mixtures import fit_geometry
from dcto_torch.inference.groups.kernel import MultilevelTuning
from dcto_torch.inference.groups.reparametrisation import Reparametrisation
from dcto_torch.inference.groups.transport import Transport

# How many draws the stored normal equations are averaged over, transports are compared at, and a metric is
# learned from. Each costs about a gradient, and together they stay well below the cost of a window.
_LINEARISED, _PROBED, _MEASURED = 16, 48, 320
# Of a gradient with each further Newton step, in gradients with none.
_STEP_COST = 1.5
MOST_NEWTON_STEPS = 3
"""Where Gauss–Newton converges at all, it is within a standard deviation after this many."""
# What one of the warm-up's correlated draws is worth.
_DRAW_WEIGHT = 0.5
# Early draws are too narrow to show where a transport fails, and one that fails would keep them so.
_WIDER = 1.5


def tuned(
    space: Reparametrisation, draws: Tensor, chains: Tensor, generator: torch.Generator
) -> MultilevelTuning:
    """Tunes the kernel to `draws`, which are in the model's coordinates.

    The transport must also hold where the `chains` are now.
    """
    hierarchy, draws = space.hierarchy, _thinned(draws, _MEASURED)
    stored = Transport.about(hierarchy, _thinned(draws, _LINEARISED))
    hyper = hierarchy.split(draws)[0]
    probes = hyper.mean(0).lerp(hyper, _WIDER)
    space = cheapest(replace(space, transport=stored), probes, torch.cat([draws, chains]))
    positions = space.positions(draws)[0]
    (x, xs), (g, gs) = map(hierarchy.split, (positions, space.density.with_gradient(positions)[1]))
    change, changes = _balanced(x, g), list(map(_balanced, xs, gs))
    space = replace(space, factor=space.factor @ change, unit_factors=changes)
    # The gradient's mean is zero, and as a control variate it makes the centre of a Gaussian exact.
    centres = [
        (f.inverse() @ a.mean(0).unsqueeze(-1) + f.mT @ b.mean(0).unsqueeze(-1)).squeeze(-1)
        for f, a, b in zip((change, *changes), (x, *xs), (g, *gs), strict=True)
    ]
    # Their own steps help the last level's units along, so the trajectories need not cross the widest of
    # them.
    sds = [_sds(change, x), _sds(changes[-1], xs[-1]).amax(-1).quantile(0.98).sqrt()[None]]
    weights = torch.full_like(draws[:, 0], _DRAW_WEIGHT)
    marginal = fit_geometry(hyper, weights, None, generator).proposal if hyper.shape[-1] else None
    return MultilevelTuning(
        space, hierarchy.join(centres[0], centres[1:]), max(float(torch.cat(sds).max()), 1.0), marginal
    )


def cheapest(space: Reparametrisation, hyper: Tensor, held: Tensor) -> Reparametrisation:
    """Chooses the transport that should give independent draws for the least work, with unit residuals.

    At zero residuals, a perfect transport gives the marginal density of the `hyper` draws. One that falls
    short of it by an amount that varies adds that much curvature, and trajectories slow down as its root. A
    transport that fails at any of the `held` coordinates is passed over.
    """
    hierarchy, transport = space.hierarchy, space.transport
    transports = [replace(transport, newton_steps=steps) for steps in range(MOST_NEWTON_STEPS)]
    transports.append(replace(transport, stored=None, newton_steps=MOST_NEWTON_STEPS))
    spaces = [Reparametrisation.of(hierarchy, each, space.factor, space.work) for each in transports]
    probes = hierarchy.with_zero_latents(_thinned(hyper, _PROBED) @ space.factor.inverse().T)
    values = torch.stack([each.density(probes) for each in spaces])
    shortfalls = (values.amax(0) - values).nan_to_num(0.0, 1e100)
    low, high = shortfalls.quantile(values.new_tensor([0.1, 0.9]), dim=1)
    costs = [
        (1 + _STEP_COST * each.newton_steps) * math.sqrt(1 + x)
        for each, x in zip(transports, (high - low).tolist(), strict=True)
    ]
    ranked = [spaces[place] for place in sorted(range(len(spaces)), key=costs.__getitem__)]
    return next((each for each in ranked if each.positions(held)[0].isfinite().all()), spaces[0])


def _balanced(positions: Tensor, gradients: Tensor) -> Tensor:
    """Returns a root of the geometric mean of the positions' covariance and the inverse of the gradients'.

    For a Gaussian both are its covariance. On a curved ridge, it lies between the length and the thickness.
    """
    root = torch.linalg.cholesky(_second_moment(positions))
    sizes, axes = torch.linalg.eigh(root.mT @ _second_moment(gradients) @ root)
    return root @ axes * sizes.clamp(min=1e-12).pow(-0.25).unsqueeze(-2)


def _second_moment(draws: Tensor) -> Tensor:
    """Returns the covariance along the first axis.

    With few draws for its size it is shrunk to its diagonal.
    """
    centred = (draws - draws.mean(0)).movedim(0, -1)
    covariance, weight = centred @ centred.mT / len(draws), draws.shape[-1] / (draws.shape[-1] + len(draws))
    return covariance.lerp(torch.diag_embed(covariance.diagonal(dim1=-2, dim2=-1) + 1e-2), weight)


def _sds(factor: Tensor, draws: Tensor) -> Tensor:
    """Returns the standard deviations of the `draws`, once that `factor` has whitened them."""
    return (factor.inverse() @ (draws - draws.mean(0)).movedim(0, -1)).square().mean(-1).sqrt()


def _thinned(draws: Tensor, most: int) -> Tensor:
    return draws[torch.linspace(0, len(draws) - 1, min(most, len(draws)), device=draws.device).long()]
