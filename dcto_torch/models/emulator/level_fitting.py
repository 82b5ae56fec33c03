"""Fits the emulator of several levels, from the roughest up, and leaves out those that do not help."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from dcto_torch import clock
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.points import Points
from dcto_torch.gp.sparse import MOST_EXACT_RUNS, conditioned
from dcto_torch.gp.step import LowerLevel, fit_step
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.emulator.levels import FEWEST_ALONE, LevelRuns, LevelsEmulator, Step
from dcto_torch.models.emulator.selection import fit_emulator, inflation_for
from dcto_torch.models.emulator.training import Training, hidden_by, training_data
from dcto_torch.problem.specification import Specification

# The levels below are used if they leave this share of the squared error at a level's own runs, and vary
# enough to account for the rest, with a ρ that many sds from zero. Each alone is often met by chance.
_HELPFUL, _SURE = 0.6, 3.0
# A level's slopes are taken at this many of its runs, by that step in the unit cube.
_MOST_SLOPES, _STEP = 64, 1e-3


def fit_levels(spec: Specification, device: torch.device) -> tuple[Basis | None, LevelsEmulator]:
    """Returns any basis, and the emulator of the outputs or of its coefficients."""
    training = training_data(spec, device)
    emulator = _stacked(spec, training)
    if (lowest := int(emulator.helps.any(-1).nonzero().min())) == int(emulator.runs.levels[0]):
        return training.basis, emulator
    # Without them, the basis and the scales are those of the levels that count.
    training = training_data(spec, device, lowest)
    return training.basis, _stacked(spec, training)


def _stacked(spec: Specification, training: Training) -> LevelsEmulator:
    assert spec.fidelity is not None
    runs, count = _in_order(training), len(spec.fidelity.levels)
    sizes = torch.eye(len(spec.outputs)).to(runs.inputs) if training.basis is None else training.basis.sizes
    zeros = runs.outputs.new_zeros(count, len(runs.outputs))
    helps = torch.zeros(count, len(spec.outputs), dtype=torch.bool, device=zeros.device)
    emulator = LevelsEmulator(spec, (), zeros.unsqueeze(1)[:, :0], zeros, zeros, helps, runs)
    for level in runs.levels.unique().tolist():
        emulator = _raised(replace(emulator, runs=runs.where(runs.levels < level)), runs, level, sizes)
    return replace(emulator, runs=runs)


def _in_order(training: Training) -> LevelRuns:
    """Sorts the runs by level, from the first level with enough. It keeps as many as a GP can take."""
    order = training.levels.argsort(stable=True)
    runs = LevelRuns(training.inputs[order], training.outputs[:, order], training.levels[order], order)
    runs = runs.where(runs.outputs.isfinite().any(0))
    runs = runs.where(runs.levels >= (runs.levels.bincount() >= FEWEST_ALONE).nonzero().min())
    shares = (MOST_EXACT_RUNS / runs.levels.bincount()[runs.levels]).clamp(max=1).cumsum(0).round()
    return runs.where(shares.diff(prepend=shares.new_zeros(1)) > 0)


class _Way(NamedTuple):
    """One way to a level, by output: `factor` times the level below, plus `centre`, plus `scale` times a GP.

    `errors` are those of its runs, when each is left out.
    """

    step: Step
    scale: Tensor
    factor: Tensor
    centre: Tensor
    errors: Tensor


def _raised(below: LevelsEmulator, runs: LevelRuns, level: int, sizes: Tensor) -> LevelsEmulator:
    """Adds a `level`, which stands for all above it too. `sizes` is each coefficient's in each output."""
    clock.stage("fitting the emulator")
    own, is_helped = runs.where(runs.levels == level), torch.zeros_like(below.helps[0])
    has_enough = not below.steps or own.outputs.isfinite().sum(-1).min() >= FEWEST_ALONE
    ways = {False: _alone(below.spec, own, level)} if has_enough else {}
    if below.steps:
        ways[True], lent = _stepped(below, own, level, sizes)
        is_helped = ~is_helped
        if has_enough:
            alone, stepped = (sizes @ ways[each].errors.square().nanmean(-1) for each in (False, True))
            is_helped = (sizes @ lent > (1 - _HELPFUL) * alone) & (stepped < _HELPFUL * alone)
    taken = [
        (way, kept) for uses, way in ways.items() if (kept := (is_helped == uses)[sizes.argmax(0)]).any()
    ]
    factor, centre, nugget = (
        torch.stack([kept * value(way) for way, kept in taken]).sum(0)
        for value in (lambda w: w.factor, lambda w: w.centre, lambda w: w.step.gp.nugget * w.scale.square())
    )
    loadings = torch.cat(
        [factor * below.loadings[-1], torch.stack([kept * way.scale for way, kept in taken])]
    )
    is_up = (torch.arange(len(below.centres), device=factor.device) >= level).unsqueeze(-1)
    return replace(
        below,
        steps=below.steps + tuple(way.step for way, _ in taken),
        loadings=loadings.where(is_up.unsqueeze(-1), pad(below.loadings, (0, 0, 0, len(taken)))),
        centres=(factor * below.centres[-1] + centre).where(is_up, below.centres),
        nuggets=nugget.where(is_up, below.nuggets),
        helps=(below.helps & is_helped).index_fill(0, runs.levels.new_tensor([level]), True),
    )


def _alone(spec: Specification, own: LevelRuns, level: int) -> _Way:
    """Fits the usual emulator to a level's `own` runs."""
    centre = own.outputs.nanmean(-1, keepdim=True)
    scale = (own.outputs - centre).square().nanmean(-1, keepdim=True).sqrt().clamp(min=1e-6)
    standard, names = (own.outputs - centre) / scale, spec.columns(spec.run_inputs)
    form, gp = fit_emulator(spec.emulator, names, own.inputs, standard, hidden_by(spec, own.inputs, standard))
    return _Way(
        Step(form, gp, level), scale[:, 0], 0 * scale[:, 0], centre[:, 0], conditioned(gp).errors * scale
    )


def _stepped(below: LevelsEmulator, own: LevelRuns, level: int, sizes: Tensor) -> tuple[_Way, Tensor]:
    """Fits the step from the level `below`, and returns the variance that a surely nonzero ρ lends."""
    form = replace(below.steps[-1].form, mean="constant", interactions=())
    form = form if isinstance(form.kernel, str) else replace(form, kernel="gaussian")
    step = fit_step(form.family, own.inputs, own.outputs, lower := _below(below, own.inputs, sizes))
    inflation = inflation_for(own.inputs.shape[-1] + 3, own.outputs.isfinite().sum(-1))
    gp = form.with_values(inflation * step.variance, step.nugget, step.roughness)
    way = _Way(Step(form, gp, level), step.scale, step.factor, step.centre, step.errors)
    lent = step.factor.square() * lower.mean.var(-1, correction=0)
    return way, lent * (step.factor.abs() > _SURE * step.factor_sd)


def _below(emulator: LevelsEmulator, inputs: Tensor, sizes: Tensor) -> LowerLevel:
    """Describes the level so far. Its inputs matter by the mean square of its slopes, over a whole output."""
    source, made = emulator.source, emulator.runs.inputs[:: -(-emulator.run_count // _MOST_SLOPES)]
    at, means = source.locate(Points.of(inputs)), source.mean(Points.of(made))
    slopes = (source.mean(Points.of(made + _STEP * identity_like(made).unsqueeze(1))) - means) / _STEP
    squares, variances = sizes @ slopes.square().mean(-1).T, means.var(-1).clamp(min=1e-18)
    # A GP of variance s² and roughness β has slopes of mean square 2 β s².
    roughness = (squares / (2 * sizes @ variances).unsqueeze(-1))[sizes.argmax(0)]
    return LowerLevel(at.mean, source.covariance(at, at), variances.sqrt(), source.nugget, roughness)
