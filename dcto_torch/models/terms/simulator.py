"""The first term of reality: the simulator η, at the calibration parameters θ_c."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known, Source
from dcto_torch.inference.parameters import Parameter, Values, select
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.parameters import STANDARD_NORMAL, Groups
from dcto_torch.models.terms.response import Response, ResponseScales
from dcto_torch.models.terms.sampled_emulator import SampledEmulator
from dcto_torch.models.terms.varying import Field

# From this many runs on, the emulator's covariance, which costs runs² for each point, dwarfs its mean.
_MANY_RUNS = 60
# The draws that a stand-in's covariance is averaged over, and its regression's ridge, in the mean's variance.
_AVERAGED, _RIDGE = 16, 1e-4


@dataclass(frozen=True)
class SimulatorTerm:
    """The `source` is the `model`'s own, unless a `sampled` emulator gives one for each draw.

    `constants` names θ_c, of which the `fields` vary with the sites.
    """

    model: SimulatorModel
    source: Source
    constants: tuple[str, ...]
    fields: Mapping[str, Field]
    scales: ResponseScales
    inducing: Points
    sampled: SampledEmulator | None = None
    guessed_drifts: Callable[[Tensor], Tensor] | None = None

    @property
    def parameters(self) -> Groups:
        """The standard normal weights of each varying parameter."""
        return {
            f"field/{name}": [Parameter(STANDARD_NORMAL, name=label) for label in field.labels]
            for name, field in self.fields.items()
        }

    def response(self, values: Values) -> Response:
        source = self.sampled.source(values) if self.sampled else self.source
        at = partial(self._calibration_at, values)
        return Response(source, at, self.scales, self.inducing, self.guessed_drifts)

    @property
    def has_costly_covariance(self) -> bool:
        return self.model.run_count >= _MANY_RUNS and not isinstance(self.source, Known)

    def frozen(self, values: Values, with_drifts: bool) -> "SimulatorTerm":
        """Returns a quick stand-in: C_η is its average over `values`, and J a regression on the mean."""
        located = (few := self.response(select(values, slice(_AVERAGED)))).located
        source = Known(
            self.source.mean, self.source.nugget, few.simulator.covariance(located, located).mean(0)
        )
        if not with_drifts:
            return replace(self, source=source)
        response = replace(self, source=source).response(values)
        return replace(
            self, source=source, guessed_drifts=_regression(response.located.mean, response.inducing_drifts)
        )

    def exact(self) -> "SimulatorTerm":
        """Returns the term as if the emulator's mean were the simulator."""
        return replace(self, source=Known(self.source.mean, 0 * self.source.nugget), sampled=None)

    def footprint(self, points: int) -> int:
        """Returns roughly how many numbers one draw needs for the moments at that many points."""
        refit = self.sampled.footprint if self.sampled else 0
        return refit + self.model.footprint(points, covariance=not isinstance(self.source, Known))

    def _calibration_at(self, values: Values, sites: Points) -> Tensor:
        """Returns unit-scaled θ_c, `... x (p or 1) x parameters`."""
        constants = values["calibration"].unsqueeze(-2)
        if not self.fields:
            return constants
        rest = iter(constants.split(1, dim=-1))
        columns = [
            self.fields[name](sites, values[f"field/{name}"]) if name in self.fields else next(rest)
            for name in self.constants
        ]
        return Points(tuple(columns)).dense()


def _regression(means: Tensor, drifts: Tensor) -> Callable[[Tensor], Tensor]:
    """Returns J as a linear function of the whole mean, from a few draws of both.

    A curve says much of its own slopes, so one solve then stands for one for each constant.
    """
    centre, usual = means.mean(0), drifts.mean(0)
    features = (means - centre).flatten(1)
    gram = features @ features.T
    ridge = _RIDGE * gram.trace() / features.shape[-1] + 1e-300
    shares = torch.linalg.solve_ex(add_diagonal(gram, ridge), features).result.T.nan_to_num(0.0, 0.0, 0.0)
    return lambda mean: usual + torch.tensordot((mean - centre).flatten(-2) @ shares, drifts - usual, 1)
