"""The design that a BoTorch acquisition function likes best, at the next control setting."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from torch import Tensor

from dcto_torch.active.experiments.placing import Placer
from dcto_torch.design.evolution import candidates_over, differential_evolution
from dcto_torch.design.space import DesignSpace
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import lent_to_global
from dcto_torch.models.botorch.calibrated import CalibratedModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.goals import Extreme

Rule = Callable[..., Any]

# Designs in one call of the acquisition function, whose memory goes as designs x draws x samples.
_AT_ONCE = 16
_NEEDS_DATA = ("X_baseline", "best_f")


def best_designs(
    rule: Rule,
    conditional: Conditional,
    design_spec: DesignSpecification,
    space: DesignSpace,
    placer: Placer,
    generator: torch.Generator,
) -> Tensor:
    """Returns one physical design; or none, if the rule needs earlier experiments and there are none."""
    setting = space.at.new_tensor(placer.spread_controls[0])
    pending = space.at.new_tensor(placer.pending.to_numpy(float))
    designs = np.concatenate([rows[list(space.spec.design)] for rows in (placer.measured, placer.pending)])
    # The controls are not ours to choose, so a design competes with the earlier designs at the same setting.
    baseline = _at(
        setting, space.at.new_tensor(designs).unique(dim=0) if len(designs) else pending[:, len(setting) :]
    )
    if not len(baseline) and any(name in inspect.signature(rule).parameters for name in _NEEDS_DATA):
        return baseline[:, len(setting) :]

    with lent_to_global(generator):
        acquisition = _built(
            rule,
            _with_fantasies(CalibratedModel(conditional), pending),
            baseline,
            design_spec,
            space.spec.outputs,
        )
        if isinstance(acquisition, OneShotAcquisitionFunction):
            return _by_gradient(acquisition, setting, space)
        return _by_evolution(acquisition, setting, space, placer, generator)


def _at(setting: Tensor, designs: Tensor) -> Tensor:
    return torch.cat([setting.expand(*designs.shape[:-1], -1), designs], dim=-1)


def _with_fantasies(model: CalibratedModel, pending: Tensor) -> CalibratedModel:
    """Conditions on the predicted result of each pending experiment: the kriging believer."""
    if not len(pending):
        return model
    # The warning that few draws are left is advice about real measurements.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return model.condition_on_observations(pending, model.posterior(pending).mixture_mean)  # type: ignore[attr-defined]


def _built(
    rule: Rule,
    model: CalibratedModel,
    baseline: Tensor,
    design_spec: DesignSpecification,
    outputs: Sequence[str],
) -> AcquisitionFunction:
    signature = inspect.signature(rule)
    options: dict[str, Any] = {"X_baseline": baseline}
    view: Any = model
    if isinstance(rule.func if isinstance(rule, partial) else rule, type):
        (output, goal), *others = design_spec.goals
        if (
            others
            or not isinstance(goal, Extreme)
            or output not in outputs
            or "posterior_transform" not in signature.parameters
        ):
            raise InputError(
                "An acquisition class can be set up only for one goal, Minimize or Maximize of an output, "
                "and only if it takes a posterior_transform. Give rule= a function of the model that returns "
                "the acquisition function."
            )
        view = model.moment_matched().subset_output([outputs.index(output)])
        options["posterior_transform"] = ScalarizedPosteriorTransform(baseline.new_tensor([-goal.sign]))
        if "best_f" in signature.parameters:
            options["best_f"] = (-goal.sign * view.posterior(baseline).mean).max()
    chosen = getattr(rule, "keywords", {})
    options = {
        name: value for name, value in options.items() if name in signature.parameters and name not in chosen
    }
    try:
        signature.bind(view, **options)
    except TypeError as fault:
        raise InputError(
            f"The rule cannot be called with the model: {fault}. Set its arguments with functools.partial."
        ) from None
    with torch.enable_grad():
        acquisition = rule(view, **options)
    if not isinstance(acquisition, AcquisitionFunction):
        raise InputError(
            f"The rule returned a {type(acquisition).__name__}, not a BoTorch acquisition function."
        )
    return acquisition


def _by_evolution(
    acquisition: AcquisitionFunction,
    setting: Tensor,
    space: DesignSpace,
    placer: Placer,
    generator: torch.Generator,
) -> Tensor:
    """Maximises by differential evolution, which copes with listed values and with barred experiments."""

    def fitness(fractions: Tensor) -> tuple[Tensor, Tensor]:
        designs = space.physical(fractions)
        values = torch.cat([acquisition(piece) for piece in _at(setting, designs).split(_AT_ONCE)])
        listed = designs[:, 0].cpu().numpy()
        barred = placer.taken(placer.experiments(placer.spread_controls[0], listed)) | placer.near_failure(
            listed
        )
        violation = 1e9 * space.violation(designs) + designs.new_tensor(barred).unsqueeze(-1)
        return (-values).nan_to_num(torch.inf).unsqueeze(-1), violation

    seeds = candidates_over(space.dimensions, setting.device) if all(space.counts) else space.candidates
    return space.physical(differential_evolution(fitness, seeds, generator, 1e-3))


def _by_gradient(acquisition: AcquisitionFunction, setting: Tensor, space: DesignSpace) -> Tensor:
    """Maximises by BoTorch's optimiser, since a one-shot function needs its fantasy points optimised too."""
    variables = space.spec.select(space.spec.design)
    bounds = _at(setting, setting.new_tensor([(v.low, v.high) for v in variables]).T)
    places = torch.arange(len(setting), bounds.shape[-1], device=setting.device)
    region, middle = space.region, space.drawn(setting.new_full((space.dimensions,), 0.5))[0]
    rows = () if region is None else zip(*map(setting.new_tensor, region.inequalities), strict=True)
    # Just inside each limit, since the optimiser may overstep it by its tolerance.
    constraints = [(places, -weights, 1e-5 - float(limit)) for weights, limit in rows]
    equalities = [
        (places, weights, float(weights @ middle))
        for weights in ([] if region is None or not region.pivots else setting.new_tensor(region.equalities))
    ]
    options: dict[str, Any] = {"maxiter": 50, "num_inner_restarts": 2, "raw_inner_samples": 64}
    with torch.enable_grad():
        best, _ = optimize_acqf(
            acquisition, bounds, 1, 2, 32, options, constraints or None, equalities or None
        )
    design = best[0, len(setting) :].tolist()
    nearest = [
        min(v.levels or [x], key=lambda level: abs(level - x)) for v, x in zip(variables, design, strict=True)
    ]
    return (
        setting.new_tensor([nearest]) if region is None else region.completed(setting.new_tensor([nearest]))
    )
