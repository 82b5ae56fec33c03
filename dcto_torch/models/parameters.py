"""What a calibration samples, and under which priors. The default variances are in squared spreads."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, ExpTransform, Transform, identity_transform

from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.fields import Field
from dcto_torch.models.observations.gathering import least_noise_variance
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.problem import checks, priors
from dcto_torch.problem.priors import power_law
from dcto_torch.problem.specification import Specification

FRACTION = priors.uniform(0.0, 1.0)
STANDARD_NORMAL = priors.normal(0.0, 1.0)
# The sd has median 0.35. A prior with mass near zero, such as a half normal, lets θ_c absorb a bias of one
# sign and then declare the simulator exact, and limits are broken far more often than was asked.
_DISCREPANCY_VARIANCE = priors.log_normal(0.35**2, 2 * 0.8)
# Beside the two further terms, which guard against that, the sd has median 0.12. All three were set on other
# seeds of `benchmarks/missing_physics.py`. Medians of 0.2, 0.15 and 0.1 made the intervals 13% wider there.
_LESSER_VARIANCE = priors.log_normal(0.12**2, 2 * 1.0)
_FURTHER_TERMS = {"relative": priors.log_normal(0.1, 0.9), "drift": priors.log_normal(0.08, 0.75)}
_DISCREPANCY_ROUGHNESS = priors.log_normal(1.0, 1.2)
# A bias in time comes and goes over a record, where a bias over a control is usually one slow bend.
_ROUGHNESS_IN_TIME = 30.0
# The sd has median 0.07. Below 0.0035 the prior is nearly free of scale, so precise data can say how precise.
_NOISE_VARIANCE = priors.log_normal_with_lower_tail(0.07**2, 3.0)
_RELATIVE_NOISE = priors.log_normal(0.05, 1.5)
_MEMORY = priors.log_normal(1.0, 2.0)
_EMULATOR_FACTOR = priors.log_normal(1.0, 2.5)


LENGTHSCALE, _RECIPROCAL = power_law(0.5**0.5, -0.5), power_law(1.0, -1.0)

Groups = dict[str, list[Parameter]]


def calibration_groups(spec: Specification, fields: Mapping[str, Field]) -> Groups:
    groups = {"calibration": [_constant(spec, name) for name in spec.calibration if name not in fields]}
    return groups | {f"field/{n}": [Parameter(STANDARD_NORMAL)] * len(f.knots) for n, f in fields.items()}


def discrepancy_sizes(spec: Specification, expected: Sequence[bool]) -> Groups:
    """s², and r and w unless they are zero throughout. `expected` says which outputs may be biased at all."""
    # With no settings to vary over, the three terms are one number that nothing could tell apart.
    is_ours = bool(spec.sites) and isinstance(spec.discrepancy.kernel, str) and not spec.first_release
    by_default = [
        is_ours and not spec.is_robust and biased and sd is None and precision is None
        for biased, sd, precision in zip(expected, *_stated(spec, "sd", "precision"), strict=True)
    ]
    terms = ["relative", "drift"] if spec.calibration else ["relative"]
    further = {f"discrepancy_{term}": _further_term(spec, term, by_default) for term in terms}
    has_more = [any(map(_counts, each)) for each in zip(*further.values(), strict=True)]
    return {"discrepancy_variance": _discrepancy_variances(spec, expected, has_more)} | {
        name: group for name, group in further.items() if any(map(_counts, group))
    }


def _counts(parameter: Parameter) -> bool:
    return parameter.prior is not None or parameter.offset != 0


def _further_term(spec: Specification, term: str, by_default: Sequence[bool]) -> list[Parameter]:
    group = []
    for output, setting, is_on in zip(spec.outputs, *_stated(spec, term), by_default, strict=True):
        label = f"discrepancy_{term}[{output}]"
        if setting is not None:
            group.append(parameter_for(setting, identity_transform, label=label))
        else:
            group.append(Parameter(_FURTHER_TERMS[term], label=label) if is_on else Parameter())
    return group


def _discrepancy_variances(
    spec: Specification, expected: Sequence[bool], has_more: Sequence[bool]
) -> list[Parameter]:
    variances = []
    for output, biased, more, sd, precision in zip(
        spec.outputs, expected, has_more, *_stated(spec, "sd", "precision"), strict=True
    ):
        to_sd = spec.scale_of(output).variance_to_sd
        shown: dict[str, Any] = {"label": f"discrepancy_sd[{output}]", "report": to_sd}
        if sd is not None:
            variances.append(parameter_for(sd, to_sd.inv, **shown))
        elif precision is not None:
            variances.append(parameter_for(precision, _RECIPROCAL, **shown))
        else:
            prior, scale = (
                _LESSER_VARIANCE if more else _DISCREPANCY_VARIANCE,
                spec.scaled_spread(output) ** 2,
            )
            variances.append(Parameter(prior, 0.0, scale, **shown) if biased else Parameter())
    return variances


def discrepancy_roughness(spec: Specification, expected: Sequence[bool]) -> list[Parameter]:
    roughness, stated = [], _stated(spec, "lengthscale", "correlation")
    for output, biased, lengthscale, correlation in zip(spec.outputs, expected, *stated, strict=True):
        for name in spec.columns(spec.sites):
            shown: dict[str, Any] = {
                "label": f"discrepancy_lengthscale[{output}, {name}]",
                "report": LENGTHSCALE,
            }
            if lengthscale is not None:
                roughness.append(parameter_for(lengthscale, LENGTHSCALE.inv, **shown))
            elif correlation is not None:
                roughness.append(_from_correlation(correlation, **shown))
            else:
                scale = _ROUGHNESS_IN_TIME if name == spec.series else 1.0
                roughness.append(
                    Parameter(_DISCREPANCY_ROUGHNESS, 0, scale, **shown) if biased else Parameter(offset=1)
                )
    return roughness


def noise_groups(spec: Specification, observations: Observations | None, expected: Sequence[bool]) -> Groups:
    groups = {"noise_scale": [_noise(spec, index, seen) for index, seen in enumerate(expected)]}
    if any(noise.is_relative for noise in spec.noise):
        groups["noise_relative"] = [_relative_noise(spec, index, seen) for index, seen in enumerate(expected)]
    if observations is not None and observations.neighbours is not None:
        groups["noise_memory"] = [_memory(spec, *pair) for pair in enumerate(observations.neighbours.lag)]
    return groups


def emulator_groups(spec: Specification, fit: FactoredCovariance) -> Groups:
    """By default each hyperparameter has a wide log-normal prior about its fitted value."""
    options = spec.emulator
    variances, roughness = [], []
    for index, output in enumerate(spec.outputs):
        shown: dict[str, Any] = {
            "label": f"emulator_sd[{output}]",
            "report": spec.scale_of(output).variance_to_sd,
        }
        if options.precision is None:
            variances.append(Parameter(_EMULATOR_FACTOR, scale=float(fit.variance[index]), **shown))
        else:
            variances.append(parameter_for(options.precision, _RECIPROCAL, **shown))
        for name, fitted in zip(spec.columns(spec.inputs), fit.roughness[index].tolist(), strict=True):
            shown = {"label": f"emulator_lengthscale[{output}, {name}]", "report": LENGTHSCALE}
            if options.correlation is None:
                roughness.append(Parameter(_EMULATOR_FACTOR, scale=fitted, **shown))
            else:
                roughness.append(_from_correlation(options.correlation, **shown))
    return {"emulator_variance": variances, "emulator_roughness": roughness}


def parameter_for(setting: Any, convert: Transform, **shown: Any) -> Parameter:
    """The parameter `convert(setting)`: sampled if the setting is a prior, and fixed if it is a number."""
    if isinstance(setting, Distribution):
        return Parameter(priors.from_distribution(setting).then(convert), **shown)
    return Parameter(offset=float(convert(torch.tensor(float(setting), dtype=torch.float64, device="cpu"))))


def tied_names(spec: Specification) -> list[str]:
    return [name for tie in spec.ties for name in tie.names if not spec.variables[name].is_held]


def with_ties(spec: Specification, values: Values) -> tuple[Values, Tensor]:
    """A `Coupling`. A tied parameter comes as a standard normal, and leaves on the models' scale."""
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
    shown: dict[str, Any] = {"label": name, "report": scale.to_physical}
    if name in tied_names(spec):
        return Parameter(STANDARD_NORMAL, **shown)
    if variable.low == variable.high:
        return Parameter(offset=scale.scale(variable.low), **shown)
    if variable.distribution is None and variable.is_log != scale.is_linear:
        low, high = scale.scale(variable.low), scale.scale(variable.high)
        return Parameter(FRACTION, low, high - low, **shown)
    prior = variable.prior if scale.is_linear else variable.prior.then(ExpTransform().inv)
    return Parameter(prior, scale.zero, scale.scale_difference(1.0), **shown)


def _stated(spec: Specification, *names: str) -> list[list[Any]]:
    return [
        checks.by_output(getattr(spec.discrepancy, n), spec.outputs, f"The discrepancy's {n}") for n in names
    ]


def _from_correlation(setting: Any, **shown: Any) -> Parameter:
    """β = -4 log ρ."""
    if isinstance(setting, Distribution):
        return Parameter(priors.minus_log_of(setting), scale=4.0, **shown)
    return Parameter(offset=-4 * math.log(setting))


def _noise(spec: Specification, index: int, expected: bool) -> Parameter:
    if spec.noise[index].sd is not None:
        return Parameter(offset=1.0)
    output = spec.outputs[index]
    floor, to_sd = least_noise_variance(spec, output), spec.scale_of(output).variance_to_sd
    if (stated := spec.noise[index].stated) is not None and isinstance(stated.sd, Distribution):
        return replace(
            parameter_for(stated.sd, to_sd.inv, label=f"noise_sd[{output}]", report=to_sd), offset=floor
        )
    if not expected:
        return Parameter(offset=floor)
    return Parameter(_NOISE_VARIANCE, floor, spec.scaled_spread(output) ** 2, f"noise_sd[{output}]", to_sd)


def _relative_noise(spec: Specification, index: int, expected: bool) -> Parameter:
    stated, label = spec.noise[index].stated, f"noise_relative[{spec.outputs[index]}]"
    if stated is not None and stated.relative is not None:
        return parameter_for(stated.relative, identity_transform, label=label)
    return Parameter(_RELATIVE_NOISE, label=label) if stated is not None and expected else Parameter()


def _memory(spec: Specification, index: int, lags: Tensor) -> Parameter:
    """The time over which errors stay alike. Its prior is centred on the spacing of the measurements."""
    if not (lags > 0).any():
        return Parameter(offset=1.0)
    to_time = AffineTransform(0.0, spec.scale_of(str(spec.series)).unscale_difference(1.0))
    return Parameter(
        _MEMORY, 0.0, float(lags[lags > 0].median()), f"noise_memory[{spec.outputs[index]}]", to_time
    )
