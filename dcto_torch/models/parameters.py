"""What a calibration samples, and under which priors. Variances are on standardised outputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from dcto_torch.models.emulator import EmulatorSettings
from dcto_torch.models.evidence import Evidence
from dcto_torch.models.evidence_setup import LEAST_NOISE_VARIANCE
from dcto_torch.models.fields import Field
from dcto_torch.models.layout import Entry
from dcto_torch.models.tensors import scaling_of
from dcto_torch.problem import checks, priors
from dcto_torch.problem.priors import Prior
from dcto_torch.problem.problem import Problem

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
    problem: Problem, fields: Mapping[str, Field], evidence: Evidence | None, sampled: EmulatorSettings | None
) -> dict[str, list[Entry]]:
    """Every group of entries. `sampled` is the emulator's fit, if its hyperparameters are sampled too."""
    measured = [False] * len(problem.outputs) if evidence is None else evidence.observed.any(-1).tolist()
    # By default an output that was never measured is taken on trust.
    expected = [seen or bool(problem._arguments["discrepancy"]) for seen in measured]
    groups = {"calibration": [_constant(problem, name) for name in problem.calibration if name not in fields]}
    for name, field in fields.items():
        groups[f"field/{name}"] = [Entry(_STANDARD_NORMAL)] * len(field.knots)
    if problem._biased:
        groups |= _discrepancy(problem, expected)
    groups["noise_scale"] = [_noise(problem, index, seen) for index, seen in enumerate(expected)]
    if evidence is not None and evidence.neighbours is not None:
        groups["noise_memory"] = [_memory(problem, *pair) for pair in enumerate(evidence.neighbours.lag)]
    if sampled is not None:
        groups |= _emulator(problem, sampled)
    return groups


def _constant(problem: Problem, name: str) -> Entry:
    variable, scaling = problem._variables[name], scaling_of(problem, [name])
    (offset,), (width,) = scaling.offset, scaling.width

    def report(value: Tensor) -> Tensor:
        return scaling.unscale(value.unsqueeze(-1)).squeeze(-1)

    if variable.distribution is not None:
        return Entry(variable.prior, -offset / width, 1 / width, name, report)
    prior = FRACTION if variable.high > variable.low else None
    return Entry(prior, (variable.low - offset) / width, (variable.high - variable.low) / width, name, report)


def sd_in(width: float) -> Callable[[Tensor], Tensor]:
    return lambda variance: variance.sqrt() * width


def _lengthscale(roughness: Tensor) -> Tensor:
    return (2 * roughness).rsqrt()


def entry_for(setting: Any, convert: Callable[[Any], Any], **shown: Any) -> Entry:
    """The entry for `convert(setting)`: sampled if the setting is a prior, and fixed if it is a number."""
    if isinstance(setting, Distribution):
        return Entry(priors.from_distribution(setting).then(convert), **shown)
    return Entry(offset=convert(float(setting)))


def _from_correlation(setting: Any, **shown: Any) -> Entry:
    """β = -4 log ρ."""
    if isinstance(setting, Distribution):
        return Entry(priors.minus_log_of(setting), scale=4.0, **shown)
    return Entry(offset=-4 * math.log(setting))


def _discrepancy(problem: Problem, expected: Sequence[bool]) -> dict[str, list[Entry]]:
    settings = [
        checks.by_output(getattr(problem._discrepancy, name), problem.outputs, f"The discrepancy's {name}")
        for name in ("sd", "precision", "lengthscale", "correlation")
    ]
    variances, roughness = [], []
    for output, width, biased, sd, precision, lengthscale, correlation in zip(
        problem.outputs, problem._output_scaling.width, expected, *settings, strict=True
    ):
        shown: dict[str, Any] = {"label": f"discrepancy_sd[{output}]", "report": sd_in(width)}
        if sd is not None:
            variances.append(entry_for(sd, lambda value, width=width: (value / width) ** 2, **shown))  # type: ignore[misc]
        elif precision is not None:
            variances.append(entry_for(precision, lambda value: 1 / value, **shown))
        else:
            variances.append(Entry(_DISCREPANCY_VARIANCE, **shown) if biased else Entry())
        for name in problem._sites:
            shown = {"label": f"discrepancy_lengthscale[{output}, {name}]", "report": _lengthscale}
            if lengthscale is not None:
                roughness.append(entry_for(lengthscale, lambda value: 0.5 / value**2, **shown))
            elif correlation is not None:
                roughness.append(_from_correlation(correlation, **shown))
            else:
                scale = _ROUGHNESS_IN_TIME if name == problem._series else 1.0
                roughness.append(
                    Entry(_DISCREPANCY_ROUGHNESS, 0, scale, **shown) if biased else Entry(offset=1)
                )
    return {"discrepancy_variance": variances, "discrepancy_roughness": roughness}


def _noise(problem: Problem, index: int, expected: bool) -> Entry:
    if problem._noise[index].sd is not None:
        return Entry(offset=1.0)
    if not expected:
        return Entry(offset=LEAST_NOISE_VARIANCE)
    label, width = f"noise_sd[{problem.outputs[index]}]", problem._output_scaling.width[index]
    return Entry(_NOISE_VARIANCE, LEAST_NOISE_VARIANCE, 1.0, label, sd_in(width))


def _memory(problem: Problem, index: int, lags: Tensor) -> Entry:
    """The time over which errors stay alike. Its prior is centred on the spacing of the measurements."""
    if not (lags > 0).any():
        return Entry(offset=1.0)
    (width,) = scaling_of(problem, [str(problem._series)]).width
    label = f"noise_memory[{problem.outputs[index]}]"
    return Entry(_MEMORY, 0.0, float(lags[lags > 0].median()), label, lambda value: value * width)


def _emulator(problem: Problem, fit: EmulatorSettings) -> dict[str, list[Entry]]:
    """By default each hyperparameter has a wide log-normal prior about its fitted value."""
    options = problem._emulator
    variances, roughness = [], []
    for index, (output, width) in enumerate(zip(problem.outputs, problem._output_scaling.width, strict=True)):
        shown: dict[str, Any] = {"label": f"emulator_sd[{output}]", "report": sd_in(width)}
        if options.precision is None:
            variances.append(Entry(_EMULATOR_FACTOR, scale=float(fit.variance[index]), **shown))
        else:
            variances.append(entry_for(options.precision, lambda value: 1 / value, **shown))
        for name, fitted in zip(problem._inputs, fit.roughness[index].tolist(), strict=True):
            shown = {"label": f"emulator_lengthscale[{output}, {name}]", "report": _lengthscale}
            if options.correlation is None:
                roughness.append(Entry(_EMULATOR_FACTOR, scale=fitted, **shown))
            else:
                roughness.append(_from_correlation(options.correlation, **shown))
    return {"emulator_variance": variances, "emulator_roughness": roughness}
