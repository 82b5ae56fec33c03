"""Find the modes of a density, from many starts at once, so that the warm-up can be short."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import identity_like, times
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.density import Density

_MOST_MODES = 12
_CURVATURE_STEP = 1e-3


@dataclass(frozen=True)
class Modes:
    """Laplace approximations: `centres` is `modes x parameters`, and `shares` sum to one."""

    centres: Tensor
    covariances: Tensor
    shares: Tensor


def scattered_starts(
    density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None
) -> Tensor:
    """Each start is the best of a few prior draws of its own, so the starts stay spread over the basins."""
    for tries in (4, 256):
        candidates = normal((tries, count, density.dimensions), generator)
        if hint is not None:
            candidates[:, 0] = hint
        values, best = density(candidates).max(0)
        if values.isfinite().sum() > count / 4 or (tries > 4 and values.isfinite().any()):
            return candidates[best, torch.arange(count, device=best.device)][values.isfinite()]
    raise InputError(
        "No value of the parameters gives the measurements any probability. Check that the simulator returns "
        "finite numbers at the measured settings."
    )


def bfgs(density: Density, starts: Tensor, tolerance: float, iterations: int) -> tuple[Tensor, Tensor]:
    """BFGS from every start, with one gradient for each in a step. Returns the ends and their log densities.

    SciPy would pay the overhead of a call for each start. A start stops when the gain that it expects is
    below `tolerance`, or when it expects to stay far below the best.
    """
    position = starts.clone()
    value, gradient = density.with_gradient(position)
    # The prior's covariance is the identity, and the posterior's is smaller: the expected gain errs upward.
    inverse = identity_like(position).repeat(len(position), 1, 1)
    radius = torch.ones_like(value)
    for _ in range(iterations):
        direction = times(inverse, gradient)
        gain = (gradient * direction).sum(-1) / 2
        hopeful = (value + 30 * gain > value.max() - 40) & (radius > 1e-9)
        active = ((gain > tolerance) & hopeful).nonzero().squeeze(-1)
        if not len(active):
            break
        length = direction[active].norm(dim=-1)
        taken = torch.minimum(length, radius[active])
        step = direction[active] * (taken / length).unsqueeze(-1)
        new_value, new_gradient = density.with_gradient(position[active] + step)
        inverse[active] = _updated(
            inverse[active], step, gradient[active] - new_gradient, new_value.isfinite()
        )
        better = new_value > value[active]
        radius[active] = torch.where(better, torch.maximum(radius[active], 2 * taken).clamp(max=2), taken / 3)
        moved = active[better]
        position[moved] += step[better]
        value[moved], gradient[moved] = new_value[better], new_gradient[better]
    return position, value


def find_modes(density: Density, count: int, generator: torch.Generator, hint: Tensor | None = None) -> Modes:
    """The distinct modes that `count` starts lead to, without those of negligible mass."""
    dimensions = density.dimensions
    ends, values = bfgs(density, scattered_starts(density, count, generator, hint), 0.03, 40 + 6 * dimensions)
    unclaimed = values > values.max() - 15 - dimensions
    centres: list[Tensor] = []
    covariances, masses = [], []
    while unclaimed.any() and len(centres) < _MOST_MODES:
        best = values.where(unclaimed, -math.inf).argmax()
        curvatures, axes = _curvature(density, ends[best])
        distances = (((ends - ends[best]) @ axes).square() * curvatures).sum(-1)
        # An end that stopped short lies as far below the mode as its distance predicts.
        unclaimed &= distances > 4 + 3 * (values[best] - values).clamp(max=dimensions)
        unclaimed[best] = False
        centres.append(ends[best])
        covariances.append(axes / curvatures @ axes.T)
        masses.append(values[best] - curvatures.log().sum() / 2)
    shares = torch.stack(masses).softmax(0)
    kept = shares > 1e-5
    return Modes(torch.stack(centres)[kept], torch.stack(covariances)[kept], shares[kept])


def _updated(inverse: Tensor, step: Tensor, change: Tensor, usable: Tensor) -> Tensor:
    """The BFGS update of the inverse Hessian. Where the density is not concave, the next step is longer."""
    product = (step * change).sum(-1)[:, None, None]
    left = identity_like(inverse) - step.unsqueeze(-1) * change.unsqueeze(-2) / product
    updated = left @ inverse @ left.mT + step.unsqueeze(-1) * step.unsqueeze(-2) / product
    concave = product > 1e-10 * (step.norm(dim=-1) * change.norm(dim=-1))[:, None, None]
    return torch.where(usable[:, None, None], torch.where(concave, updated, 2 * inverse), inverse)


def _curvature(density: Density, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and axes of minus the Hessian. A flat direction is held to twice the prior's width."""
    steps = _CURVATURE_STEP * identity_like(centre)
    _, gradients = density.with_gradient(centre + torch.stack([-steps, steps]))
    hessian = (gradients[0] - gradients[1]) / (2 * _CURVATURE_STEP)
    curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
    return curvatures.abs().clamp(0.25, 1e13), axes
