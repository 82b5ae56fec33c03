"""The emulator's share of the uncertainty: the variances with its error, and without it.

About each draw the model is `linearised`. The variances are then in closed form, with none of the noise that
a difference of two samples would have.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.linearised import STEP, each_stepped, local_covariance, prior_constants, slopes_at
from dcto_torch.models.multilevel.linearisation import Deviations, deviations

# A share is a ratio of two averages over the same draws and sites, so a few of each settle it.
DRAWS, _SITES = 24, 64
# In spreads of an output. An error far below this is of no account, whatever its share.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class EmulatorShares:
    """The variances of the `parameters`, `2 x kinds x k`, and of the `predictions`, `2 x outputs x sites`.

    The first of each is as it stands, and the second with an exact emulator. The kinds of a `PerGroup`
    parameter are its median and a single group's value.
    """

    parameters: Tensor
    predictions: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, compiled: CompiledModel, values: Values, sites: Tensor | None = None) -> "EmulatorShares":
        """Works them out at drawn `values`. The `sites` are physical, and by default span the ranges."""
        spec = compiled.spec
        sites = spec.scaling_of(spec.sites).scale(spanning_sites(compiled) if sites is None else sites)
        size = chunk_size(count_of(values) * compiled.footprint(1) // 20, compiled.device)
        kind = _Linearised if compiled.grouping is None else _LinearisedGroups
        both = [
            kind(each, values)
            for each in (compiled, compiled.with_simulator(compiled.reality.simulator.exact()))
        ]
        return cls(
            torch.stack([each.of_constants() for each in both]),
            torch.stack([torch.cat([each.variances(s) for s in sites.split(size)], -1) for each in both]),
            sites.new_tensor(list(map(compiled.spec.scaled_spread, compiled.spec.outputs))),
        )

    @property
    def of_parameters(self) -> Tensor:
        return _share(*self.parameters).amax(0)

    @property
    def of_predictions(self) -> Tensor:
        return _share(*self.predictions)

    @property
    def of_outputs(self) -> Tensor:
        """The shares of the variances averaged over the sites."""
        return _share(*self.predictions.mean(-1))

    @property
    def that_matter(self) -> Tensor:
        """The same, but small wherever the emulator's error is."""
        return _share(*(self.predictions.mean(-1) + (_NEGLIGIBLE * self.spreads).square()))


def spanning_sites(compiled: CompiledModel) -> Tensor:
    spec = compiled.spec
    return spec.sample(spec.sites)[: _SITES if spec.sites else 1].to(compiled.device)


class _Linearised:
    """The model as linear in z: the constants, and then the weights of each `Varying` parameter."""

    def __init__(self, compiled: CompiledModel, values: Values) -> None:
        self._compiled, self._conditional = compiled, Conditional(compiled, values)
        self._values, self._moved = values, each_stepped(compiled, values)

    def of_constants(self) -> Tensor:
        """Returns each one's variance. That of a `Varying` one is averaged over the measured settings."""
        sites = self._compiled.reality.simulator.inducing
        moved, here = (
            self._compiled.response(each).calibration_at(sites) for each in (self._moved, self._values)
        )
        return self._through((moved - here).permute(1, 3, 0, 2) / STEP).mean((0, -1))[None]

    def variances(self, sites: Tensor) -> Tensor:
        """Returns reality's variance, `outputs x sites`."""
        points = Points.of(sites)
        return (self._conditional.marginal(points)[1] + self._further_variances(points)).mean(0)

    def _further_variances(self, points: Points) -> Tensor | float:
        """Returns what is added to the variance given a draw, as the parameters move about it."""
        if not self._covariance.shape[-1]:
            return 0.0
        slopes = self._slopes(points)
        if self._measured is not None:
            slopes = slopes - self._conditional.answer(points, self._measured)
        return self._through(slopes)

    @cached_property
    def _measured(self) -> Tensor | None:
        """The slopes at the inducing points."""
        seen = self._compiled.observations
        return (
            self._slopes(Points.of(seen.inducing))
            if seen is not None and self._compiled.spec.calibration
            else None
        )

    @cached_property
    def _covariance(self) -> Tensor:
        """The posterior covariance of z about each draw."""
        return local_covariance(self._compiled, self._values)

    def _through(self, slopes: Tensor) -> Tensor:
        """Takes z's covariance through `draws x n x z x p` slopes, to variances."""
        return (self._covariance.unsqueeze(-3) @ slopes * slopes).sum(-2)

    def _slopes(self, points: Points) -> Tensor:
        """Returns those of reality's prior mean, `draws x outputs x z x p`."""
        return slopes_at(self._compiled, self._values, self._moved, points)


class _LinearisedGroups(_Linearised):
    """The same with groups. Their constants and the shared GPs are parameters too, and move with z."""

    def of_constants(self) -> Tensor:
        medians, population = super().of_constants()[0], self._compiled.population
        assert population is not None
        columns, own = medians.new_tensor(population.columns).long(), self._deviations.own
        return torch.stack([medians, medians.index_copy(0, columns, own.square().mean((0, 1, 2)))])

    def _further_variances(self, points: Points) -> Tensor:
        constants, shared, _ = self._deviations
        moves = self._conditional.answer(points, shared.movedim(0, -2))
        if constants.shape[-1]:
            moves = moves + constants.transpose(0, 1).unsqueeze(1) @ self._slopes(points)
        return moves.square().mean(-2)

    @cached_property
    def _covariance(self) -> Tensor:
        constants = self._deviations.constants.movedim(0, -1)
        return constants @ constants.mT / constants.shape[-1]

    @cached_property
    def _deviations(self) -> Deviations:
        return deviations(self._compiled, self._values, prior_constants(self._compiled))


def _share(whole: Tensor, rest: Tensor) -> Tensor:
    return (1 - rest / whole).nan_to_num(0.0, 0.0, 0.0).clamp(0, 1)
