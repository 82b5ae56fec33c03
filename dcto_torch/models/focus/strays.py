"""The sliver of a posterior that rests on the emulator's vagueness alone.

The likelihood averages over the emulator's error. Far from the runs there is a slight chance that the
simulator fits well, and a wide enough region turns that into a few draws in a thousand, which can double a
standard deviation. Almost surely the truth has nothing there (Järvenpää and others 2021, on the mean against
the median).
"""

from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.inference.density import Density
from dcto_torch.models.focus.sighting import Sighting
from dcto_torch.models.posterior import calibration_density

# The emulator is vague where its variance passes both: a share of the noise's, and a multiple of its usual.
_OF_NOISE, _OF_USUAL = 0.25, 30.0
# A larger share of the posterior is real doubt, and stays.
_SLIVER = 0.05
_STEEPNESS = 15.0


class Strays:
    """That `share` of the draws lie where the emulator is vague. The `peaks` are worth a search."""

    def __init__(self, sighting: Sighting) -> None:
        self._compiled = compiled = sighting.compiled
        self.share, self.peaks = 0.0, sighting.peaks
        if compiled.observations is None or not compiled.parameters.mask("calibration").any():
            self._limits = None
            return
        usual = self._variances(sighting.draws)
        noise = compiled.noise_variance(compiled.parameters.unpack(sighting.draws)[0]).squeeze(-1)
        self._limits = torch.maximum(_OF_NOISE * noise.median(0).values, _OF_USUAL * usual.median(0).values)
        self.share = float((self._excess(usual) > 0).double().mean())
        if self.share <= _SLIVER and (are_sharp := self._excess(self._variances(self.peaks)) == 0).any():
            self.peaks = self.peaks[are_sharp]

    def density(self) -> Density:
        """The posterior, which falls away steeply over a sliver, and is unchanged everywhere else."""
        whole = calibration_density(self._compiled)
        if self._limits is None or self.share > _SLIVER:
            return whole

        def fall(coordinates: Tensor) -> Tensor:
            return _STEEPNESS * self._excess(self._variances(coordinates))

        tree = whole.tree
        if tree is not None:
            terms, count = tree.terms, len(tree.branches)
            tree = replace(tree, terms=lambda x: terms(x) - fall(x[0]).unsqueeze(-1) / count)
        return replace(whole, function=lambda x: whole.function(x) - fall(x), tree=tree)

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
