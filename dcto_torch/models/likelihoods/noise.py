"""The size of the measurement error: its parameters, and the variance that it gives a new measurement."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, identity_transform

from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.observations.gathering import least_noise_variance
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.observations.tilting import STUDENT_VARIANCE
from dcto_torch.models.parameters import Groups, by_output, parameter_for
from dcto_torch.problem import priors
from dcto_torch.problem.specification import Specification

# The sd has median 0.07. Below 0.0035 the prior is nearly free of scale, so precise data can say how precise.
_NOISE_VARIANCE = priors.log_normal_with_lower_tail(0.07**2, 3.0)
# 5% of the value, and between 0.4% and 60% nine times in ten.
_RELATIVE_NOISE = priors.log_normal(0.05, 1.5)
# A scatter of 22% beyond Poisson's, and between 4% and 120% nine times in ten.
_DISPERSION = priors.log_normal(0.05, 2.0)
# In spacings of the measurements: from next to none to some tens of them.
_MEMORY = priors.log_normal(1.0, 2.0)


@dataclass(frozen=True)
class NoiseModel:
    """Each tensor is `outputs x 1`, on the models' scale.

    `typical` is the variance that the problem states, or one. A relative error is measured from `zero`, and
    `usual_square` is a usual value's squared distance from that. `tails` takes a squared scale to a variance.
    `unit` is the variance that a count's dispersion of one adds to its logarithm.
    """

    parameters: Groups
    typical: Tensor
    zero: Tensor
    usual_square: Tensor
    tails: Tensor
    unit: Tensor

    @classmethod
    def of(cls, spec: Specification, observations: Observations | None, device: torch.device) -> "NoiseModel":
        rows = [
            (
                1.0 if noise.sd is None else scale.scale_variance(noise.sd**2),
                scale.zero,
                scale.zero**2 + spec.scaled_spread(output) ** 2,
                STUDENT_VARIANCE if noise.is_student else 1.0,
                scale.scale_variance(1.0),
            )
            for output, scale, noise in zip(
                spec.outputs, map(spec.scale_of, spec.outputs), spec.noise, strict=True
            )
        ]
        columns = torch.tensor(rows, dtype=torch.float64, device=device).split(1, -1)
        return cls(by_output(_groups(spec, observations), spec.outputs), *columns)

    def squared_scale(
        self, values: Values, at: Tensor | None = None, typical: Tensor | None = None
    ) -> Tensor:
        """Returns σ_c² of a new measurement, `... x outputs x (p or 1)`, where reality is `at`.

        That matters to relative noise, and defaults to a usual value. `typical` replaces the variances that
        the problem states. It is the variance, unless the errors are Student's.
        """
        variance = values["noise_scale"].unsqueeze(-1) * (self.typical if typical is None else typical)
        if "noise_dispersion" in values:
            variance = variance + values["noise_dispersion"].unsqueeze(-1) * self.unit
        if "noise_relative" not in values:
            return variance
        squares = self.usual_square if at is None else (at - self.zero).square()
        return variance + values["noise_relative"].square().unsqueeze(-1) * squares

    def variance(self, values: Values, at: Tensor | None = None) -> Tensor:
        """Returns the variance of a new measurement's error, under any tails."""
        return self.squared_scale(values, at) * self.tails


def _groups(spec: Specification, observations: Observations | None) -> Groups:
    expected = [spec.is_measured(name) or spec.expects_bias(name) for name in spec.outputs]
    groups = {"noise_scale": [_noise(spec, index, seen) for index, seen in enumerate(expected)]}
    if any(noise.is_relative for noise in spec.noise):
        groups["noise_relative"] = [_relative_noise(spec, index, seen) for index, seen in enumerate(expected)]
    if any(noise.counts for noise in spec.noise):
        groups["noise_dispersion"] = [_dispersion(spec, index) for index in range(len(expected))]
    if observations is not None and observations.neighbours is not None:
        groups["noise_memory"] = [_memory(spec, *pair) for pair in enumerate(observations.neighbours.lag)]
    return groups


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


def _dispersion(spec: Specification, index: int) -> Parameter:
    counts, label = spec.noise[index].counts, f"dispersion[{spec.outputs[index]}]"
    if counts is None or counts.dispersion == 0:
        return Parameter()
    if counts.dispersion is None:
        return Parameter(_DISPERSION, label=label)
    return parameter_for(counts.dispersion, identity_transform, label=label)


def _memory(spec: Specification, index: int, lags: Tensor) -> Parameter:
    """Returns the time over which errors stay alike.

    Its prior is centred on the spacing of the measurements.
    """
    if not (lags > 0).any():
        return Parameter(offset=1.0)
    to_time = AffineTransform(0.0, spec.scale_of(str(spec.series)).unscale_difference(1.0))
    return Parameter(
        _MEMORY, 0.0, float(lags[lags > 0].median()), f"noise_memory[{spec.outputs[index]}]", to_time
    )
