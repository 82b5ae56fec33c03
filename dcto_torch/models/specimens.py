"""Predictions for one group, which is a measured one down to some level and a new one from there on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.gp.points import Points
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.conditional import LEAST_VARIANCE, Conditional
from dcto_torch.models.groups.levels import USUAL_ROUGHNESS, GroupLevel, matern
from dcto_torch.models.groups.likelihood import Grouping, SharedLikelihood
from dcto_torch.models.groups.population import GroupPrior, Own
from dcto_torch.models.terms.response import Response
from dcto_torch.problem.variables import sobol

# New groups for each draw of the parameters, and the fewest in all. Their error is then below that of the
# draws.
_NEW_GROUPS, _FEWEST_NEW = 4, 512


@dataclass(frozen=True)
class Specimens:
    """The `conditional` is reality for the typical group: the median constants, and no bias of its own."""

    conditional: Conditional
    population: GroupPrior

    def moments(self, path: Sequence[int], sites: Tensor, of: str) -> tuple[Tensor, Tensor]:
        """Returns means and variances, `repeats x draws x outputs x p`, over some new groups for each draw.

        The `path` holds the group's place among the measured members of each level, as far as it is one.
        """
        population, levels = self.population, self.population.levels
        own = population.own(self.conditional.values, self._offsets(path))
        is_integrated = len(path) == len(levels) and self._grouping.integrates
        mean, variance, located = self._given_sampled(path, sites, own, of)
        if len(path) == len(levels) and of != "simulator" and self._is_interpolated:
            # The group's constants were fitted beside the sampled GPs as interpolated, so near its rows the
            # prediction takes those, and not the GPs as conditioned on their inducing points.
            measured = self._inducing(levels[-1], path[-1])
            gaps = self._learned[0][:, :, path[-1]] - self._given_sampled(path, measured, own, "reality")[0]
            mean = mean + gaps.nan_to_num(0.0) @ self._carrying(measured, sites)
        if is_integrated:
            shift, explained = self._update(levels[-1], path[-1], located, own, of)
            mean, variance = mean + shift, variance - explained
        shape = len(own), count_of(self.conditional.values), *mean.shape[-2:]
        return mean.expand(shape), variance.clamp(min=LEAST_VARIANCE).expand(shape)

    def _offsets(self, path: Sequence[int]) -> Tensor:
        """Returns the offsets of the group's constants, `repeats x draws x 1 x k`."""
        population, values, depth = self.population, self.conditional.values, len(path)
        known = population.offsets(values)[depth - 1][None, :, path[-1], None] if path else 0.0
        if depth == len(population.levels):
            return torch.as_tensor(known)
        draws, k = count_of(values), len(population.columns)
        repeats = max(_NEW_GROUPS, _FEWEST_NEW // draws) if k else 1
        normals = ndtri(sobol(repeats * draws, k, values["calibration"].device))
        return known + population.new_offsets(
            values, normals.reshape(draws, repeats, 1, k).transpose(0, 1), depth
        )

    def _given_sampled(
        self, path: Sequence[int], sites: Tensor, own: Tensor, of: str
    ) -> tuple[Tensor, Tensor, Own]:
        """Returns the moments before the group's rows inform any GP of its own that is integrated out."""
        population, points = self.population, Points.of(sites)
        mean, variance = self.conditional.marginal(points, of)
        # Each site is a batch of its own, since only the variances are wanted.
        located = population.located(self._response, sites[:, None, None, None], own)
        if of != "discrepancy" and population.columns:
            assert located.mean is not None
            mean = mean + located.mean.transpose(0, -1)[0] - self._response.mean(points)
        for level in filter(population.has_process, population.levels):
            variance = variance + self._covariance(level, located, located, of).squeeze(-1)
            if level.depth < len(path) and level in self._grouping.sampled:
                shift, explained = self._update(level, path[level.depth], located, own, of)
                mean, variance = mean + shift, variance - explained
        return mean, variance, located

    def _update(self, level: GroupLevel, member: int, at: Own, own: Tensor, of: str) -> tuple[Tensor, Tensor]:
        """Returns what is known of one member's GP: its mean, and how much less its variance is."""
        inducing = self.population.located(self._response, self._inducing(level, member), own)
        precision, weights = (each[:, :, member] for each in self._learned[1][level.depth])
        cross = self._covariance(level, at, inducing, of)
        return (cross * weights.unsqueeze(-2)).sum(-1), (cross @ precision * cross).sum(-1)

    def _covariance(self, level: GroupLevel, a: Own, b: Own, of: str) -> Tensor:
        """Returns the covariance of one member's GP, `repeats x draws x outputs x p x q`.

        `a` has a batch for each site.
        """
        population, total = self.population, a.sites.new_zeros(len(a.sites), 1, 1, 1, 1, b.sites.shape[-2])
        if of != "simulator":
            total = total + population.bias_covariance(level, self.conditional.values, a, b)
        if of != "discrepancy" and level is population.levels[-1]:
            total = total + population.emulator_covariance(self._response, a, b)
        return total.transpose(0, -2)[0]

    def _carrying(self, inducing: Tensor, sites: Tensor) -> Tensor:
        """Returns weights that carry a smooth function along one group, and fade away from it.

        They are `inducing x sites`.
        """
        usual = inducing.new_tensor([USUAL_ROUGHNESS])
        own, cross = (matern(self.population.spec, usual, inducing, each)[0] for each in (inducing, sites))
        return torch.linalg.solve(add_diagonal(own, own.new_tensor(1e-8)), cross)

    def _inducing(self, level: GroupLevel, member: int) -> Tensor:
        return self._grouping.rows.sites[self._grouping.levels[level.depth].inducing[member]]

    @property
    def _is_interpolated(self) -> bool:
        grouping = self._grouping
        is_exact = grouping.observations.exact or self.population.spec.is_exact
        return not (is_exact and all(grouping.levels[level.depth].exact for level in grouping.sampled))

    @cached_property
    def _learned(self) -> tuple[Tensor, dict[int, list[Tensor]]]:
        """The fit at each innermost group's inducing points, and by depth what is known of the GPs."""
        compiled, values, grouping = self.conditional.compiled, self.conditional.values, self._grouping
        size = chunk_size(
            grouping.levels[-1].interpolation.numel() * len(compiled.spec.outputs), compiled.device
        )
        levels = list(filter(self.population.has_process, self.population.levels))
        fitted, learned = [], []
        for start in range(0, count_of(values), size):
            shared = Conditional(compiled, select(values, slice(start, start + size))).given.likelihood
            assert isinstance(shared, SharedLikelihood)
            given = shared.by_group()
            fitted.append(given.fitted[..., grouping.levels[-1].inducing])
            learned.append([given.learned(level) for level in levels])
        return torch.cat(fitted), {
            level.depth: list(map(torch.cat, zip(*pieces, strict=True)))
            for level, pieces in zip(levels, zip(*learned, strict=True), strict=True)
        }

    @cached_property
    def _response(self) -> Response:
        return self.conditional.compiled.response(self.conditional.values)

    @property
    def _grouping(self) -> Grouping:
        assert self.conditional.compiled.grouping is not None
        return self.conditional.compiled.grouping
