"""Defines the GPyTorch model that owns a GP's hyperparameters, and the engine's view of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from dcto_torch.gp.covariance import Covariance, SamplePath
from dcto_torch.gp.factored import factored
from dcto_torch.gp.general import GeneralCovariance
from dcto_torch.gp.kernels import TrendKernel, positive
from dcto_torch.gp.modules import raw_parameters, substituted, with_parameters
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.trend import Trend
from dcto_torch.imports import importing

# GPyTorch's kernels call this, and its first call loads SymPy.
with importing():
    torch.broadcast_shapes((), ())

NUGGET = "likelihood.noise_covar.raw_noise"
"""The name of the nugget's logarithm among the parameters of a `BatchGP`."""


@contextmanager
def exact_algebra() -> Iterator[None]:
    """Makes GPyTorch use Cholesky factors at any size, and no floor that would swamp a small variance."""
    with (
        settings.fast_computations(False, False, False),
        settings.max_cholesky_size(1_000_000),
        settings.fast_pred_var(False),
        settings.min_variance(double_value=0.0),
        settings.debug(False),
    ):
        yield


class BatchGP(ExactGP):
    """Holds one exact GP for each output, on unit-scaled inputs and standardised outputs.

    The `nugget` has the shape of the batch, and is the likelihood's noise. A `trend` joins the kernel. With
    `inputs`, `n x d`, and `outputs`, `outputs x n`, the GPs are conditioned on them. Those may have known
    `variances`, beside the nugget.
    """

    def __init__(
        self,
        kernel: Kernel,
        nugget: Tensor,
        trend: Trend | None = None,
        mean: Mean | None = None,
        inputs: Tensor | None = None,
        outputs: Tensor | None = None,
        variances: Tensor | None = None,
    ) -> None:
        likelihood = GaussianLikelihood(batch_shape=nugget.shape, noise_constraint=positive()).to(nugget)
        likelihood.raw_noise.data = nugget.clamp(min=1e-300).log().unsqueeze(-1)
        super().__init__(
            None if inputs is None else inputs.expand(*nugget.shape, -1, -1), outputs, likelihood
        )
        self.trend, self.variances = trend, variances
        self.mean_module = ZeroMean(batch_shape=nugget.shape) if mean is None else mean
        self.covar_module = kernel if trend is None else kernel + TrendKernel(trend)
        self.eval()

    @property
    def kernel(self) -> Kernel:
        """Returns the kernel without the trend."""
        return self.covar_module if self.trend is None else self.covar_module.kernels[0]

    @property
    def nugget(self) -> Tensor:
        return self.likelihood.noise.detach().squeeze(-1)

    @property
    def data(self) -> tuple[Tensor, Tensor]:
        """Returns the inputs and the outputs."""
        return self.train_inputs[0][0], self.train_targets

    @property
    def noise_of_data(self) -> Tensor:
        """Returns the variance of each output at each input about the smooth function."""
        return self.nugget.unsqueeze(-1) + (0.0 if self.variances is None else self.variances)

    @property
    def own_mean(self) -> Mean | None:
        return None if type(self.mean_module) is ZeroMean else self.mean_module

    def forward(self, x: Tensor) -> MultivariateNormal:
        # GPyTorch's likelihood adds the nugget to the data's covariance, but not their variances.
        known = self.variances
        is_data = known is not None and x is self.train_inputs[0] and known.shape[-1] == x.shape[-2]
        x = x.expand(*np.broadcast_shapes(x.shape[:-2], self.likelihood.noise.shape[:-1]), -1, -1)
        covariance = self.covar_module(x)
        return MultivariateNormal(
            self.mean_module(x), covariance.add_diagonal(known) if is_data else covariance
        )

    def __call__(self, *arguments: Any, **options: Any) -> MultivariateNormal:
        with exact_algebra():
            return super().__call__(*arguments, **options)

    def name_of(self, parameter: Tensor) -> str:
        return next(name for name, each in self.named_parameters() if each is parameter)

    def with_raw(self, raw: Mapping[str, Tensor], *data: Tensor | None) -> "BatchGP":
        """Returns a copy with other values of some raw parameters, and perhaps other data and variances."""
        parts = torch.nn.ModuleDict(
            {name: getattr(self, name) for name in ("likelihood", "mean_module", "covar_module")}
        )
        parts = with_parameters(parts, raw, self.nugget.shape)
        kernel = (
            parts["covar_module"] if self.trend is None else parts.get_submodule("covar_module.kernels.0")
        )
        other = BatchGP(
            kernel, self.nugget, self.trend, parts["mean_module"], *data or (*self.data, self.variances)
        )
        other.likelihood = parts["likelihood"]
        return other

    def prior(self, dimensions: int) -> Process:
        """Returns the GPs before any data, at today's hyperparameters."""
        return Process(
            covariance_of(self.kernel, dimensions), self.nugget, self.trend, mean_of(self.own_mean)
        )


def covariance_of(kernel: Kernel, dimensions: int) -> Covariance:
    """Returns the accelerator if it knows the kernel, and otherwise GPyTorch's own evaluation."""
    return factored(kernel, dimensions) or GeneralCovariance.of(kernel)


def mean_of(module: Mean | None) -> SamplePath | None:
    """Returns a mean with a batch of outputs as a function of points."""
    return None if module is None else partial(_mean_at, substituted(module, raw_parameters(module)))


def _mean_at(module: Mean, points: Points) -> Tensor:
    x = points.dense()
    values = module(x.reshape(1, -1, x.shape[-1]))
    return values.reshape(len(values), *x.shape[:-1]).movedim(0, -2)
