"""Defines our own GPyTorch kernels and means."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.families import Family, Matern
from dcto_torch.gp.modules import dense, for_each_output, substituted
from dcto_torch.gp.points import Points
from dcto_torch.gp.trend import Trend

VARIANCE, LENGTHSCALE = "raw_outputscale", "base_kernel.raw_lengthscale"
"""The names of the two parameters of a `named_kernel`."""


class PowerExponentialKernel(Kernel):
    """Computes exp(-Σ_j |d_j / ℓ_j|^`power`), for a power below 2."""

    has_lengthscale = True

    def __init__(self, power: float, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.power = power

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        return torch.exp(-_distances(x1, x2, self.lengthscale, diag).pow(self.power).sum(-1))


class ProductMaternKernel(Kernel):
    """Computes the product over the inputs of Matérn kernels on a line, for `nu` 1.5 or 2.5."""

    has_lengthscale = True

    def __init__(self, nu: float, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.nu = nu

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        r = math.sqrt(2 * self.nu) * _distances(x1, x2, self.lengthscale, diag)
        return ((1 + r + (r.square() / 3 if self.nu > 2 else 0)) * torch.exp(-r)).prod(-1)


class TrendKernel(Kernel):
    """Computes h(a)ᵀ h(b): a polynomial mean with its coefficients integrated out."""

    def __init__(self, trend: Trend) -> None:
        super().__init__()
        self.trend = trend

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a, b = (self.trend(Points.of(x)).squeeze(-3).expand(*x.shape[:-1], -1) for x in (x1, x2))
        return (a * b).sum(-1) if diag else outer(a, b)


class ConstrainedKernel(Kernel):
    """Conditions the `base_kernel` on linear constraints at the `sites` Z.

    That gives k(a, b) - (W k(Z, a))ᵀ (W k(Z, b)).
    """

    def __init__(self, base_kernel: Kernel, sites: Tensor, root: Tensor) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.register_buffer("sites", sites)
        self.register_buffer("root", root)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        a, b = (
            outer(dense(self.base_kernel, x, self.sites.expand(*x.shape[:-2], -1, -1)), self.root)
            for x in (x1, x2)
        )
        return dense(self.base_kernel, x1, x2, diag) - ((a * b).sum(-1) if diag else outer(a, b))


class OneAtATimeKernel(Kernel):
    """Gives a batch to a `base_kernel` that was written without one in mind."""

    def __init__(self, base_kernel: Kernel) -> None:
        super().__init__()
        self.base_kernel = base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        own = self.batch_shape
        batch = np.broadcast_shapes(own, x1.shape[:-2], x2.shape[:-2])
        raw = {n: p.expand((*batch, *p.shape[len(own) :])) for n, p in self.base_kernel.named_parameters()}
        x1, x2 = (x.expand(*batch, -1, -1) for x in (x1, x2))
        matrices = [
            dense(substituted(self.base_kernel, {n: p[i] for n, p in raw.items()}), x1[i], x2[i])
            for i in np.ndindex(batch)
        ]
        stacked = torch.stack(matrices).reshape(*batch, *matrices[0].shape)
        return stacked.diagonal(dim1=-2, dim2=-1) if diag else stacked


class MeanByOutput(Mean):
    """Gives a `base_mean` without a batch parameters of its own for each of the `outputs`."""

    def __init__(self, base_mean: Mean, outputs: int) -> None:
        super().__init__()
        self.base_mean = for_each_output(base_mean, outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Evaluates each output's mean.

        A mean without parameters is the same for all outputs, and keeps whatever axis `x` has for them.
        """
        x = x.expand(
            *np.broadcast_shapes(x.shape[:-2], (1,), *(p.shape[:1] for p in self.parameters())), -1, -1
        )
        means = []
        for index, points in enumerate(x.unbind(-3)):
            mean = substituted(self.base_mean, {n: p[index] for n, p in self.base_mean.named_parameters()})
            means.append(mean(points.reshape(-1, x.shape[-1])).reshape(points.shape[:-1]))
        return torch.stack(means, dim=-2)


class FunctionMean(Mean):
    """Makes a mean of a known `function` of points, which gives `... x outputs x p`."""

    def __init__(self, function: SamplePath) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        """Evaluates each output at its own points in `x`, `... x outputs x p x d`."""
        values = self.function(Points.of(x))
        every = values.expand(*x.shape[:-2], values.shape[-2], x.shape[-2])
        return every.diagonal(dim1=-3, dim2=-2).mT


def positive() -> Positive:
    """Returns a positive constraint whose raw values are logarithms.

    The default softplus rounds on the way in and out.
    """
    return Positive(transform=torch.exp, inv_transform=torch.log)


def scaled(kernel: Kernel, variance: Tensor) -> ScaleKernel:
    """Returns `variance` times a kernel whose batch is the shape of `variance`."""
    result = ScaleKernel(kernel, outputscale_constraint=positive(), batch_shape=variance.shape).to(variance)
    result.raw_outputscale.data = variance.log()
    return result


def named_kernel(family: Family, variance: Tensor, roughness: Tensor) -> ScaleKernel:
    """Returns the GPyTorch kernel of a family, for `outputs` variances and `outputs x d` roughnesses."""
    shape = {"ard_num_dims": roughness.shape[-1], "batch_shape": variance.shape}
    arguments = shape | {"lengthscale_constraint": positive()}
    if isinstance(family, Matern):
        kernel: Kernel = ProductMaternKernel(family.degrees / 2, **arguments)
    else:
        kernel = (
            RBFKernel(**arguments) if family.power == 2 else PowerExponentialKernel(family.power, **arguments)
        )
    kernel.raw_lengthscale.data = family.lengthscale(roughness).log().unsqueeze(-2)
    return scaled(kernel, variance)


def named_hyperparameters(family: Family, variance: Tensor, roughness: Tensor) -> dict[str, Tensor]:
    """Returns the hyperparameters of a `named_kernel` by name.

    The variances are `... x outputs`, and the roughnesses `... x (outputs d)`.
    """
    by_output = roughness.reshape(*variance.shape, 1, roughness.shape[-1] // variance.shape[-1])
    return {VARIANCE: variance, LENGTHSCALE: family.lengthscale(by_output)}


def _distances(x1: Tensor, x2: Tensor, lengthscale: Tensor, diag: bool) -> Tensor:
    x1, x2 = x1 / lengthscale, x2 / lengthscale
    return (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)).abs()
