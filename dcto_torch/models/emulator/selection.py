"""Fits the emulator to the runs, and chooses by cross-validation what the user left open."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.coverage import Interaction
from dcto_torch.gp.fitting import maximise
from dcto_torch.gp.kernels import VARIANCE
from dcto_torch.gp.model import NUGGET, BatchGP
from dcto_torch.gp.modules import hyperparameters_of, raw_parameters, unconstrained
from dcto_torch.gp.randomness import generator_for
from dcto_torch.gp.regression import Regression
from dcto_torch.gp.sparse import conditioned
from dcto_torch.gp.trend import Trend
from dcto_torch.models.emulator.form import Form
from dcto_torch.problem.options import MEANS, Emulator

# A step of a fit costs the cube of the runs. So forms are compared on a few, and the winner is polished on
# more, from a start that is already near.
_RUNS_TO_CHOOSE = 250
# A step costs the cube of the runs, and more than these hardly move the hyperparameters.
_RUNS_TO_FIT = 1_000
# Of BFGS. A fit on more runs starts near its answer.
_ITERATIONS, _ITERATIONS_ON_MORE_RUNS = 60, 12
# Leave-one-out errors below this share of the output's sd leave nothing for another form to win.
_GOOD_ENOUGH = 2e-3
# Above this share of the output's variance, a smooth start may have ended by calling a wiggly simulator
# noise.
_SUSPECT = 0.2
# How many times shorter the lengthscales of the second start are: enough to leave the first one's basin.
_ROUGHER = math.sqrt(30)


def fit_emulator(
    options: Emulator,
    names: Sequence[str],
    inputs: Tensor,
    outputs: Tensor,
    interactions: tuple[Interaction, ...] = (),
    variances: Tensor | None = None,
) -> tuple[Form, BatchGP]:
    """Maximises each output's marginal likelihood, under weak priors. One form serves all outputs.

    An output is NaN at a run that lacks it, and is fitted to the others. They may have known `variances`.
    """
    clock.stage("fitting the emulator")
    order = torch.randperm(
        len(inputs), generator=generator_for(0, "runs", inputs.device), device=inputs.device
    )
    # Each output's first runs come first, so that a part of the table has enough of every output.
    ranks = outputs[:, order].isfinite().cumsum(-1).masked_fill(outputs[:, order].isnan(), len(inputs))
    order = order[ranks.amin(0).argsort(stable=True)]

    def some(count: int) -> tuple[Tensor, Tensor, Tensor | None]:
        if len(inputs) <= count:
            return inputs, outputs, variances
        kept = order[:count]
        return inputs[kept], outputs[:, kept], None if variances is None else variances[:, kept]

    def fitted(form: Form, start: BatchGP, iterations: int = _ITERATIONS) -> BatchGP:
        return maximise(
            form.likelihood(start, options.nugget), start.train_targets, iterations, start.variances
        )

    runs, kernel, mean = some(_RUNS_TO_CHOOSE), options.kernel, options.mean
    form = Form(
        "gaussian" if kernel is None else kernel,
        "constant" if mean is None else mean,
        options.power,
        tuple(names),
        interactions,
    )
    start = form.model(*runs)
    best = conditioned(gp := fitted(form, start))
    if best.errors.square().nanmean(-1).max() > _SUSPECT and not clock.expired():
        best = conditioned(
            gp := _better_by_output(gp, best, fitted(form, start.with_raw(_shortened(start, _ROUGHER))))
        )
    changes: list[dict[str, Any]] = [
        {"mean": name}
        for degree, name in enumerate(MEANS)
        if mean is None and degree > 0 and 3 * Trend(degree, 1).size(len(names)) <= len(runs[0])
    ]
    for change in changes + [{"kernel": "matern52"}] * (kernel is None):
        if best.errors.square().nanmean(-1).max() < _GOOD_ENOUGH**2 or clock.expired():
            break
        other = replace(form, **change)
        trial = conditioned(candidate := fitted(other, other.model(*runs, start=gp)))
        gains = trial.log_scores() - best.log_scores()
        # The simpler form stands unless it loses by more than the standard error of the comparison.
        if gains.sum() > gains.std() * math.sqrt(len(gains)):
            form, gp, best = other, candidate, trial
    if len(inputs) > _RUNS_TO_CHOOSE and not clock.expired():
        gp = fitted(form, gp.with_raw({}, *some(_RUNS_TO_FIT)), _ITERATIONS_ON_MORE_RUNS)
    return form, gp.with_raw(
        _inflated(gp, options, best, outputs.isfinite().sum(-1).to(outputs)), inputs, outputs, variances
    )


def _inflated(gp: BatchGP, options: Emulator, fitted: Regression, runs: Tensor) -> dict[str, Tensor]:
    """Returns raw parameters that widen the emulator for the error in its estimated hyperparameters.

    With few runs for each hyperparameter, the fit understates both the size of the emulator's error and its
    roughness. Precise measurements would then read θ_c from the fine shape of that error. So the variance
    grows, and part of the leave-one-out variance becomes independent from point to point. With hardly more
    runs than hyperparameters, the lengthscales of our own kernels shorten too. All of it fades as runs are
    added. `runs` counts each output's.
    """
    fitted_numbers = sum(each[0].numel() for each in gp.parameters() if each.requires_grad)
    # The nugget counts only beside others: a model whose every other number is given is taken as it is.
    fitted_numbers *= fitted_numbers > 1
    share = (fitted_numbers / runs).clamp(max=1.0)
    inflation, nugget, raw = inflation_for(fitted_numbers, runs), gp.nugget, {}
    if options.nugget is None:
        # The roughness doubles at two runs for each hyperparameter. On three simulators with eight runs, that
        # did more for the coverage of θ_c than a still larger variance or nugget did.
        if not isinstance(options.kernel, Kernel):
            raw = _shortened(gp, (1 + (2 * share).clamp(max=1.0) ** 3).sqrt())
        independent = 0.2 * share**2 * fitted.variances.nanquantile(0.5, dim=-1) * (runs <= _RUNS_TO_CHOOSE)
        nugget = inflation * (nugget + independent)
    variance = gp.kernel.get_parameter(VARIANCE)
    return raw | {gp.name_of(variance): variance + inflation.log(), NUGGET: nugget.log().unsqueeze(-1)}


def inflation_for(fitted_numbers: int, runs: Tensor) -> Tensor:
    """Returns the factor on a GP's variance that allows for the error in that many hyperparameters."""
    return 1 + 4 * (fitted_numbers / runs).clamp(max=1.0)


def _shortened(gp: BatchGP, factor: float | Tensor) -> dict[str, Tensor]:
    """Returns the raw lengthscales that are fitted, that many times shorter: all alike, or by output."""
    raw = {}
    for name, value in hyperparameters_of(gp).items():
        if name.endswith("raw_lengthscale") and (now := gp.get_parameter(name)).requires_grad:
            by_output = torch.as_tensor(factor, dtype=value.dtype, device=value.device)
            shorter = unconstrained(gp, name, value / by_output.reshape(-1, *[1] * (value.dim() - 1)))
            raw[name] = shorter.where(shorter.isfinite(), now)
    return raw


def _better_by_output(first: BatchGP, its_fit: Regression, second: BatchGP) -> BatchGP:
    better = conditioned(second).errors.square().nanmean(-1) < 0.8 * its_fit.errors.square().nanmean(-1)
    pairs = zip(raw_parameters(first).items(), raw_parameters(second).values(), strict=True)
    return first.with_raw(
        {name: b.where(better.reshape(-1, *[1] * (a.dim() - 1)), a) for (name, a), b in pairs}
    )
