"""Reads the mean and covariance of any BoTorch posterior."""

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor

from dcto_torch.gp.quadrature import carried


def joint_moments(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Returns the mean and covariance over points and outputs, with one point's outputs side by side.

    An ensemble keeps its members.
    """
    if isinstance(posterior, EnsemblePosterior):
        members = posterior.values.flatten(-2)
        return members, torch.diag_embed(torch.zeros_like(members))
    if isinstance(posterior, TransformedPosterior):
        # An outcome transform acts on each value alone. BoTorch has no public way to the Gaussian behind it.
        inner, transform = posterior._posterior, posterior._sample_transform
        shape = inner._extended_shape()[-2:]
        return carried(
            lambda values: transform(values.unflatten(-1, shape)).flatten(-2), *joint_moments(inner)
        )
    if isinstance(posterior, PosteriorList):
        return _side_by_side(posterior)
    mean = posterior.mean  # type: ignore[attr-defined]
    if not isinstance(posterior, GPyTorchPosterior):
        # Nothing else tells its covariance, so the points count as independent.
        return mean.flatten(-2), torch.diag_embed(posterior.variance.flatten(-2))  # type: ignore[attr-defined]
    covariance = posterior.distribution.covariance_matrix
    if not getattr(posterior.distribution, "_interleaved", True):
        order = torch.arange(covariance.shape[-1], device=mean.device).reshape(mean.shape[-1], -1).T.flatten()
        covariance = covariance[..., order, :][..., order]
    return mean.flatten(-2), covariance


def _side_by_side(posterior: PosteriorList) -> tuple[Tensor, Tensor]:
    """Joins the moments of a list's members, which are independent and each have some of the outputs."""
    means, covariances = zip(*map(joint_moments, posterior.posteriors), strict=True)
    points, sizes = posterior.posteriors[0]._extended_shape()[-2], [mean.shape[-1] for mean in means]
    places = torch.arange(sum(sizes), device=means[0].device).split(sizes)
    order = torch.cat([each.reshape(points, -1) for each in places], -1).flatten()
    rows = [
        torch.nn.functional.pad(block, (int(own[0]), sum(sizes) - 1 - int(own[-1])))
        for block, own in zip(covariances, places, strict=True)
    ]
    return torch.cat(means, -1)[..., order], torch.cat(rows, -2)[..., order, :][..., order]
