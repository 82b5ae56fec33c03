"""The priors of the bias's hyperparameters. The default variances are in squared spreads of the output."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch.distributions import SigmoidTransform, identity_transform

from dcto_torch.inference.parameters import Parameter
from dcto_torch.models.parameters import (
    LENGTHSCALE,
    RECIPROCAL,
    Groups,
    from_correlation,
    parameter_for,
)
from dcto_torch.problem import checks, priors
from dcto_torch.problem.biases import BiasForm
from dcto_torch.problem.options import Discrepancy
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification

# The sd has median 0.35. A prior with mass near zero, such as a half normal, lets θ_c absorb a bias of one
# sign and then declare the simulator exact, and limits are broken far more often than was asked.
_DISCREPANCY_VARIANCE = priors.log_normal(0.35**2, 2 * 0.8)
# Beside the two further terms, which guard against that, the sd has median 0.12. All three were set on other
# seeds of `benchmarks/missing_physics.py`. Medians of 0.2, 0.15 and 0.1 made the intervals 13% wider there.
_LESSER_VARIANCE = priors.log_normal(0.12**2, 2 * 1.0)
USUAL_SHARE = 0.1
_FURTHER_TERMS = {"relative": priors.log_normal(USUAL_SHARE, 0.9), "drift": priors.log_normal(0.08, 0.75)}
# τ multiplies all three. Half of its prior is above 0.5 and 29% below 0.1, and has no
# floor. A narrower prior left exact simulators' intervals wide, in `benchmarks/missing_physics.py`.
_SCALE = priors.normal(0.0, 4.0).then(SigmoidTransform())
# A lengthscale of 0.7 of the range, and within a factor of three of that nine times in ten.
_DISCREPANCY_ROUGHNESS = priors.log_normal(1.0, 1.2)
# A bias in time comes and goes over a record, where a bias over a control is usually one slow bend.
_ROUGHNESS_IN_TIME = 30.0
# Over a field it lies between the two, with a bend or two from side to side.
_ROUGHNESS_IN_A_FIELD = 6.0
# Between records of signals. Each has a bias of its own, unless groups give it one beside that which is
# shared.
_APART, _ALIKE = 1e3, 1e-12


def discrepancy_sizes(spec: Specification, form: BiasForm) -> Groups:
    """Returns the parameters s², and r, w and their common scale τ unless no output has them."""
    options, expected = form.options, list(map(spec.expects_bias, spec.outputs))
    by_default = [
        name in form.outputs and spec.has_default_sizes(name, "sd", "precision") for name in spec.outputs
    ]
    terms = ["relative", "drift"] if spec.calibration else ["relative"]
    further = {f"discrepancy_{term}": _further_term(spec, options, term, by_default) for term in terms}
    has_more = [any(map(_counts, each)) for each in zip(*further.values(), strict=True)]
    sizes = {"discrepancy_variance": _discrepancy_variances(spec, options, expected, has_more)} | {
        name: group for name, group in further.items() if any(map(_counts, group))
    }
    scales = [
        Parameter(_SCALE, label=f"discrepancy_scale[{name}]")
        if name in form.outputs and spec.bias_shrinks(name)
        else Parameter(offset=1.0)
        for name in spec.outputs
    ]
    if not any(each.label for each in scales):
        return sizes
    return {"discrepancy_scale": scales} | {
        name: [
            replace(each, parent=scale.label, power=2 if name == "discrepancy_variance" else 1)
            for each, scale in zip(group, scales, strict=True)
        ]
        for name, group in sizes.items()
    }


def _counts(parameter: Parameter) -> bool:
    return parameter.prior is not None or parameter.offset != 0


def _further_term(
    spec: Specification, options: Discrepancy, term: str, by_default: Sequence[bool]
) -> list[Parameter]:
    group = []
    for output, setting, is_on in zip(spec.outputs, *_stated(spec, options, term), by_default, strict=True):
        label = f"discrepancy_{term}[{output}]"
        if setting is not None:
            group.append(parameter_for(setting, identity_transform, label=label))
        else:
            group.append(Parameter(_FURTHER_TERMS[term], label=label) if is_on else Parameter())
    return group


def _discrepancy_variances(
    spec: Specification, options: Discrepancy, expected: Sequence[bool], has_more: Sequence[bool]
) -> list[Parameter]:
    variances = []
    for output, biased, more, sd, precision in zip(
        spec.outputs, expected, has_more, *_stated(spec, options, "sd", "precision"), strict=True
    ):
        to_sd = spec.scale_of(output).variance_to_sd
        shown: dict[str, Any] = {"label": f"discrepancy_sd[{output}]", "report": to_sd}
        if sd is not None:
            variances.append(parameter_for(sd, to_sd.inv, **shown))
        elif precision is not None:
            variances.append(parameter_for(precision, RECIPROCAL, **shown))
        else:
            prior, scale = (
                _LESSER_VARIANCE if more else _DISCREPANCY_VARIANCE,
                spec.scaled_spread(output) ** 2,
            )
            variances.append(Parameter(prior, 0.0, scale, **shown) if biased else Parameter())
    return variances


def discrepancy_roughness(spec: Specification, options: Discrepancy) -> list[Parameter]:
    """Returns the parameters β, for each output and then each column of the sites."""
    expected = map(spec.expects_bias, spec.outputs)
    roughness, stated = [], _stated(spec, options, "lengthscale", "correlation")
    for output, biased, lengthscale, correlation in zip(spec.outputs, expected, *stated, strict=True):
        for name in spec.columns(spec.sites):
            shown: dict[str, Any] = {
                "label": f"discrepancy_lengthscale[{output}, {name}]",
                "report": LENGTHSCALE,
            }
            usual = usual_roughness(spec, output, name)
            if name == RECORD or usual == _ALIKE:
                roughness.append(Parameter(offset=usual))
            elif lengthscale is not None:
                roughness.append(parameter_for(lengthscale, LENGTHSCALE.inv, **shown))
            elif correlation is not None:
                roughness.append(from_correlation(correlation, **shown))
            else:
                roughness.append(
                    Parameter(_DISCREPANCY_ROUGHNESS, 0, usual, **shown) if biased else Parameter(offset=1)
                )
    return roughness


def usual_roughness(spec: Specification, output: str, column: str) -> float:
    """Returns the middle of β's prior, along one column of the sites."""
    if column == RECORD:
        return _ALIKE if spec.groups_differ else _APART
    if column in spec.field:
        return _ALIKE if spec.fields is not None and output in spec.fields.scalars else _ROUGHNESS_IN_A_FIELD
    return _ROUGHNESS_IN_TIME if column == spec.series else 1.0


def _stated(spec: Specification, options: Discrepancy, *names: str) -> list[list[Any]]:
    return [checks.by_output(getattr(options, n), spec.outputs, f"The discrepancy's {n}") for n in names]
