"""`discrepancy="robust"`: an average of three models y = ρ η + c + δ, for each output on its own.

One trusts the simulator, one takes it as a rough guide, and one does without it. ρ and c are integrated out.
The three share their coordinates, so one sampler serves them all, and each draw then picks a model by its
likelihood there. That weighs them by their evidence, with no estimate of it.
"""

import math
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
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.parameters import STANDARD_NORMAL
from dcto_torch.models.terms.bias import Bias
from dcto_torch.models.terms.protocol import Part
from dcto_torch.models.terms.response import Response
from dcto_torch.problem.biases import BiasForm
from dcto_torch.problem.specification import Specification

MODEL, _VARIANCE, _ROUGHNESS = "bias_model", "discrepancy_variance", "discrepancy_roughness"
"""Each is sampled as standard normals. In a draw's values, `MODEL` holds a place in `MODELS`."""

# The factor on the simulator below which it explains next to nothing.
_NO_USE = 0.2


class BiasModel(NamedTuple):
    """ρ's mean and sd, c's sd, and the median and log sd of δ's sd and of each β. Sizes are in spreads."""

    gain: float
    gain_sd: float
    offset_sd: float
    sd: float
    sd_spread: float
    roughness: float
    roughness_spread: float


# From a trial on problems other than those of `benchmarks/campaign_cases.py`.
MODELS = {
    "trusted": BiasModel(1.0, 0.0, 0.0, 0.35, 0.8, 1.0, 1.2),
    "rough": BiasModel(1.0, 0.5, 2.0, 0.7, 0.8, 6.0, 0.9),
    "ignored": BiasModel(0.0, 0.0, 3.0, 1.0, 1.0, 4.0, 1.0),
}


class RobustBias(Bias):
    """A `Term`, in whichever of the `MODELS` the values name.

    An output that was never measured cannot judge the simulator, and so trusts it.
    """

    def __init__(
        self,
        spec: Specification,
        form: BiasForm,
        prefix: str,
        observations: Observations | None,
        device: torch.device,
    ) -> None:
        super().__init__(spec, form, prefix, observations, device)
        outputs, groups, like = spec.outputs, self.parameters, self.mask
        self._table = like.new_tensor(list(MODELS.values()))
        self._spreads = like.new_tensor(list(map(spec.scaled_spread, outputs)))
        self._scales = like.new_tensor([each.scale for each in groups[_ROUGHNESS]]).reshape(len(outputs), -1)
        even, trusting = [-math.log(len(MODELS))] * len(MODELS), [0.0] + [-math.inf] * (len(MODELS) - 1)
        judges = [name in form.outputs and spec.is_measured(name) for name in outputs]
        self.log_priors = like.new_tensor([even if is_judge else trusting for is_judge in judges]).T
        """`models x outputs`."""
        self.parameters = {
            name: [
                replace(each, prior=STANDARD_NORMAL, scale=1.0)
                if each.block in form.outputs
                else Parameter(block=each.block)
                for each in group
            ]
            for name, group in (groups | {MODEL: [Parameter(block=name) for name in outputs]}).items()
        }

    def parts(self, values: Values, response: Response) -> list[Part]:
        gain, gain_sd, offset_sd = self._table[values[MODEL].long(), :3].unsqueeze(-2).unbind(-1)
        rescaling = Rescaling(response.mean, gain - 1, gain_sd, offset_sd * self._spreads.unsqueeze(-1))

        def at_inducing() -> Located:
            return rescaling.given(response.inducing, response.located.mean)

        return [Part("discrepancy", rescaling, at_inducing=at_inducing), *super().parts(values, response)]

    def picked(self, sampled: Values, log_likelihoods: Tensor) -> Values:
        """Returns each draw's values in one model, picked by their `models x draws x outputs` likelihoods."""
        shares = self.weighted(log_likelihoods).softmax(0)
        places = (shares.cumsum(0)[:-1] < torch.special.ndtr(sampled[MODEL])).sum(0)
        return self.under(places.to(shares), sampled)

    def weighted(self, log_likelihoods: Tensor) -> Tensor:
        """Returns the log of prior times likelihood, `models x ... x outputs`."""
        log_priors = self.log_priors.reshape(len(MODELS), *[1] * (log_likelihoods.dim() - 2), -1)
        return log_likelihoods.nan_to_num(-math.inf, -math.inf, -math.inf) + log_priors

    def under(self, places: Tensor, sampled: Values) -> Values:
        """Returns what the `sampled` standard normals stand for, in the models at those `places`."""
        *_, sd, sd_spread, roughness, spread = self._table[places.long()].unbind(-1)
        normals = sampled[_ROUGHNESS].unflatten(-1, self._scales.shape)
        return sampled | {
            MODEL: places,
            _VARIANCE: (self._spreads * sd * (sd_spread * sampled[_VARIANCE]).exp()).square(),
            _ROUGHNESS: (
                self._scales * roughness.unsqueeze(-1) * (spread.unsqueeze(-1) * normals).exp()
            ).flatten(-2),
        }

    def under_each(self, sampled: Values) -> Values:
        """Returns the values under each model, along a new first axis.

        θ_c is left without it, so that the simulator is called once for all.
        """
        size = (len(MODELS), *sampled[MODEL].shape)
        places = torch.arange(len(MODELS), device=self._table.device).to(self._table)
        noise = {n: v.expand(len(MODELS), *v.shape) for n, v in sampled.items() if n.startswith("noise")}
        return self.under(places.reshape(-1, *[1] * (len(size) - 1)).expand(size), sampled) | noise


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

    def chance_of_no_use(self, means: Tensor, variances: Tensor) -> Tensor:
        """Returns the probability that ρ is about zero or below it, from the coefficients' moments."""
        gain, sd = (
            1 + self.change + self.change_sd * means[..., :1],
            self.change_sd * variances[..., :1].clamp(min=0).sqrt(),
        )
        return torch.special.ndtr((_NO_USE - gain) / (sd + 1e-12)).squeeze(-1)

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
