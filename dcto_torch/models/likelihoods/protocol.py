"""The likelihood seam: what a block of measurements asks of the law of their errors."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dcto_torch.inference.parameters import Values
from dcto_torch.models.likelihoods.blur import Blur
from dcto_torch.models.observations.reduction import Observations, Reduced


class LeftOutRows(NamedTuple):
    """Each row's error, variance and log density given the others, `... x outputs x rows`."""

    errors: Tensor
    variances: Tensor
    log_densities: Tensor


class Likelihood(Protocol):
    """The measurements' errors, for given parameters."""

    @property
    def reduced(self) -> Reduced:
        """The Gaussian pseudo-measurements at the inducing points, which stand for the rows."""

    def log_density(self) -> Tensor:
        """Returns the rows' log density, `... x outputs`, when no GP is left to integrate out."""

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        """Predicts each row from the rest.

        `root` is the inverse root of the pseudo-measurements' covariance.
        """

    def simulate(self, inducing: Tensor, generator: torch.Generator) -> Tensor:
        """Draws new rows, for the GPs' values at the `inducing` points."""


class Latents(Protocol):
    """What lies behind the rows before any of them counts. Each is worked out only if it is needed."""

    def mean(self) -> Tensor:
        """Returns the terms' summed mean at the sites."""

    def covariance(self) -> Tensor:
        """Returns their covariance at the inducing points."""

    def blur(self) -> Blur | None:
        """Returns how far each row's own truth may lie from that."""


LikelihoodFactory = Callable[[Observations, Values, Latents], Likelihood]
