"""What sets a group apart from the typical one: the sum of what each of its levels adds.

A group's *offsets* are those of its `PerGroup` parameters from their medians, on the scale on which groups
are normal. Its *own* constants are the same parameters unit-scaled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, outer
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known, Located
from dcto_torch.inference.parameters import Values
from dcto_torch.models.groups.levels import GroupLevel
from dcto_torch.models.parameters import Groups
from dcto_torch.models.terms.response import Response
from dcto_torch.models.terms.simulator import SimulatorTerm
from dcto_torch.problem.scaling import Scaling
from dcto_torch.problem.specification import Specification


class Own(NamedTuple):
    """A group at its `sites`, with the simulator's `mean` there if that is needed.

    An emulator is located there twice, at the group's constants and at the typical ones.
    """

    sites: Tensor
    mean: Tensor | None
    emulated: tuple[Located, Located] | None = None


@dataclass(frozen=True)
class GroupPrior:
    """The prior of the groups, whose `levels` are nested from the outermost in."""

    spec: Specification
    simulator: SimulatorTerm

    @cached_property
    def levels(self) -> list[GroupLevel]:
        return [GroupLevel(self.spec, depth) for depth in range(len(self.spec.levels))]

    @cached_property
    def columns(self) -> list[int]:
        """The places of the `PerGroup` parameters among the calibration's."""
        return [self.spec.calibration.index(name) for name in self.spec.per_group]

    @property
    def is_emulated(self) -> bool:
        """Whether the emulator's error differs from group to group."""
        return bool(self.columns) and not isinstance(self.simulator.source, Known)

    def has_process(self, level: GroupLevel) -> bool:
        """True if each of its members has a GP of its own."""
        return level.has_bias or (self.is_emulated and level is self.levels[-1])

    @property
    def parameters(self) -> Groups:
        return {key: group for level in self.levels for key, group in level.parameters.items()}

    def centres(self, values: Values) -> Tensor:
        """Returns the medians, `... x k`, on the scale on which groups are normal."""
        medians = self._scaling.unscale(values["calibration"].index_select(-1, self.among_constants))
        return torch.where(self._logs, medians.where(self._logs, 1.0).log(), medians)

    def offsets(self, values: Values) -> list[Tensor]:
        """Returns the offsets of the measured members of each level, `... x members x k`."""
        offsets: list[Tensor] = []
        for level in self.levels:
            own = level.effects(values) @ level.spread(values).mT
            parents = self.ancestors[level.depth][-2:-1]
            offsets.append(own + offsets[-1].index_select(-2, parents[0]) if parents else own)
        return offsets

    def new_offsets(self, values: Values, normals: Tensor, depth: int = 0) -> Tensor:
        """Returns what new members add from that `depth` on, for `... x 1 x k` standard normals."""
        spreads = torch.cat([level.spread(values) for level in self.levels[depth:]], -1)
        covariance = spreads @ spreads.mT
        # A constant may have no spread at these levels.
        return normals @ torch.linalg.cholesky(covariance + 1e-300 * identity_like(covariance)).mT

    def physical(self, values: Values, offsets: Tensor) -> Tensor:
        """Returns the `PerGroup` parameters in their units, `... x n x k`."""
        normal = self.centres(values).unsqueeze(-2) + offsets
        return torch.where(self._logs, normal.where(self._logs, 0.0).exp(), normal)

    def own(self, values: Values, offsets: Tensor) -> Tensor:
        """Returns the `PerGroup` parameters, unit-scaled."""
        return self._scaling.scale(self.physical(values, offsets)) if self.columns else offsets

    def points(self, response: Response, sites: Points, own: Tensor) -> Points:
        """Returns the simulator's inputs at the `sites`, for `... x (p or 1) x k` own constants."""
        if not self.columns:
            return response.embed(sites)
        columns = list(response.calibration_at(sites).split(1, -1))
        for place, column in zip(self.columns, own.split(1, -1), strict=True):
            columns[place] = column
        # A function takes its columns one at a time, and a shared one need not be repeated for that.
        blocks = [Points(tuple(columns)).dense()] if self.is_emulated else columns
        return Points.of(*sites.blocks, *blocks)

    def located(self, response: Response, sites: Tensor, own: Tensor) -> Own:
        points = self.points(response, Points.of(sites), own)
        if not self.is_emulated:
            return Own(sites, response.simulator.mean(points))
        emulated = tuple(map(response.simulator.locate, (points, response.embed(Points.of(sites)))))
        return Own(sites, emulated[0].mean, (emulated[0], emulated[1]))

    def bias_covariance(self, level: GroupLevel, values: Values, a: Own, b: Own) -> Tensor:
        """Returns the covariance of the bias of one member of the `level`, `... x outputs x p x q`."""
        if not level.has_bias:
            return a.sites.new_zeros(1, a.sites.shape[-2], b.sites.shape[-2])
        if self.columns:
            sizes = values[level.key("sd")][..., None, None].square()
        else:
            assert a.mean is not None and b.mean is not None
            weights = level.bias_sizes(values).square().unsqueeze(-2)
            sizes = outer(weights * self.bias_terms(a.mean), self.bias_terms(b.mean))
        return sizes * level.bias_correlation(values, a.sites, b.sites)

    def bias_terms(self, mean: Tensor) -> Tensor:
        """Returns what the two terms of a group's bias are in proportion to, along a new last axis."""
        return torch.stack([torch.ones_like(mean), mean - self.simulator.scales.origin], -1)

    def emulator_covariance(self, response: Response, a: Own, b: Own) -> Tensor:
        """Returns the covariance of the emulator's error at a group, less that at the typical one.

        The latter is shared. The rest is taken as the innermost group's own, which keeps those independent.
        """
        if a.emulated is None or b.emulated is None:
            return a.sites.new_zeros(())
        (own, typical), (other, its_typical), covariance = (
            a.emulated,
            b.emulated,
            response.simulator.covariance,
        )
        return (covariance(own, other) - covariance(own, its_typical)) - (
            covariance(typical, other) - covariance(typical, its_typical)
        )

    def report(self, values: Values) -> dict[str, Tensor]:
        """Returns the learned correlations, and the constants of each measured member of each level."""
        shown = {label: r for level in self.levels for label, r in level.correlations(values).items()}
        for level, offsets in zip(self.levels, self.offsets(values), strict=True):
            for name, column in zip(
                self.spec.per_group, self.physical(values, offsets).unbind(-1), strict=True
            ):
                shown |= dict(
                    zip((f"{name}[{each}]" for each in level.members), column.unbind(-1), strict=True)
                )
        return shown

    @cached_property
    def ancestors(self) -> list[list[Tensor]]:
        """The places of each level's members' groups, at every level down to their own."""
        return [
            list(self._like.new_tensor(self.spec.nesting.ancestors(level.depth)).long().T)
            for level in self.levels
        ]

    @cached_property
    def among_constants(self) -> Tensor:
        """The places of the `PerGroup` parameters among the constants that are one number each."""
        names = [name for name in self.spec.calibration if name not in self.simulator.fields]
        return self._like.new_tensor([names.index(name) for name in self.spec.per_group]).long()

    @cached_property
    def _logs(self) -> Tensor:
        return self._like.new_tensor([v.is_positive for v in self.spec.select(self.spec.per_group)]) > 0

    @cached_property
    def _scaling(self) -> Scaling:
        return self.spec.scaling_of(self.spec.per_group)

    @property
    def _like(self) -> Tensor:
        return self.simulator.scales.origin
