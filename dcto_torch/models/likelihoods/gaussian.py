"""Gaussian errors: independent, correlated or autoregressive."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.inference.parameters import Values
from dcto_torch.models.likelihoods.protocol import Latents, LeftOutRows
from dcto_torch.models.observations.reduction import Observations, Reduced


@dataclass(frozen=True)
class GaussianErrors:
    """A `Likelihood`. Its reduction is exact, and does not depend on the GPs' covariance."""

    observations: Observations
    values: Values
    latents: Latents

    @cached_property
    def reduced(self) -> Reduced:
        return self.observations.reduce(*self._given)

    def log_density(self) -> Tensor:
        return self.observations.log_density(*self._given)

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        errors, variances = self.observations.leave_one_out(*self._given, root)
        return LeftOutRows(errors, variances, log_normal_density(errors, variances))

    def simulate(self, inducing: Tensor, generator: torch.Generator) -> Tensor:
        mean, scale, memory = self._given
        return self.observations.simulate(mean, inducing, scale, memory, generator)

    @cached_property
    def _given(self) -> tuple[Tensor, Tensor, Tensor | None]:
        return self.latents.mean(), self.values["noise_scale"], self.values.get("noise_memory")


def log_normal_density(errors: Tensor, variances: Tensor) -> Tensor:
    return -(errors.square() / variances + torch.log(2 * math.pi * variances)) / 2
