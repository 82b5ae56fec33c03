"""Reads the mean and variance of any BoTorch model, in one shape."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor


def moments_by_draw(model: Model, X: Tensor, transform: PosteriorTransform | None) -> tuple[Tensor, Tensor]:
    """Returns the mean and variance at `b x 1 x d` points, each `b x draws x m`.

    A mixture of Gaussians has a draw for each component. Any other model has one draw.
    """
    posterior = model.posterior(X, posterior_transform=transform)
    mean, variance = posterior.mean, posterior.variance  # type: ignore[attr-defined]
    # An ensemble of deterministic members has already pooled them.
    if is_ensemble(model) and not isinstance(posterior, EnsemblePosterior):
        mean, variance = mean.squeeze(-2), variance.squeeze(-2)
    # BoTorch's usual floor of 1e-12 would hide the whole variance of an output in small units.
    return mean, variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.25)
