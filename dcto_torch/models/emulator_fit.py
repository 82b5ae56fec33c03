"""Fit the emulator's hyperparameters to the runs, and choose its mean and kernel by cross-validation."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from dcto_torch.models.emulator import Emulation, EmulatorSettings, condition_on_runs
from dcto_torch.models.gaussian import add_diagonal, gaussian_log_density, outer
from dcto_torch.models.kernels import Points
from dcto_torch.models.randomness import generator_for
from dcto_torch.models.trend import Trend
from dcto_torch.problem.options import MEANS, Emulator

_RUNS_TO_CHOOSE = 250
_RUNS_TO_FIT = 1_000
# Leave-one-out errors below this share of the output's sd leave nothing for another form to win.
_GOOD_ENOUGH = 2e-3
# A nugget of at least this share of the variance keeps the Cholesky factor accurate.
_RELATIVE_NUGGET = 1e-9
# The free vector holds log variance, log nugget and each log β.
_BOUNDS = [(math.log(1e-10), math.log(1e3)), (math.log(1e-9), math.log(2.0))]
_ROUGHNESS_BOUNDS = (math.log(1e-9), math.log(1e4))


def fit_emulator(
    options: Emulator, inputs: Tensor, outputs: Tensor, tick: Callable[[], object] = lambda: None
) -> EmulatorSettings:
    """Maximise each output's marginal likelihood, under weak priors. One mean and kernel serve all outputs."""
    order = torch.randperm(
        len(inputs), generator=generator_for(0, "runs", inputs.device), device=inputs.device
    )

    def some(count: int) -> tuple[Tensor, Tensor]:
        return (
            (inputs, outputs) if len(inputs) <= count else (inputs[order[:count]], outputs[:, order[:count]])
        )

    def fitted(start: EmulatorSettings) -> Emulation:
        runs = some(_RUNS_TO_CHOOSE)
        return condition_on_runs(_maximise(start, options, *runs, tick), *runs)

    count, dimensions = len(outputs), inputs.shape[-1]
    start = EmulatorSettings(
        options.kernel or "gaussian",
        options.mean or "constant",
        options.power,
        variance=inputs.new_ones(count),
        roughness=inputs.new_full((count, dimensions), 3 / dimensions),
        nugget=inputs.new_full((count,), 1e-3),
    )
    best = fitted(start)
    if best.errors.square().mean(-1).max() > 0.2:
        # A smooth start can end by calling a wiggly simulator noise.
        best = _better_by_output(
            best, fitted(replace(start, roughness=30 * start.roughness)), some(_RUNS_TO_CHOOSE)
        )
    affordable = [
        m for m in MEANS[1:] if 3 * Trend.named(m, 1).size(dimensions) <= len(some(_RUNS_TO_CHOOSE)[0])
    ]
    changes = [{"mean": mean} for mean in affordable if options.mean is None]
    for change in changes + [{"kernel": "matern52"}] * (options.kernel is None):
        if best.errors.square().mean(-1).max() < _GOOD_ENOUGH**2:
            break
        rival = fitted(replace(best.settings, **change))  # type: ignore[arg-type]
        gains = rival.log_scores() - best.log_scores()
        # The simpler form stands unless it loses by more than the standard error of the comparison.
        if gains.sum() > gains.std() * math.sqrt(len(gains)):
            best = rival
    settings = best.settings
    if len(inputs) > _RUNS_TO_CHOOSE:
        settings = _maximise(settings, options, *some(_RUNS_TO_FIT), tick, iterations=12)
    return _with_doubt(settings, options, best, len(inputs))


def _with_doubt(
    settings: EmulatorSettings, options: Emulator, fitted: Emulation, runs: int
) -> EmulatorSettings:
    """Widen the emulator for the error in its own hyperparameters, which a point estimate leaves out.

    With few runs for each hyperparameter, the fit understates both the size of the emulator's error and its
    roughness. Precise measurements would then read θ_c from the fine shape of that error. So the variance grows,
    and part of the leave-one-out variance becomes independent from point to point. Both fade as runs are added.
    """
    share = min((settings.roughness.shape[-1] + 2) / runs, 1.0)
    inflation = 1 + 4 * share
    nugget = settings.nugget
    if options.nugget is None:
        independent = 0.2 * share**2 * fitted.variances.quantile(0.5, dim=-1) * (runs <= _RUNS_TO_CHOOSE)
        nugget = inflation * (nugget + independent)
    return replace(settings, variance=inflation * settings.variance, nugget=nugget)


def _better_by_output(first: Emulation, second: Emulation, runs: tuple[Tensor, Tensor]) -> Emulation:
    better = second.errors.square().mean(-1) < 0.8 * first.errors.square().mean(-1)
    a, b = first.settings, second.settings
    mixed = replace(
        a,
        variance=b.variance.where(better, a.variance),
        roughness=b.roughness.where(better.unsqueeze(-1), a.roughness),
        nugget=b.nugget.where(better, a.nugget),
    )
    return condition_on_runs(mixed, *runs)


def _maximise(
    start: EmulatorSettings,
    options: Emulator,
    inputs: Tensor,
    outputs: Tensor,
    tick: Callable[[], object],
    iterations: int = 60,
) -> EmulatorSettings:
    prior = start.prior()
    family, terms = prior.kernel.family, prior.locate(Points.of(inputs)).terms
    assert terms is not None
    # Laid out input by input, which is the order in which the kernels read it.
    columns = inputs.T.contiguous()
    distances = family.distances(columns.unsqueeze(-1) - columns.unsqueeze(-2)).movedim(0, -1)
    trend = outer(terms, terms)

    def unpack(free: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variance, nugget, roughness = free.exp().split([1, 1, inputs.shape[-1]], dim=-1)
        if options.nugget is not None:
            nugget = torch.full_like(nugget, max(options.nugget, 1e-10))
        return variance[..., 0], (nugget + _RELATIVE_NUGGET * variance)[..., 0], roughness

    def loss(vector: np.ndarray, values: Tensor) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            free = inputs.new_tensor(vector).requires_grad_()
            variance, nugget, roughness = unpack(free.unsqueeze(0))
            covariance = torch.addcmul(trend, family.correlation(distances, roughness), variance)
            density = gaussian_log_density(values, add_diagonal(covariance, nugget)).sum() + _log_prior(free)
            if not density.isfinite():
                return 1e10, np.zeros_like(vector)
            # Per run, so that the first step, whose length is the gradient's, is a modest one.
            (gradient,) = torch.autograd.grad(-density / len(inputs), free)
        return -float(density.detach()) / len(inputs), gradient.cpu().numpy()

    bounds = np.array(_BOUNDS + [_ROUGHNESS_BOUNDS] * inputs.shape[-1])
    starts = torch.cat([start.variance[:, None], start.nugget[:, None], start.roughness], dim=-1).log()
    best = []
    for vector, values in zip(starts.cpu().numpy(), outputs, strict=True):
        # A gain of a twentieth of a log unit is far inside the hyperparameters' own uncertainty.
        stop = {"maxiter": iterations, "maxls": 8, "ftol": 0.002 / len(inputs), "gtol": 0.05 / len(inputs)}
        first = vector.clip(*bounds.T)
        best.append(minimize(loss, first, (values,), "L-BFGS-B", jac=True, bounds=bounds, options=stop).x)
        tick()
    variance, nugget, roughness = unpack(inputs.new_tensor(np.stack(best)))
    return replace(start, variance=variance, roughness=roughness, nugget=nugget)


def _log_prior(free: Tensor) -> Tensor:
    """Student t on log variance and each log β, and a slight lean to a small nugget.

    With few runs the prior stops the fit from declaring an input inert by luck. With many, its heavy tails
    let the runs say that it is.
    """
    penalties = 2.5 * torch.log1p(free.square() / 9)
    return penalties[1] - penalties.sum() - 0.1 * free[1]
