"""A factor that keeps the posterior out of regions where only the emulator's uncertainty allows a fit.

The likelihood averages over the emulator's error. Far from the runs there is a slight chance that the
simulator fits well, and a wide enough region turns that into a share of the draws that can double a standard
deviation. Almost surely the simulator does not fit there (Järvenpää and others 2021, on the mean of the
likelihood against its median). `benchmarks/variance_penalty.py` compares fits with it and without.
"""

from dataclasses import dataclass

from torch import Tensor

from dcto_torch.inference.parameters import Values
from dcto_torch.models.blocks.base import Block
from dcto_torch.models.terms.simulator import SimulatorTerm

# Twice the limit then divides the density by 30,000, and the slope is still one that a sampler can follow.
_STEEPNESS = 15.0

NOTE = "Values at which the emulator is far more uncertain than at the posterior are all but ruled out."


def mean_variances(simulator: SimulatorTerm, values: Values) -> Tensor:
    """Returns the emulator's variance, averaged over the measured settings, `... x outputs`."""
    return simulator.source.variance(simulator.response(values).located).mean(-1)


def log_excess(variances: Tensor, limits: Tensor) -> Tensor:
    """Returns the log of the largest ratio of a variance to its limit, or zero if none is above it."""
    return (variances / limits).clamp(min=1).log().amax(-1)


@dataclass(frozen=True, kw_only=True, eq=False)
class VariancePenalty(Block):
    """It is one wherever the emulator's variances are within their `limits`, and falls as a power beyond."""

    simulator: SimulatorTerm
    limits: Tensor

    def log_likelihoods(self, values: Values) -> Tensor:
        variances = mean_variances(self.simulator, self.view(values))
        return -_STEEPNESS * log_excess(variances, self.limits).unsqueeze(-1)

    def simplified(self, values: Values) -> Block:
        return _NoPenalty(footprint=0, view=self.view)


@dataclass(frozen=True, kw_only=True, eq=False)
class _NoPenalty(Block):
    def log_likelihoods(self, values: Values) -> Tensor:
        return self.view(values)["calibration"].new_zeros(1)
