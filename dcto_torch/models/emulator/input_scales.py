"""Chooses by cross-validation the inputs whose logarithms the emulator takes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import generator_for
from dcto_torch.gp.sparse import conditioned
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.models.emulator.training import training_data
from dcto_torch.problem.options import Emulator
from dcto_torch.problem.specification import Specification

# The ratio of a range's ends from which its logarithm is tried. Over less, a lengthscale does nearly as well.
_WIDE = 20.0
# Runs that the user gave no range for must have their median this low in their span. Even ones often come
# near zero by chance.
_CROWDED = 0.2
# Each trial is a fit, so it takes only so many runs and outputs, and only so many inputs get one each.
_MOST_RUNS, _MOST_OUTPUTS, _MOST_ONE_BY_ONE = 150, 3, 8
_TRIAL = Emulator(kernel="gaussian", mean="constant")


def with_chosen_scales(spec: Specification, device: torch.device) -> Specification:
    """Puts wide inputs on a log scale where that predicts left-out runs clearly better.

    Whoever names a kernel has chosen the emulator's form, and keeps their scales.
    """
    if spec.runs is None or spec.emulator.kernel is not None or not spec.emulator.choose_scales:
        return spec
    columns = [j for j, name in enumerate(spec.inputs) if _may_be_logged(spec, name)]
    if not columns:
        return spec
    clock.stage("choosing the emulator's scales")

    def logged(chosen: list[int]) -> Specification:
        return replace(spec, input_scaling=spec.input_scaling.with_log(chosen))

    best: list[int] = []
    scores = _scores(spec, device)
    # All at once first, since one logarithm may not pay until another is taken too.
    for change in [columns] + [[j] for j in columns] * (1 < len(columns) <= _MOST_ONE_BY_ONE):
        if clock.expired():
            break
        other = sorted(set(best) ^ set(change))
        trial = _scores(logged(other), device)
        gains = trial - scores
        if gains.sum() > (1.5 * gains.std() * math.sqrt(len(gains)) if len(other) > len(best) else 0):
            best, scores = other, trial
    return logged(best)


def _may_be_logged(spec: Specification, name: str) -> bool:
    assert spec.runs is not None
    variable, values = spec.variables[name], spec.runs[name]
    if name in spec.axes or not spec.scale_of(name).is_linear or variable.categories or values.nunique() < 4:
        return False
    measured = spec.measurements[name].min() if spec.measurements is not None and name in spec.sites else 1
    if min(variable.bounds[0], values.min(), measured) <= 0 or values.max() < _WIDE * values.min():
        return False
    is_stated = any(
        spec.arguments[role].get(name) is not None for role in ("controls", "design", "calibration")
    )
    return is_stated or values.median() < _CROWDED * values.max()


def _scores(spec: Specification, device: torch.device) -> Tensor:
    """Returns each run's leave-one-out log score under a quick fit."""
    _, inputs, outputs, levels = training_data(spec, device)
    commonest = levels == levels.mode().values
    inputs, outputs = inputs[commonest], outputs[:, commonest]
    rows = torch.randperm(len(inputs), generator=generator_for(0, "runs", device), device=device)[:_MOST_RUNS]
    _, gp = fit_emulator(_TRIAL, spec.columns(spec.run_inputs), inputs[rows], outputs[:_MOST_OUTPUTS, rows])
    return conditioned(gp).log_scores()
