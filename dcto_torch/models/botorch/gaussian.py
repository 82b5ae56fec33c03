"""The calibrated model as one Gaussian process."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import FantasizeMixin
from torch import Tensor

from dcto_torch.models.botorch.base import RealityModel, joined
from dcto_torch.models.botorch.moments import Moments, given


class MomentMatchedModel(RealityModel, FantasizeMixin):  # type: ignore[misc]
    """The Gaussian process with the mixture's mean and covariance. It is not an ensemble."""

    # `fantasize` looks here for a fixed-noise likelihood. The noise is part of the calibration instead.
    likelihood = None

    def __init__(self, mixture: RealityModel, pooled: Callable[[Tensor], Moments], noise: Tensor) -> None:
        """`pooled` gives the moments at scaled sites, and `noise` is the mean σ_c² of each output."""
        super().__init__(mixture._spec, mixture._device)
        self._shown, self._pooled, self._noise = mixture._shown, pooled, noise

    @property
    def batch_shape(self) -> torch.Size:
        if self._observed is None:
            return torch.Size()
        return torch.Size(np.broadcast_shapes(*(part.shape[:-2] for part in vars(self._observed).values())))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        """The process given `... x n x m` measurements, with `noise` variances or the calibrated ones."""
        return self._with(_observed=self._observations(X, Y, noise).after(self._observed))

    def _moments(self, sites: Tensor, noisy: bool) -> Moments:
        if (seen := self._observed) is None:
            mean, covariance = self._pooled(sites)
        else:
            noise = seen.noise_or(self._noise).flatten(-2)
            mean, covariance = given(self._pooled(joined(seen.sites, sites)), seen.values.flatten(-2), noise)
        return mean, covariance + torch.diag(self._noise.repeat(sites.shape[-2])) if noisy else covariance
