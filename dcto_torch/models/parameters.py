"""The constants as parameters, and what the priors of every term and likelihood are built from."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Transform

from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.problem import priors
from dcto_torch.problem.priors import power_law
from dcto_torch.problem.specification import Specification

FRACTION = priors.uniform(0.0, 1.0)
STANDARD_NORMAL = priors.normal(0.0, 1.0)
LENGTHSCALE, RECIPROCAL = power_law(0.5**0.5, -0.5), power_law(1.0, -1.0)

Groups = dict[str, list[Parameter]]


def constants(spec: Specification) -> Groups:
    """Returns the calibration parameters that are one number each."""
    return {
        "calibration": [_constant(spec, v.name) for v in spec.select(spec.calibration) if v.varying is None]
    }


def by_output(groups: Groups, outputs: Sequence[str]) -> Groups:
    """Marks each parameter with its block, for groups that hold equally many for each output in turn."""
    return {
        name: [replace(each, block=outputs[j * len(outputs) // len(group)]) for j, each in enumerate(group)]
        for name, group in groups.items()
    }


def parameter_for(setting: Any, convert: Transform, **shown: Any) -> Parameter:
    """Makes the parameter `convert(setting)`, which is sampled for a prior and fixed for a number."""
    if isinstance(setting, Distribution):
        return Parameter(priors.from_distribution(setting).then(convert), **shown)
    return Parameter(offset=float(convert(torch.tensor(float(setting), dtype=torch.float64, device="cpu"))))


def tied_names(spec: Specification) -> list[str]:
    return [name for tie in spec.ties for name in tie.names if not spec.variables[name].is_held]


def with_ties(spec: Specification, values: Values) -> tuple[Values, Tensor]:
    """Applies the ties, as a `Coupling`.

    A tied parameter comes as a standard normal, and leaves on the models' scale.
    """
    names = [name for name in spec.calibration if spec.variables[name].varying is None]
    columns = dict(zip(names, values["calibration"].unbind(-1), strict=True))
    log_weights = []
    for tie in spec.ties:
        physical, log_weight = tie(torch.stack([columns[name] for name in tie.names], -1))
        columns |= dict(zip(tie.names, spec.scaling_of(tie.names).scale(physical).unbind(-1), strict=True))
        log_weights.append(log_weight)
    return values | {"calibration": torch.stack(list(columns.values()), -1)}, torch.stack(log_weights).sum(0)


def _constant(spec: Specification, name: str) -> Parameter:
    variable, scale = spec.variables[name], spec.scale_of(name)
    shown: dict[str, Any] = {"label": name, "name": name, "report": scale.to_physical}
    if name in tied_names(spec):
        return Parameter(STANDARD_NORMAL, **shown)
    if variable.low == variable.high:
        return Parameter(offset=scale.scale(variable.low), **shown)
    if variable.distribution is None and variable.is_log != scale.is_linear:
        low, high = scale.scale(variable.low), scale.scale(variable.high)
        return Parameter(FRACTION, low, high - low, **shown)
    prior = variable.prior if scale.is_linear else variable.prior.then(ExpTransform().inv)
    return Parameter(prior, scale.zero, scale.scale_difference(1.0), **shown)


def from_correlation(setting: Any, **shown: Any) -> Parameter:
    """Returns the roughness β = -4 log ρ, for a correlation ρ that is a number or a prior."""
    if isinstance(setting, Distribution):
        return Parameter(priors.minus_log_of(setting), scale=4.0, **shown)
    return Parameter(offset=-4 * math.log(setting))
