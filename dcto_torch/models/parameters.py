"""What a calibration samples, and under which priors. Variances are on standardised outputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dcto_torch.gp.regression import EmulatorSettings
from dcto_torch.inference.parameters import Parameter
from dcto_torch.models.fields import Field
from dcto_torch.models.observations.gathering import LEAST_NOISE_VARIANCE
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.problem import checks, priors
from dcto_torch.problem.priors import Prior
from dcto_torch.problem.specification import Specification

FRACTION = priors.uniform(0.0, 1.0)
_STANDARD_NORMAL = Prior(lambda u: u)
# The sd has median 0.35. A prior with mass near zero, such as a half normal, lets θ_c absorb a bias of one
# sign and then declare the simulator exact, and limits are broken far more often than was asked.
_DISCREPANCY_VARIANCE = priors.log_normal(0.35**2, 2 * 0.8)
_DISCREPANCY_ROUGHNESS = priors.log_normal(1.0, 1.2)
# A bias in time comes and goes over a record, where a bias over a control is usually one slow bend.
_ROUGHNESS_IN_TIME = 30.0
_NOISE_VARIANCE = priors.log_normal(0.07**2, 3.0)
_MEMORY = priors.log_normal(1.0, 2.0)
_EMULATOR_FACTOR = priors.log_normal(1.0, 2.5)


def parameter_groups(
    spec: Specification,
    fields: Mapping[str, Field],
    observations: Observations | None,
    sampled: EmulatorSettings | None,
) -> dict[str, list[Parameter]]:
    """Every group of entries. `sampled` is the emulator's fit, if its hyperparameters are sampled too."""
    measured = [False] * len(spec.outputs) if observations is None else observations.observed.any(-1).tolist()
    # By default an output that was never measured is taken on trust.
    expected = [seen or bool(spec.arguments["discrepancy"]) for seen in measured]
    groups = {"calibration": [_constant(spec, name) for name in spec.calibration if name not in fields]}
    for name, field in fields.items():
        groups[f"field/{name}"] = [Parameter(_STANDARD_NORMAL)] * len(field.knots)
    if spec.biased:
        groups |= _discrepancy(spec, expected)
    groups["noise_scale"] = [_noise(spec, index, seen) for index, seen in enumerate(expected)]
    if observations is not None and observations.neighbours is not None:
        groups["noise_memory"] = [_memory(spec, *pair) for pair in enumerate(observations.neighbours.lag)]
    if sampled is not None:
        groups |= _emulator(spec, sampled)
    return groups


def _constant(spec: Specification, name: str) -> Parameter:
    variable, scaling = spec.variables[name], spec.scaling_of([name])
    (offset,), (width,) = scaling.offset, scaling.width

    def report(value: Tensor) -> Tensor:
        return scaling.unscale(value.unsqueeze(-1)).squeeze(-1)

    if variable.distribution is not None:
        return Parameter(variable.prior, -offset / width, 1 / width, name, report)
    prior = FRACTION if variable.high > variable.low else None
    return Parameter(
        prior, (variable.low - offset) / width, (variable.high - variable.low) / width, name, report
    )


def sd_in(width: float) -> Callable[[Tensor], Tensor]:
    return lambda variance: variance.sqrt() * width


def _lengthscale(roughness: Tensor) -> Tensor:
    return (2 * roughness).rsqrt()


def parameter_for(setting: Any, convert: Callable[[Any], Any], **shown: Any) -> Parameter:
    """The entry for `convert(setting)`: sampled if the setting is a prior, and fixed if it is a number."""
    if isinstance(setting, Distribution):
        return Parameter(priors.from_distribution(setting).then(convert), **shown)
    return Parameter(offset=convert(float(setting)))


def _from_correlation(setting: Any, **shown: Any) -> Parameter:
    """β = -4 log ρ."""
    if isinstance(setting, Distribution):
        return Parameter(priors.minus_log_of(setting), scale=4.0, **shown)
    return Parameter(offset=-4 * math.log(setting))


def _discrepancy(spec: Specification, expected: Sequence[bool]) -> dict[str, list[Parameter]]:
    settings = [
        checks.by_output(getattr(spec.discrepancy, name), spec.outputs, f"The discrepancy's {name}")
        for name in ("sd", "precision", "lengthscale", "correlation")
    ]
    variances, roughness = [], []
    for output, width, biased, sd, precision, lengthscale, correlation in zip(
        spec.outputs, spec.output_scaling.width, expected, *settings, strict=True
    ):
        shown: dict[str, Any] = {"label": f"discrepancy_sd[{output}]", "report": sd_in(width)}
        if sd is not None:
            variances.append(parameter_for(sd, lambda value, width=width: (value / width) ** 2, **shown))  # type: ignore[misc]
        elif precision is not None:
            variances.append(parameter_for(precision, lambda value: 1 / value, **shown))
        else:
            variances.append(Parameter(_DISCREPANCY_VARIANCE, **shown) if biased else Parameter())
        for name in spec.sites:
            shown = {"label": f"discrepancy_lengthscale[{output}, {name}]", "report": _lengthscale}
            if lengthscale is not None:
                roughness.append(parameter_for(lengthscale, lambda value: 0.5 / value**2, **shown))
            elif correlation is not None:
                roughness.append(_from_correlation(correlation, **shown))
            else:
                scale = _ROUGHNESS_IN_TIME if name == spec.series else 1.0
                roughness.append(
                    Parameter(_DISCREPANCY_ROUGHNESS, 0, scale, **shown) if biased else Parameter(offset=1)
                )
    return {"discrepancy_variance": variances, "discrepancy_roughness": roughness}


def _noise(spec: Specification, index: int, expected: bool) -> Parameter:
    if spec.noise[index].sd is not None:
        return Parameter(offset=1.0)
    if not expected:
        return Parameter(offset=LEAST_NOISE_VARIANCE)
    label, width = f"noise_sd[{spec.outputs[index]}]", spec.output_scaling.width[index]
    return Parameter(_NOISE_VARIANCE, LEAST_NOISE_VARIANCE, 1.0, label, sd_in(width))


def _memory(spec: Specification, index: int, lags: Tensor) -> Parameter:
    """The time over which errors stay alike. Its prior is centred on the spacing of the measurements."""
    if not (lags > 0).any():
        return Parameter(offset=1.0)
    (width,) = spec.scaling_of([str(spec.series)]).width
    label = f"noise_memory[{spec.outputs[index]}]"
    return Parameter(_MEMORY, 0.0, float(lags[lags > 0].median()), label, lambda value: value * width)


def _emulator(spec: Specification, fit: EmulatorSettings) -> dict[str, list[Parameter]]:
    """By default each hyperparameter has a wide log-normal prior about its fitted value."""
    options = spec.emulator
    variances, roughness = [], []
    for index, (output, width) in enumerate(zip(spec.outputs, spec.output_scaling.width, strict=True)):
        shown: dict[str, Any] = {"label": f"emulator_sd[{output}]", "report": sd_in(width)}
        if options.precision is None:
            variances.append(Parameter(_EMULATOR_FACTOR, scale=float(fit.variance[index]), **shown))
        else:
            variances.append(parameter_for(options.precision, lambda value: 1 / value, **shown))
        for name, fitted in zip(spec.inputs, fit.roughness[index].tolist(), strict=True):
            shown = {"label": f"emulator_lengthscale[{output}, {name}]", "report": _lengthscale}
            if options.correlation is None:
                roughness.append(Parameter(_EMULATOR_FACTOR, scale=fitted, **shown))
            else:
                roughness.append(_from_correlation(options.correlation, **shown))
    return {"emulator_variance": variances, "emulator_roughness": roughness}
