"""Wraps kriging as a BoTorch model. It lies apart, since BoTorch is slow to import and seldom needed."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from torch import Tensor
from torch.distributions import Normal

from dcto_torch.gp.kriging import Kriging


class KrigingModel(Model):
    """Sets one or more fits side by side as a BoTorch model. Its posterior is marginal, with no gradient."""

    def __init__(self, *fits: Kriging) -> None:
        super().__init__()
        self.fits = fits

    @property
    def num_outputs(self) -> int:
        return sum(len(fit.mean) for fit in self.fits)

    def posterior(self, X: Tensor, *_: Any, **__: Any) -> TorchPosterior:
        means, variances = zip(*(fit.predict(X.flatten(end_dim=-2)) for fit in self.fits), strict=True)
        mean, variance = (torch.cat(each, dim=-1).reshape(*X.shape[:-1], -1) for each in (means, variances))
        return TorchPosterior(Normal(mean, variance.sqrt(), validate_args=False))
