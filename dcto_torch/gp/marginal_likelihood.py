"""Computes the runs' marginal likelihood times weak priors, as a function of each output's free numbers."""

import math
from itertools import chain
from typing import Protocol

import numpy as np
import torch
from gpytorch.kernels import Kernel
from gpytorch.module import Module
from torch import Tensor

from dcto_torch.gp.algebra import gaussian_log_density, outer
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.families import PowerExponential
from dcto_torch.gp.kernels import VARIANCE, named_kernel
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modules import (
    constrained,
    constraint_of,
    dense,
    hyperparameters_of,
    raw_parameters,
    substituted,
    unconstrained,
    with_parameters,
)
from dcto_torch.gp.pairs import pairs_of
from dcto_torch.gp.points import Points
from dcto_torch.gp.registered import registered_priors

# A nugget of at least this share of the variance keeps the Cholesky factor accurate.
RELATIVE_NUGGET = 1e-9
# A nugget that the user fixes at zero is raised to this, however small the fitted variance becomes.
_LEAST_FIXED_NUGGET = 1e-10
# These logarithms are of standardised outputs. The bounds lie far outside any sensible fit, and only keep the
# search from overflow.
_VARIANCE_BOUNDS, _NUGGET_BOUNDS = (math.log(1e-10), math.log(1e3)), (math.log(1e-9), math.log(2.0))
# From an input that does nothing to a lengthscale of about a hundredth of its range.
_ROUGHNESS_BOUNDS = (math.log(1e-9), math.log(1e4))
# The slope of the log nugget's prior: a slight lean to a small one. Most simulators are deterministic, so
# noise should explain only what the kernel cannot.
_NUGGET_LEAN = 0.1


class MarginalLikelihood(Protocol):
    """Describes what a GP's fit maximises. `starts` is `outputs x free`, and `bounds` is `free x 2`."""

    starts: Tensor
    bounds: np.ndarray

    def with_gradient(self, free: Tensor, outputs: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Returns log p(y_s | free) + log p(free), and its gradient, for a row of each argument at a time.

        Outputs that are NaN are left out. The others have known `variances`, beside the nugget.
        """

    def model(self, free: Tensor) -> BatchGP:
        """Returns the GPs at `outputs x free` values."""


class FactoredLikelihood:
    """Implements `MarginalLikelihood` for a `named_kernel` and a trend.

    `free` holds log variance, log nugget and each log β. The gradient is written out. Automatic
    differentiation would keep several runs x runs x inputs tensors.
    """

    def __init__(self, start: BatchGP, kernel: FactoredCovariance, fixed_nugget: float | None) -> None:
        inputs = start.data[0]
        count, dimensions = inputs.shape
        assert start.trend is not None
        terms = start.trend(Points.of(inputs))
        self.start, self.family, self.fixed_nugget = start, kernel.family, fixed_nugget
        self.starts = torch.cat([kernel.variance[:, None], start.nugget[:, None], kernel.roughness], -1).log()
        self.bounds = np.array([_VARIANCE_BOUNDS, _NUGGET_BOUNDS, *[_ROUGHNESS_BOUNDS] * dimensions])
        self.trend = outer(terms, terms)[0].expand(count, count)
        self.pairs = pairs_of(kernel.family, inputs)

    def model(self, free: Tensor) -> BatchGP:
        variance, nugget, roughness = self._hyperparameters(free)
        kernel = named_kernel(self.family, variance, roughness)
        return BatchGP(kernel, nugget, self.start.trend, None, *self.start.data, self.start.variances)

    def with_gradient(self, free: Tensor, outputs: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        variance, nugget, roughness = self._hyperparameters(free)
        kernel, slopes_of = self.pairs(variance, roughness)
        covariance = (self.trend + kernel).contiguous()
        covariance.diagonal(dim1=1, dim2=2).add_(variances + (variance + nugget).unsqueeze(-1))
        with torch.enable_grad():
            value = _log_density_of_known(outputs, covariance.requires_grad_())
            (by_entry,) = torch.autograd.grad(value.sum(), covariance)
        (by_size, by_roughness), trace = slopes_of(by_entry), by_entry.diagonal(dim1=1, dim2=2).sum(-1)
        by_variance = by_size + trace * variance * (1 + RELATIVE_NUGGET)
        by_nugget = trace * free[:, 1].exp() * (self.fixed_nugget is None)
        prior, slopes = weak_prior(free), -5 * free / (9 + free.square())
        prior[:, 1], slopes[:, 1] = -_NUGGET_LEAN * free[:, 1], -_NUGGET_LEAN
        return value.detach() + prior.sum(-1), torch.column_stack(
            [by_variance, by_nugget, by_roughness]
        ) + slopes

    def _hyperparameters(self, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the variance, nugget and roughness."""
        values = free.exp()
        return values[..., 0], _nugget(values[..., 1], self.fixed_nugget, values[..., 0]), values[..., 2:]


class GeneralLikelihood:
    """Implements `MarginalLikelihood` for any kernel and mean, by automatic differentiation.

    `free` holds log nugget, then every raw parameter that is not frozen. A parameter keeps to its constraint,
    and has its registered prior, or else the weak one of its kind.
    """

    def __init__(self, start: BatchGP, fixed_nugget: float | None) -> None:
        self.start, self.fixed_nugget, self.inputs = start, fixed_nugget, start.data[0]
        self.modules = torch.nn.ModuleDict({"kernel": start.kernel, "mean": start.mean_module})
        self.raw = raw_parameters(self.modules)
        self.raw |= _within_priors(start.kernel)
        self.free = [name for name, each in self.modules.named_parameters() if each.requires_grad]
        columns = [
            start.nugget.log().unsqueeze(-1),
            *(self.raw[name].reshape(len(start.nugget), -1) for name in self.free),
        ]
        self.starts, self.sizes = torch.cat(columns, dim=-1), [column.shape[-1] for column in columns]
        self.bounds = np.concatenate([[_NUGGET_BOUNDS], *map(self._bounds, self.free)])
        with_priors = {f"kernel.{each.parameter}" for each in registered_priors(start.kernel)}
        self.unguided = [name for name in self.free if name.startswith("kernel.") and name not in with_priors]

    def model(self, free: Tensor) -> BatchGP:
        modules = with_parameters(self.modules, self._raw(free), (len(free),))
        x = self.inputs.expand(len(free), -1, -1)
        size = dense(modules["kernel"], x, x, diagonal=True).mean(-1)
        nugget = _nugget(free[:, 0].exp(), self.fixed_nugget, size.detach())
        return BatchGP(
            modules["kernel"],
            nugget,
            self.start.trend,
            modules["mean"],
            *self.start.data,
            self.start.variances,
        )

    def with_gradient(self, free: Tensor, outputs: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*map(self._of_one, free, outputs, variances), strict=True)
        return torch.stack(values), torch.stack(gradients)

    def _of_one(self, free: Tensor, outputs: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Takes one output alone, since a registered prior may refuse its values."""
        with torch.enable_grad():
            free = free.detach().requires_grad_()
            try:
                value = self._log_posterior(free, outputs, variances)
            except ValueError:
                # A registered prior raises outside its support.
                return free.new_tensor(-math.inf), torch.zeros_like(free)
            return value.detach(), torch.autograd.grad(value, free)[0].nan_to_num(0.0, 0.0, 0.0)

    def _log_posterior(self, free: Tensor, outputs: Tensor, variances: Tensor) -> Tensor:
        # What is frozen is the same for every output.
        raw = {name: value[:1] for name, value in self.raw.items()} | self._raw(free.unsqueeze(0))
        modules, x = substituted(self.modules, raw, (1,)), self.inputs.unsqueeze(0)
        covariance = dense(modules["kernel"], x, x)[0]
        nugget = _nugget(free[0].exp(), self.fixed_nugget, covariance.diagonal().mean())
        if self.start.trend is not None:
            terms = self.start.trend(Points.of(self.inputs))
            covariance = covariance + outer(terms, terms)[0]
        residual = outputs if self.start.own_mean is None else outputs - modules["mean"](x)[0]
        covariance = covariance + torch.diag(variances + nugget)
        total = _log_density_of_known(residual, covariance) - _NUGGET_LEAN * free[0]
        for _, owner, prior, closure, _ in chain(*map(Module.named_priors, modules.values())):
            total = total + prior.log_prob(closure(owner)).sum()
        for name in self.unguided:
            total = total + weak_prior(self._from_typical(name, raw[name])).sum()
        return total

    def _from_typical(self, name: str, raw: Tensor) -> Tensor:
        """Returns log β of a lengthscale, log variance of an output scale, or the move from the start."""
        value = constrained(self.modules, name, raw)
        if name.endswith("raw_lengthscale"):
            return PowerExponential().roughness(value).log()
        return value.log() if name.endswith("raw_outputscale") else raw - self.raw[name].mean(0)

    def _raw(self, free: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.free, free.split(self.sizes, dim=-1)[1:], strict=True)
        return {name: piece.reshape(len(free), *self.raw[name].shape[1:]) for name, piece in pieces}

    def _bounds(self, name: str) -> np.ndarray:
        """Returns the bounds of a raw parameter's entries.

        BoTorch's constraints have no transform, and count on the optimiser to keep to them.
        """
        constraint, like = constraint_of(self.modules, name), self.raw[name][0]
        ends = [
            like.new_tensor(end)
            for end in (_VARIANCE_BOUNDS if name == f"kernel.{VARIANCE}" else (-math.inf, math.inf))
        ]
        if constraint is not None and not constraint.enforced:
            ends = [constraint.lower_bound, constraint.upper_bound]
        for found in registered_priors(self.start.kernel):
            if (
                found.is_direct
                and name == f"kernel.{found.parameter}"
                and hasattr(found.prior.support, "upper_bound")
            ):
                # The search cannot feel its way along a wall, so the walls of a prior are bounds too.
                low, high = found.prior.support.lower_bound, found.prior.support.upper_bound
                low, high = (
                    unconstrained(self.modules, name, like.new_zeros(()) + low + share * (high - low))
                    for share in (1e-6, 1 - 1e-6)
                )
                ends = [torch.fmax(ends[0], low), torch.fmin(ends[1], high)]
        return torch.stack([end.expand_as(like).flatten() for end in ends], dim=-1).cpu().numpy()


def _log_density_of_known(values: Tensor, covariance: Tensor) -> Tensor:
    if (lacking := values.isnan()).any():
        # Each becomes an independent zero, with the variance at which its density is one.
        apart = torch.diag_embed(lacking.to(values) / (2 * math.pi))
        values, covariance = (
            values.nan_to_num(0.0),
            apart.where(lacking[..., None] | lacking[..., None, :], covariance),
        )
    return gaussian_log_density(values, covariance)


def _within_priors(kernel: Kernel) -> dict[str, Tensor]:
    """Returns a new start for each hyperparameter that its own prior rules out, as a uniform one may well."""
    values, moved = hyperparameters_of(kernel), {}
    for found in registered_priors(kernel):
        name, allowed = found.parameter, found.prior.support
        if found.is_direct and not (inside := allowed.check(values[name])).all():
            value = values[name].where(inside, found.prior.mean.to(values[name]))
            moved[f"kernel.{name}"] = unconstrained(kernel, name, value)
    return moved


def _nugget(learned: Tensor, fixed: float | None, variance: Tensor) -> Tensor:
    return (learned if fixed is None else max(fixed, _LEAST_FIXED_NUGGET)) + RELATIVE_NUGGET * variance


def weak_prior(logarithms: Tensor) -> Tensor:
    """Returns the log density of a Student t with 4 degrees of freedom and scale 1.5.

    With few runs it stops the fit from declaring an input inert by luck. With many, its heavy tails let the
    runs say that it is.
    """
    return -2.5 * torch.log1p(logarithms.square() / 9)
