"""Takes in a user's GPyTorch kernel or mean: copies it, tries it, and gives it a batch of outputs."""

import copy
from collections.abc import Callable, Sequence

import torch
from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel, RFFKernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.kernels import MeanByOutput, OneAtATimeKernel, scaled
from dcto_torch.gp.modules import dense, for_each_output, raw_parameters, substituted
from dcto_torch.gp.randomness import generator_for, uniform

# A few, to be quick, and no count that an axis of the trial's batch has, so that a misplaced axis shows.
_PROBE_POINTS = 7
_APPROXIMATE = (GridKernel, InducingPointKernel, RFFKernel)


def adopted_kernel(given: Kernel, inputs: Sequence[str], like: Tensor, what: str) -> ScaleKernel:
    """Returns the kernel for each output that `like` counts, times a variance of ours that starts at one.

    That variance is frozen if the kernel has an output scale of its own.
    """
    kernel, points = copy.deepcopy(given).to(like), _probe(inputs, like)
    if len(kernel.batch_shape):
        raise InputError(f"{what} has a batch_shape. Give it without one: each output gets its own copy.")
    if any(isinstance(each, _APPROXIMATE) for each in kernel.modules()):
        raise InputError(
            f"{what} is an approximation of another kernel, with random or fitted points of its own. Give "
            "the kernel that it approximates: many runs are approximated for you."
        )
    matrix = _tried(lambda: dense(kernel, points[0], points[0]), (_PROBE_POINTS,) * 2, inputs, what)
    size = matrix.abs().max()
    if (matrix - matrix.T).abs().max() > 1e-8 * size or torch.linalg.eigvalsh(matrix)[0] < -1e-6 * size:
        raise InputError(f"{what} gives a matrix that is not a covariance: not symmetric, or not positive.")
    if not _takes_batches(kernel, points):
        kernel = OneAtATimeKernel(kernel)
    result = scaled(for_each_output(kernel, len(like)), torch.ones_like(like))
    result.raw_outputscale.requires_grad_(not any(isinstance(each, ScaleKernel) for each in given.modules()))
    return result


def adopted_mean(given: Mean, inputs: Sequence[str], like: Tensor, what: str) -> MeanByOutput:
    mean = copy.deepcopy(given).to(like)
    _tried(lambda: mean(_probe(inputs, like)[0]), (_PROBE_POINTS,), inputs, what)
    return MeanByOutput(mean, len(like))


def _probe(inputs: Sequence[str], like: Tensor) -> Tensor:
    return uniform((3, _PROBE_POINTS, len(inputs)), generator_for(0, "probe", like.device))


def _tried(
    evaluate: Callable[[], Tensor], shape: tuple[int, ...], inputs: Sequence[str], what: str
) -> Tensor:
    over = f"It is evaluated at the unit-scaled {', '.join(inputs)}: {len(inputs)} in all."
    try:
        values = evaluate().detach()
    except (RuntimeError, IndexError, ValueError, TypeError) as fault:
        raise InputError(f"{what} failed: {type(fault).__name__}: {fault} {over}") from fault
    if values.shape != shape:
        raise InputError(
            f"{what} gives shape {tuple(values.shape)} for {_PROBE_POINTS} points, where {shape} is needed. "
            "Give one for a single output: each output gets its own copy."
        )
    if not values.isfinite().all():
        raise InputError(f"{what} gives NaN or infinity. {over}")
    return values


def _takes_batches(kernel: Kernel, points: Tensor) -> bool:
    """True if a batch of hyperparameters gives what each does alone. It can be wrong in silence."""
    steps = torch.arange(len(points), dtype=points.dtype, device=points.device) / 8
    raw = {name: each + steps.reshape(-1, *[1] * each.dim()) for name, each in raw_parameters(kernel).items()}
    batched = substituted(kernel, raw, (len(points),))
    alone = OneAtATimeKernel(batched)
    calls = (points, points[:, :4].flip(0), False), (points, points, False), (points, points, True)
    try:
        pairs = [(dense(batched, *call), dense(alone, *call)) for call in calls]
    except Exception:
        # However it fails, one at a time is the remedy.
        return False
    return all(a.shape == b.shape and torch.allclose(a, b, rtol=1e-6, atol=1e-7) for a, b in pairs)
