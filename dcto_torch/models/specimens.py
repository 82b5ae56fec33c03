"""Predictions for one group: a measured one, or one that is yet to be drawn from the population."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.conditional import LEAST_VARIANCE, Conditional
from dcto_torch.models.groups.likelihood import GroupLikelihood, SharedLikelihood
from dcto_torch.models.groups.population import GroupPrior, Own
from dcto_torch.problem.variables import sobol

# New groups for each draw of the parameters, and the fewest in all.
_NEW_GROUPS, _FEWEST_NEW = 4, 512


@dataclass(frozen=True)
class Specimens:
    """The `conditional` is reality for the typical group: the median constants, and no bias of its own."""

    conditional: Conditional
    prior: GroupPrior

    @property
    def repeats(self) -> int:
        """How many new groups each draw has."""
        return max(_NEW_GROUPS, _FEWEST_NEW // count_of(self.conditional.values)) if self.prior.columns else 1

    def new(self, sites: Tensor, of: str) -> tuple[Tensor, Tensor]:
        """Means and variances, `repeats x draws x outputs x p`."""
        values, k = self.conditional.values, len(self.prior.columns)
        effects = ndtri(sobol(self.repeats * count_of(values), k, sites.device))
        effects = effects.reshape(count_of(values), self.repeats, 1, k).transpose(0, 1)
        mean, variance, _ = self._before(sites, self.prior.constants(values, effects), of)
        shape = self.repeats, *mean.shape[-3:]
        return mean.expand(shape), variance.clamp(min=LEAST_VARIANCE).expand(shape)

    def measured(self, group: int, sites: Tensor, of: str) -> tuple[Tensor, Tensor]:
        """The same, with one repeat."""
        values, grouping = self.conditional.values, self.conditional.compiled.grouping
        assert grouping is not None
        constants = self.prior.constants(values, self.prior.effects(values)[:, group : group + 1])
        mean, variance, own = self._before(sites, constants, of)
        measured = grouping.rows.sites[grouping.rows.inducing[group]]
        if of != "simulator" and not (grouping.observations.exact or self.prior.spec.is_exact):
            # The group's constants were fitted beside the shared GPs as interpolated, so near its rows the
            # prediction takes those, and not the GPs as conditioned on their inducing points.
            gaps = self._fitted[:, :, group] - self._before(measured, constants, "reality")[0]
            mean = mean + gaps.nan_to_num(0.0) @ self.prior.carrying(measured, sites)
        if self.prior.has_process:
            inducing = self.prior.located(values, measured[None], constants)
            precision, weights = (each[:, :, group] for each in self._learned)
            cross = self.prior.covariance(values, own, inducing, of).squeeze(-2).transpose(-3, -2)
            mean = mean + (cross * weights.unsqueeze(-2)).sum(-1)
            variance = variance - (cross @ precision * cross).sum(-1)
        return mean[None], variance.clamp(min=LEAST_VARIANCE)[None]

    def _before(self, sites: Tensor, constants: Tensor, of: str) -> tuple[Tensor, Tensor, Own]:
        """Before a group's own measurements count."""
        values, points = self.conditional.values, Points.of(sites)
        mean, variance = self.conditional.marginal(points, of)
        # Each site is a batch of its own, since only the variances are wanted.
        own = self.prior.located(values, sites.unsqueeze(-2), constants)
        if of != "discrepancy" and self.prior.columns:
            mean = mean + own.mean.squeeze(-1).mT - self.conditional.compiled.response(values).mean(points)
        variance = variance + self.prior.covariance(values, own, own, of)[..., 0, 0].mT
        mean, variance = torch.broadcast_tensors(mean, variance)
        return mean, variance, own

    @cached_property
    def _learned(self) -> tuple[Tensor, ...]:
        return tuple(map(torch.cat, zip(*(each.learned() for each in self._likelihoods()), strict=True)))

    @cached_property
    def _fitted(self) -> Tensor:
        """At each group's inducing points."""
        return torch.cat([each.fitted[..., each.grouping.rows.inducing] for each in self._likelihoods()])

    def _likelihoods(self) -> Iterator[GroupLikelihood]:
        """For some of the draws at a time."""
        compiled, values = self.conditional.compiled, self.conditional.values
        assert compiled.grouping is not None
        size = chunk_size(
            compiled.grouping.rows.interpolation.numel() * len(compiled.spec.outputs), compiled.device
        )
        for start in range(0, count_of(values), size):
            likelihood = Conditional(compiled, select(values, slice(start, start + size))).given.likelihood
            assert isinstance(likelihood, SharedLikelihood)
            yield likelihood.by_group()
