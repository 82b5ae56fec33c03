"""BFGS from many starts at once, where SciPy would pay for a call for each; and the curvature at a mode."""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, times
from dcto_torch.gp.sizing import sizes_for
from dcto_torch.inference.density import Density

CURVATURE_STEP = 1e-3
"""In prior units: short beside most modes, and long beside the error of a gradient by differences."""

# In prior units. A flat direction is held to twice the prior's width.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.25, 1e18
# Past this curvature the first step spans a tenth of a standard deviation, and may measure something else.
_SHARP = 1e4


def bfgs(
    density: Density,
    starts: Tensor,
    tolerance: float,
    iterations: int,
    covariance: Tensor | None = None,
    depth: float = 40.0,
) -> tuple[Tensor, Tensor]:
    """Maximises by BFGS in a trust region from every start, and returns the ends and their values.

    A start stops when the gain that it expects is below `tolerance`, or when it expects to stay `depth` below
    the best. `covariance` is a first guess at the inverse of minus the Hessian.
    """
    position = starts.clone()
    value, gradient = density.with_gradient(position)
    # The prior's covariance is the identity, and the posterior's is smaller: the expected gain errs upward.
    inverse = (
        (identity_like(position) if covariance is None else covariance).expand(len(position), -1, -1).clone()
    )
    radius, keeps_shape = torch.ones_like(value), sizes_for(starts.device).replayed
    for _ in range(iterations):
        direction = times(inverse, gradient)
        gain = (gradient * direction).sum(-1) / 2
        hopeful = (value + 30 * gain > value.max() - depth - position.shape[-1]) & (radius > 1e-12)
        active = ((gain > tolerance) & hopeful).nonzero().squeeze(-1)
        if not len(active):
            break
        length = direction[active].norm(dim=-1)
        taken = torch.minimum(length, radius[active])
        step = direction[active] * (taken / length).unsqueeze(-1)
        if keeps_shape:
            new_value, new_gradient = (
                e[active] for e in density.with_gradient(position.index_add(0, active, step))
            )
        else:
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


def _updated(inverse: Tensor, step: Tensor, change: Tensor, usable: Tensor) -> Tensor:
    """Updates the inverse Hessian. Where the density is not concave, the next step is longer."""
    product = (step * change).sum(-1)[:, None, None]
    along, scaled = times(inverse, change).unsqueeze(-1), step.unsqueeze(-1) / product
    other = scaled * (product + change.unsqueeze(-2) @ along) / 2 - along
    updated = torch.baddbmm(inverse, torch.cat([scaled, other], -1), torch.cat([other, scaled], -1).mT)
    concave = product > 1e-10 * (step.norm(dim=-1) * change.norm(dim=-1))[:, None, None]
    return torch.where(usable[:, None, None], torch.where(concave, updated, 2 * inverse), inverse)


def curvature(density: Density, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the eigenvalues and axes of minus the Hessian, from differences of gradients.

    A sharp mode is measured again, along its own axes and by steps that suit its width along each.
    """
    steps = CURVATURE_STEP * identity_like(centre)
    for _ in range(3):
        _, gradients = density.with_gradient(centre + torch.stack([-steps, steps]))
        hessian = (gradients[0] - gradients[1]) @ steps.T / 2
        sizes, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        # The square root is decomposed, since the Hessian's own condition number can pass the precision.
        root = sizes.abs().sqrt().unsqueeze(-1) * torch.linalg.solve(steps, axes).T
        _, singular, rows = torch.linalg.svd(root)
        curvatures, axes = singular.square().clamp(_LEAST_CURVATURE, _MOST_CURVATURE), rows.T
        if sizes.abs().max() <= _SHARP * CURVATURE_STEP**2:
            break
        steps = (0.05 * curvatures.rsqrt()).clamp(max=CURVATURE_STEP).unsqueeze(-1) * rows
    return curvatures, axes
