"""The mean and covariance of any BoTorch posterior."""

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor


def joint_moments(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Over points and outputs, with the outputs of one point side by side. An ensemble keeps its members."""
    if isinstance(posterior, EnsemblePosterior):
        members = posterior.values.flatten(-2)
        return members, torch.diag_embed(torch.zeros_like(members))
    mean = posterior.mean  # type: ignore[attr-defined]
    if not isinstance(posterior, GPyTorchPosterior):
        # Nothing else tells its covariance, so the points count as independent.
        return mean.flatten(-2), torch.diag_embed(posterior.variance.flatten(-2))  # type: ignore[attr-defined]
    covariance = posterior.distribution.covariance_matrix
    if not getattr(posterior.distribution, "_interleaved", True):
        order = torch.arange(covariance.shape[-1], device=mean.device).reshape(mean.shape[-1], -1).T.flatten()
        covariance = covariance[..., order, :][..., order]
    return mean.flatten(-2), covariance
