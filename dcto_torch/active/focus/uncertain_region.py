"""The sliver of a posterior that rests on the emulator's vagueness alone.

The likelihood averages over the emulator's error. Far from the runs there is a slight chance that the
simulator fits well, and a wide enough region turns that into a few draws in a thousand, which can double a
standard deviation. Almost surely the truth has nothing there (Järvenpää and others 2021, on the mean against
the median).
"""

import torch
from torch import Tensor

from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.gp.points import Points

# The emulator is vague where its variance passes both: a share of the noise's, and a multiple of its usual.
_OF_NOISE, _OF_USUAL = 0.25, 30.0
# A larger share of the posterior is real doubt, and stays.
_SLIVER = 0.05


class UncertainRegion:
    """That `share` of the draws lie where the emulator is vague. The `peaks` are worth a search."""

    def __init__(self, pilot: Pilot) -> None:
        self._compiled = compiled = pilot.compiled
        self.share, self.peaks = 0.0, pilot.peaks
        if compiled.observations is None or not compiled.parameters.mask("calibration").any():
            self._limits = None
            return
        usual = self._variances(pilot.draws)
        noise = compiled.noise.squared_scale(compiled.parameters.unpack(pilot.draws)[0]).squeeze(-1)
        self._limits = torch.maximum(_OF_NOISE * noise.median(0).values, _OF_USUAL * usual.median(0).values)
        self.share = float((self._excess(usual) > 0).double().mean())
        if self.share <= _SLIVER and (are_sharp := self._excess(self._variances(self.peaks)) == 0).any():
            self.peaks = self.peaks[are_sharp]

    def _variances(self, coordinates: Tensor) -> Tensor:
        """Averaged over the measured settings, `draws x outputs`."""
        compiled, seen = self._compiled, self._compiled.observations
        assert seen is not None
        constants = compiled.parameters.unpack(coordinates)[0]["calibration"].unsqueeze(-2)
        variances = compiled.simulator.variance(
            compiled.simulator.locate(Points.of(seen.inducing, constants))
        )
        return variances.mean(-1) * seen.observed.any(-1)

    def _excess(self, variances: Tensor) -> Tensor:
        assert self._limits is not None
        return (variances / (self._limits + 1e-300)).clamp(min=1).log().amax(-1)


def starting_points(pilot: Pilot) -> Tensor:
    """Returns the peaks from which a sampler should search for the posterior's modes."""
    return UncertainRegion(pilot).peaks
