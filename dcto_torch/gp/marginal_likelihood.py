"""Maximise the runs' marginal likelihood over one output's hyperparameters at a time."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from dcto_torch.gp.algebra import gaussian_log_density, outer
from dcto_torch.gp.points import Points
from dcto_torch.gp.regression import EmulatorSettings
from dcto_torch.problem.options import Emulator

# A nugget of at least this share of the variance keeps the Cholesky factor accurate.
_RELATIVE_NUGGET = 1e-9
_BOUNDS = [(math.log(1e-10), math.log(1e3)), (math.log(1e-9), math.log(2.0))]
_ROUGHNESS_BOUNDS = (math.log(1e-9), math.log(1e4))
_NUMBERS_AT_ONCE = 100_000


class MarginalLikelihood:
    """log p(y_s | free), where `free` holds log variance, log nugget and each log β.

    The gradient is written out, and the kernel is evaluated once for each pair of runs, in pieces that fit
    the cache. Automatic differentiation would keep several runs x runs x inputs tensors.
    """

    def __init__(self, form: EmulatorSettings, fixed_nugget: float | None, inputs: Tensor) -> None:
        prior, count = form.prior(), len(inputs)
        terms = prior.locate(Points.of(inputs)).terms
        assert terms is not None
        self.family, self.fixed_nugget = prior.kernel.family, fixed_nugget
        self.trend = outer(terms, terms)[0].expand(count, count)
        rows, columns = torch.tril_indices(count, count, -1, device=inputs.device)
        self.places, self.piece = rows * count + columns, _NUMBERS_AT_ONCE // inputs.shape[-1]
        # Laid out input by input, which is the order in which the kernels read them.
        self.distances = [
            self.family.distances(inputs[a] - inputs[b]).T.contiguous().T
            for a, b in zip(rows.split(self.piece), columns.split(self.piece), strict=True)
        ]

    def hyperparameters(self, free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The variance, nugget and roughness."""
        values = free.exp()
        nugget = values[..., 1] if self.fixed_nugget is None else max(self.fixed_nugget, 1e-10)
        return values[..., 0], nugget + _RELATIVE_NUGGET * values[..., 0], values[..., 2:]

    def with_gradient(self, free: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        variance, nugget, roughness = self.hyperparameters(free)
        pieces = [self.family.correlation(d.unsqueeze(0), roughness.unsqueeze(0)) for d in self.distances]
        pairs = variance * torch.cat(pieces, dim=-1).flatten()
        # Only the lower triangle is read.
        covariance = self.trend.clone(memory_format=torch.contiguous_format)
        covariance.view(-1).index_add_(0, self.places, pairs)
        covariance.diagonal().add_(variance + nugget)
        with torch.enable_grad():
            value = gaussian_log_density(outputs, covariance.requires_grad_())
            (by_entry,) = torch.autograd.grad(value, covariance)
        weights, trace = 2 * by_entry.take(self.places) * pairs, by_entry.trace()
        by_variance = weights.sum() + trace * variance * (1 + _RELATIVE_NUGGET)
        by_nugget = trace * free[1].exp() * (self.fixed_nugget is None)
        parts = zip(self.distances, weights.split(self.piece), strict=True)
        by_roughness = torch.stack([self.family.log_slopes(d, roughness, w) for d, w in parts]).sum(0)
        return value.detach(), torch.cat([torch.stack([by_variance, by_nugget]), by_roughness])


def maximise_likelihood(
    start: EmulatorSettings,
    options: Emulator,
    inputs: Tensor,
    outputs: Tensor,
    tick: Callable[[], object],
    iterations: int = 60,
) -> EmulatorSettings:
    likelihood, count = MarginalLikelihood(start, options.nugget, inputs), len(inputs)

    def loss(free: np.ndarray, values: Tensor) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.with_gradient(inputs.new_tensor(free), values)
        if not value.isfinite():
            return 1e10, np.zeros_like(free)
        prior, prior_gradient = _log_prior(free)
        # Per run, so that the first step, whose length is the gradient's, is a modest one.
        return -(float(value) + prior) / count, -(gradient.cpu().numpy() + prior_gradient) / count

    bounds = np.array(_BOUNDS + [_ROUGHNESS_BOUNDS] * inputs.shape[-1])
    starts = torch.cat([start.variance[:, None], start.nugget[:, None], start.roughness], dim=-1).log()
    # Such gains are far inside the hyperparameters' own uncertainty.
    stop = {"maxiter": iterations, "maxls": 8, "ftol": 0.002 / count, "gtol": 0.05 / count}
    best = []
    for first, values in zip(starts.cpu().numpy().clip(*bounds.T), outputs, strict=True):
        best.append(minimize(loss, first, (values,), "L-BFGS-B", jac=True, bounds=bounds, options=stop).x)
        tick()
    variance, nugget, roughness = likelihood.hyperparameters(inputs.new_tensor(np.stack(best)))
    return replace(start, variance=variance, roughness=roughness, nugget=nugget)


def _log_prior(free: np.ndarray) -> tuple[float, np.ndarray]:
    """Student t on log variance and each log β, and a slight lean to a small nugget; with its gradient.

    With few runs the prior stops the fit from declaring an input inert by luck. With many, its heavy tails
    let the runs say that it is.
    """
    values, gradient = -2.5 * np.log1p(free**2 / 9), -5 * free / (9 + free**2)
    values[1], gradient[1] = -0.1 * free[1], -0.1
    return float(values.sum()), gradient
