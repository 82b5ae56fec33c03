"""`discrepancy="robust"`: an average of three models y = ρ η + c + δ, for each output on its own.

One trusts the simulator, one takes it as a rough guide, and one does without it. ρ and c are integrated out.
The three share their coordinates, so one sampler serves them all, and each draw then picks a model by its
likelihood there. That weighs them by their evidence, with no estimate of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Located
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.parameters import STANDARD_NORMAL, Groups
from dcto_torch.problem.specification import Specification

MODEL, _VARIANCE, _ROUGHNESS = "bias_model", "discrepancy_variance", "discrepancy_roughness"
GROUPS = (MODEL, _VARIANCE, _ROUGHNESS)
"""Each is sampled as standard normals. In a draw's values, `MODEL` holds a place in `MODELS`."""


class BiasModel(NamedTuple):
    """ρ's mean and sd, c's sd, and the median and log sd of δ's sd and of each β. Sizes are in spreads."""

    gain: float
    gain_sd: float
    offset_sd: float
    sd: float
    sd_doubt: float
    roughness: float
    roughness_doubt: float


# From a trial on problems other than those of `benchmarks/campaign_cases.py`.
MODELS = {
    "trusted": BiasModel(1.0, 0.0, 0.0, 0.35, 0.8, 1.0, 1.2),
    "rough": BiasModel(1.0, 0.5, 2.0, 0.7, 0.8, 6.0, 0.9),
    "ignored": BiasModel(0.0, 0.0, 3.0, 1.0, 1.0, 4.0, 1.0),
}


class BiasModels:
    """Their priors. An output that was never `measured` cannot judge the simulator, and so trusts it."""

    def __init__(self, spec: Specification, measured: Sequence[bool], groups: Groups, like: Tensor) -> None:
        self._table = like.new_tensor(list(MODELS.values()))
        self._spreads = like.new_tensor(list(map(spec.scaled_spread, spec.outputs)))
        self._scales = like.new_tensor([each.scale for each in groups[_ROUGHNESS]]).reshape(len(measured), -1)
        even, trusting = [-math.log(len(MODELS))] * len(MODELS), [0.0] + [-math.inf] * (len(MODELS) - 1)
        self.log_priors = like.new_tensor([even if seen else trusting for seen in measured]).T
        """`models x outputs`."""
        self.groups = {MODEL: [Parameter(STANDARD_NORMAL)] * len(measured)} | {
            name: [replace(each, prior=STANDARD_NORMAL, scale=1.0) for each in groups[name]]
            for name in (_VARIANCE, _ROUGHNESS)
        }

    def under(self, places: Tensor, sampled: Values) -> Values:
        """The values that the `sampled` standard normals stand for, in the models at those `places`."""
        *_, sd, sd_doubt, roughness, doubt = self._table[places.long()].unbind(-1)
        normals = sampled[_ROUGHNESS].unflatten(-1, self._scales.shape)
        return sampled | {
            MODEL: places,
            _VARIANCE: (self._spreads * sd * (sd_doubt * sampled[_VARIANCE]).exp()).square(),
            _ROUGHNESS: (
                self._scales * roughness.unsqueeze(-1) * (doubt.unsqueeze(-1) * normals).exp()
            ).flatten(-2),
        }

    def under_each(self, sampled: Values) -> Values:
        """Along a new first axis. θ_c is left without it, so that the simulator is called once for all."""
        size = (len(MODELS), *sampled[MODEL].shape)
        places = torch.arange(len(MODELS), device=self._table.device).to(self._table)
        noise = {n: v.expand(len(MODELS), *v.shape) for n, v in sampled.items() if n.startswith("noise")}
        return self.under(places.reshape(-1, *[1] * (len(size) - 1)).expand(size), sampled) | noise

    def rescaling(self, values: Values, simulated: SamplePath) -> "Rescaling":
        gain, gain_sd, offset_sd = self._table[values[MODEL].long(), :3].unsqueeze(-2).unbind(-1)
        return Rescaling(simulated, gain - 1, gain_sd, offset_sd * self._spreads.unsqueeze(-1))


@dataclass(frozen=True)
class Rescaling:
    """A `Source`: (ρ - 1) m + c, where m is the simulator's mean."""

    simulated: SamplePath
    change: Tensor
    change_sd: Tensor
    offset_sd: Tensor

    @property
    def nugget(self) -> Tensor:
        return self.change.new_zeros(self.change.shape[-2])

    def mean(self, points: Points) -> Tensor:
        return self.change * self.simulated(points)

    def locate(self, points: Points) -> Located:
        return self.given(points, self.simulated(points))

    def given(self, points: Points, simulated: Tensor) -> Located:
        terms = torch.stack(torch.broadcast_tensors(self.change_sd * simulated, self.offset_sd), -1)
        return Located(points, self.change * simulated, terms.expand(*terms.shape[:-2], points.count, -1))

    def covariance(self, a: Located, b: Located) -> Tensor:
        assert a.terms is not None and b.terms is not None
        return outer(a.terms, b.terms)

    def variance(self, a: Located) -> Tensor:
        assert a.terms is not None
        return a.terms.square().sum(-1)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        return _Path(self, normal((draws, self.change.shape[-2], 2), generator))

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert at.terms is not None
        # The only other path that a source is asked to shift is its own mean.
        return _Path(self, times(at.terms.mT, weights) + (path.normals if isinstance(path, _Path) else 0))

    def remembering(self, sites: Tensor) -> "Rescaling":
        return self


@dataclass(frozen=True)
class _Path:
    source: Rescaling
    normals: Tensor

    def __call__(self, points: Points) -> Tensor:
        source, (gain, offset) = self.source, self.normals.split(1, -1)
        return (source.change + source.change_sd * gain) * source.simulated(
            points
        ) + source.offset_sd * offset
