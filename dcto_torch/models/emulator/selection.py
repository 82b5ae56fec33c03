"""Fit the emulator's hyperparameters to the runs, and choose its mean and kernel by cross-validation."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.gp.marginal_likelihood import maximise_likelihood
from dcto_torch.gp.randomness import generator_for
from dcto_torch.gp.regression import Emulation, EmulatorSettings, condition_on_runs
from dcto_torch.gp.trend import Trend
from dcto_torch.problem.options import MEANS, Emulator

_RUNS_TO_CHOOSE = 250
_RUNS_TO_FIT = 1_000
# Leave-one-out errors below this share of the output's sd leave nothing for another form to win.
_GOOD_ENOUGH = 2e-3


def fit_emulator(
    options: Emulator, inputs: Tensor, outputs: Tensor, tick: Callable[[], object] = lambda: None
) -> EmulatorSettings:
    """Maximise each output's marginal likelihood, under weak priors.

    One mean and kernel serve all outputs.
    """
    order = torch.randperm(
        len(inputs), generator=generator_for(0, "runs", inputs.device), device=inputs.device
    )

    def some(count: int) -> tuple[Tensor, Tensor]:
        return (
            (inputs, outputs) if len(inputs) <= count else (inputs[order[:count]], outputs[:, order[:count]])
        )

    def fitted(start: EmulatorSettings) -> Emulation:
        runs = some(_RUNS_TO_CHOOSE)
        return condition_on_runs(maximise_likelihood(start, options, *runs, tick), *runs)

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
        settings = maximise_likelihood(settings, options, *some(_RUNS_TO_FIT), tick, iterations=12)
    return _with_doubt(settings, options, best, len(inputs))


def _with_doubt(
    settings: EmulatorSettings, options: Emulator, fitted: Emulation, runs: int
) -> EmulatorSettings:
    """Widen the emulator for the error in its own hyperparameters, which a point estimate leaves out.

    With few runs for each hyperparameter, the fit understates both the size of the emulator's error and its
    roughness. Precise measurements would then read θ_c from the fine shape of that error. So the variance
    grows, and part of the leave-one-out variance becomes independent from point to point. Both fade as runs
    are added.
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
