"""How much of the doubt is the emulator's: the variances with its error, and without it.

About each draw the simulator is taken as linear in θ_c, and the sizes of the bias and the noise as known. The
variances are then in closed form, with none of the noise that a difference of two samples would have.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, spread_between
from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional

DRAWS, _SITES = 24, 64
# In spreads of an output. An error far below this is of no account, whatever its share.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class EmulatorShares:
    """The variances of the `parameters`, `2 x k`, and of the `predictions`, `2 x outputs x sites`.

    The first of each is as it stands, and the second with an exact emulator.
    """

    parameters: Tensor
    predictions: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, compiled: CompiledModel, values: Values, sites: Tensor | None = None) -> "EmulatorShares":
        """The `sites` are physical. By default they span the ranges."""
        spec = compiled.spec
        sites = spec.scaling_of(spec.sites).scale(spanning_sites(compiled) if sites is None else sites)
        size = chunk_size(count_of(values) * compiled.footprint(1) // 20, compiled.device)
        both = [
            _Linearised(each, values)
            for each in (compiled, compiled.with_simulator(compiled.reality.simulator.exact()))
        ]
        return cls(
            torch.stack([each.covariance.diagonal(dim1=-2, dim2=-1).mean(0) for each in both]),
            torch.stack([torch.cat([each.variances(s) for s in sites.split(size)], -1) for each in both]),
            sites.new_tensor(list(map(compiled.spec.scaled_spread, compiled.spec.outputs))),
        )

    @property
    def of_parameters(self) -> Tensor:
        return _share(*self.parameters)

    @property
    def of_predictions(self) -> Tensor:
        return _share(*self.predictions)

    @property
    def of_outputs(self) -> Tensor:
        """Over all the sites."""
        return _share(*self.predictions.mean(-1))

    @property
    def that_matter(self) -> Tensor:
        """The same, but small wherever the emulator's error is."""
        return _share(*(self.predictions.mean(-1) + (_NEGLIGIBLE * self.spreads).square()))


def spanning_sites(compiled: CompiledModel) -> Tensor:
    spec = compiled.spec
    return spec.sample(spec.sites)[: _SITES if spec.sites else 1].to(compiled.device)


class _Linearised:
    def __init__(self, compiled: CompiledModel, values: Values) -> None:
        spec, self.conditional = compiled.spec, Conditional(compiled, values)
        self.response, self.measured = compiled.response(values), None
        prior = spec.scaling_of(spec.calibration).scale(spec.sample(spec.calibration)).to(compiled.device)
        self.covariance = spread_between(prior).unsqueeze(0)
        if compiled.observations is not None and spec.calibration:
            self.measured = self._slopes(Points.of(compiled.observations.inducing))
            gain = self.covariance @ self.conditional.given.information(self.measured)
            self.covariance = torch.linalg.solve(identity_like(gain) + gain, self.covariance.expand_as(gain))

    def variances(self, sites: Tensor) -> Tensor:
        points = Points.of(sites)
        variances = self.conditional.marginal(points)[1]
        if not self.covariance.shape[-1]:
            return variances.mean(0)
        slopes = self._slopes(points)
        slopes = slopes if self.measured is None else slopes - self.conditional.answer(points, self.measured)
        return (variances + (self.covariance.unsqueeze(-3) @ slopes * slopes).sum(-2)).mean(0)

    def _slopes(self, points: Points) -> Tensor:
        slopes = self.response.slopes(points)
        return slopes.expand(*slopes.shape[:-1], points.count)


def _share(whole: Tensor, rest: Tensor) -> Tensor:
    return (1 - rest / whole).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
