"""Gaussians as a mean, `... x p`, and a covariance, `... x p x p`: pooling them, and conditioning them."""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, outer, spread_between, times

Moments = tuple[Tensor, Tensor]

# An acquisition's cost goes by the components. With fewer, a skewed posterior would look Gaussian.
_MOST_COMPONENTS, _FEWEST_COMPONENTS = 24, 8
# On standardised outputs: the error of a value that was not measured, so large that the value says nothing.
_UNMEASURED = 1e30


def pool(mean: Tensor, covariance: Tensor, groups: Tensor) -> Moments:
    """Matches the moments of the draws that each row of `groups` lists with one Gaussian.

    The draws are `... x draws x outputs x p`, with independent outputs. The result is
    `... x groups x (p outputs)`, with the outputs of one point side by side.
    """
    members = mean[..., groups, :, :].mT.flatten(-2)
    within = covariance[..., groups, :, :, :].mean(-4)
    return members.mean(-2), side_by_side(within) + spread_between(members)


def side_by_side(covariances: Tensor) -> Tensor:
    """Joins independent outputs' `... x outputs x p x p` covariances into one, over `p outputs` places."""
    identity = torch.eye(covariances.shape[-3], dtype=covariances.dtype, device=covariances.device)
    return torch.einsum("...kpq,kl->...pkql", covariances, identity).flatten(-4, -3).flatten(-2)


def alike_groups(features: Tensor) -> Tensor:
    """Splits `draws x features` into a few equal groups of similar draws, as `groups x members`."""
    count = len(features)
    divisors = [k for k in range(_FEWEST_COMPONENTS, _MOST_COMPONENTS + 1) if count % k == 0]
    size = count // max(divisors, default=count)

    def split(indices: Tensor) -> Tensor:
        if size in (1, len(indices)):
            return indices
        centred = features[indices] - features[indices].mean(0)
        widest = torch.linalg.svd(centred, full_matrices=False).U[:, 0]
        ordered, half = indices[widest.argsort(stable=True)], len(indices) // size // 2 * size
        return torch.cat([split(ordered[:half]), split(ordered[half:])])

    return split(torch.arange(count, device=features.device)).reshape(-1, size)


def misfit(moments: Moments, values: Tensor, noise: Tensor) -> Moments:
    """Returns the residual of `values` and its covariance. They were measured at the first places, with
    `noise` variances.

    A value that is NaN was not measured.
    """
    (mean, covariance), count = moments, values.shape[-1]
    errors = torch.diag_embed(torch.where(values.isnan(), _UNMEASURED, noise))
    return values.nan_to_num(0.0) - mean[..., :count], covariance[..., :count, :count] + errors


def given(moments: Moments, values: Tensor, noise: Tensor) -> Moments:
    """Returns the Gaussian of the later places, given the same measurements as for `misfit`."""
    (mean, covariance), count = moments, values.shape[-1]
    residual, measured = misfit(moments, values, noise)
    root = inverse_root(measured)
    explained = covariance[..., count:, :count] @ root.mT
    shift = times(explained, times(root, residual))
    return mean[..., count:] + shift, covariance[..., count:, count:] - outer(explained, explained)
