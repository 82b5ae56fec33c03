"""The emulator and the discrepancy as GPyTorch exact GPs.

The sampler uses factored forms of the same kernels, which skip GPyTorch's overhead on every step. These hold
the same hyperparameters and give the same numbers, for use with other GPyTorch code and as a check.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch import kernels, settings
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.factored import Matern
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.trend import Trend


@contextmanager
def exact_algebra() -> Iterator[None]:
    """Cholesky factors at any size, and none of the absolute floors that would swamp a small variance."""
    with (
        settings.fast_computations(False, False, False),
        settings.max_cholesky_size(1_000_000),
        settings.fast_pred_var(False),
        settings.min_variance(double_value=0.0),
        settings.debug(False),
    ):
        yield


class PowerExponentialKernel(kernels.Kernel):
    """exp(-Σ_j |d_j / ℓ_j|^`power`)."""

    has_lengthscale = True

    def __init__(self, power: float, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.power = power

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        x1, x2 = x1 / self.lengthscale, x2 / self.lengthscale
        differences = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        return torch.exp(-differences.abs().pow(self.power).sum(-1))


class TrendKernel(kernels.Kernel):
    """h(a)ᵀ h(b): a polynomial mean with its coefficients integrated out."""

    def __init__(self, trend: Trend) -> None:
        super().__init__()
        self.trend = trend

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a, b = (self.trend(Points.of(x)).squeeze(-3).expand(*x.shape[:-1], -1) for x in (x1, x2))
        return (a * b).sum(-1) if diag else outer(a, b)


class ExactProcess(gpytorch.models.ExactGP):
    """A batch of exact GPs with the prior of `process`, on unit-scaled inputs and standardised outputs.

    With `inputs`, `n x d`, and `outputs`, `outputs x n`, it is conditioned on them, with the nugget as noise.
    """

    def __init__(self, process: Process, inputs: Tensor | None = None, outputs: Tensor | None = None) -> None:
        variance = process.kernel.variance
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            batch_shape=variance.shape, noise_constraint=_positive()
        )
        super().__init__(
            None if inputs is None else inputs.expand(*variance.shape, -1, -1), outputs, likelihood
        )
        self.to(variance)
        likelihood.noise = process.nugget.expand_as(variance).clamp(min=1e-300).unsqueeze(-1)
        self.mean_module = gpytorch.means.ZeroMean(batch_shape=variance.shape)
        scaled = kernels.ScaleKernel(
            _correlation(process), outputscale_constraint=_positive(), batch_shape=variance.shape
        )
        scaled.to(variance).outputscale = variance
        self.covar_module = scaled if process.trend is None else scaled + TrendKernel(process.trend)
        self.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *arguments: Any, **options: Any) -> MultivariateNormal:
        with exact_algebra():
            return super().__call__(*arguments, **options)


def _positive() -> Positive:
    # The default softplus rounds on the way in and out.
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _correlation(process: Process) -> kernels.Kernel:
    family, roughness = process.kernel.family, process.kernel.roughness
    batch, dimensions = roughness.shape[:-1], roughness.shape[-1]

    def made(kind: type[kernels.Kernel], lengthscales: Tensor, **arguments: Any) -> kernels.Kernel:
        shape = {"ard_num_dims": lengthscales.shape[-1], "batch_shape": batch}
        kernel = kind(lengthscale_constraint=_positive(), **shape, **arguments).to(roughness)
        kernel.lengthscale = lengthscales.unsqueeze(-2)
        return kernel

    if isinstance(family, Matern):
        lengthscales = family.degrees**0.5 / family.rate(roughness)
        factors = [
            made(kernels.MaternKernel, lengthscales[..., j : j + 1], nu=family.degrees / 2, active_dims=[j])
            for j in range(dimensions)
        ]
        return kernels.ProductKernel(*factors)
    if family.power == 2:
        return made(kernels.RBFKernel, (2 * roughness).rsqrt())
    return made(PowerExponentialKernel, roughness ** (-1 / family.power), power=family.power)
