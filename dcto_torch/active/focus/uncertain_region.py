"""Finds how much of a pilot posterior rests on the emulator's uncertainty alone, and penalises a sliver."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.active.focus.pilot import Pilot, integrates_emulator
from dcto_torch.models.blocks.variance_penalty import log_excess, mean_variances
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.simulator_inputs import learns_constants

# The emulator is uncertain where its variance passes both: a share of the noise's, below which it hardly
# widens the likelihood, and a multiple of its median over the posterior, which its tails do not reach.
_OF_NOISE, _OF_USUAL = 0.25, 30.0
# A larger share of the posterior is real uncertainty, and stays.
_SLIVER = 0.05


@dataclass(frozen=True)
class UncertainRegion:
    """It is where the emulator's variances pass their `limits`, and holds that `share` of a pilot's draws."""

    limits: Tensor | None = None
    share: float = 0.0

    @classmethod
    def of(cls, pilot: Pilot) -> "UncertainRegion":
        compiled, seen = pilot.compiled, pilot.compiled.observations
        if seen is None or not integrates_emulator(compiled) or not learns_constants(compiled):
            return cls()
        if compiled.robust is not None:
            # Its draws far from the runs are rightly there: they are those that do without the simulator.
            return cls()
        values = pilot.values(pilot.draws)
        usual = mean_variances(compiled.reality.simulator, values)
        noise = compiled.noise.squared_scale(values).squeeze(-1)
        limits = torch.maximum(_OF_NOISE * noise.median(0).values, _OF_USUAL * usual.median(0).values)
        limits = (limits + 1e-300).where(seen.observed.any(-1), math.inf)
        return cls(limits, float((log_excess(usual, limits) > 0).double().mean()))


def final_model(pilot: Pilot) -> tuple[CompiledModel, Tensor]:
    """Returns the pilot's model with a penalty on any sliver, and the peaks from which to search it."""
    compiled, peaks, region = pilot.compiled, pilot.peaks, UncertainRegion.of(pilot)
    if region.limits is None or region.share > _SLIVER:
        return compiled, peaks
    variances = mean_variances(compiled.reality.simulator, pilot.values(peaks))
    are_trusted = log_excess(variances, region.limits) == 0
    emulator = replace(pilot.emulator, variance_limits=region.limits)
    starts = peaks[are_trusted] if are_trusted.any() else peaks
    return compile_problem(compiled.spec, emulator, compiled.device), starts
