"""The latents of groups, laid out in levels, and their Gauss–Newton equations."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.groups.hierarchy import Latents, pooled, pooled_products, times
from dcto_torch.inference.parameters import Values
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.groups.levels import GroupLevel
from dcto_torch.models.groups.likelihood import SHARED, GroupLikelihood, SharedLikelihood

# For slopes by differences, in spreads between groups and in the unit cube. The sampler differentiates them
# again, which a much shorter step would drown in rounding.
_STEP = 1e-3


class Stratum(NamedTuple):
    """A level of latents: the shared GPs, or else a `level` of groups.

    A unit's latents are its `k` effects and then, for each output, the weights of a GP that `interpolation`,
    `rows x m`, takes to the rows. `keys` names the two among the values. `owners` holds each innermost
    group's unit.
    """

    level: GroupLevel | None
    keys: tuple[str, str]
    k: int
    interpolation: Tensor
    owners: Tensor
    units: int

    @property
    def width(self) -> int:
        """How many of a unit's latents reach one output."""
        return self.k + self.interpolation.shape[-1]


class LatentLayout:
    """The `strata` in which the latents of an experiment, `own`, lie. None is empty."""

    def __init__(self, own: CompiledModel) -> None:
        assert own.grouping is not None
        self.own = own
        self.grouping = grouping = own.grouping
        population, shared = grouping.population, grouping.observations.interpolation
        owners = population.ancestors[-1]
        strata = [
            Stratum(None, ("", SHARED), 0, shared[:, :0] if own.spec.is_exact else shared, 0 * owners[0], 1)
        ]
        for level, rows in zip(population.levels, grouping.levels, strict=True):
            keys, columns = (
                (level.key("effects"), level.key("weights")),
                None if level in grouping.sampled else 0,
            )
            sizes = len(population.columns), rows.interpolation[:, :columns]
            strata.append(Stratum(level, keys, *sizes, owners[level.depth], len(level.members)))
        self.strata = [each for each in strata if each.width]

    def given(self, values: Values, log_prior: Tensor) -> "GroupLatents":
        """Returns the model of the latents, for the other parameters among the `values`."""
        assert self.own.measurements is not None
        shared = self.own.measurements.given(values).likelihood
        assert isinstance(shared, SharedLikelihood)
        return GroupLatents(self, shared, log_prior)

    @cached_property
    def ancestors(self) -> list[tuple[Tensor, ...]]:
        """The unit of each earlier stratum that each unit of a stratum lies in."""
        return [
            tuple(
                each.owners.new_zeros(each.units).scatter(0, each.owners, outer.owners)
                for outer in self.strata[:place]
            )
            for place, each in enumerate(self.strata)
        ]

    @property
    def constant_keys(self) -> list[str]:
        """The groups of parameters that hold constants which all the groups share."""
        spec, fields = self.own.spec, self.own.fields
        has_common = len(spec.calibration) > len(spec.per_group) + len(fields)
        return ["calibration"] * has_common + [f"field/{name}" for name in fields]

    @cached_property
    def design(self) -> Tensor:
        """The map from the values that reach one output of a group to its offsets and inducing rows.

        It is `groups x (k + m) x columns`.
        """
        inducing, k = self.grouping.levels[-1].inducing, len(self.grouping.population.columns)
        columns = []
        for each in self.strata:
            carried = each.interpolation[inducing]
            effects = identity_like(carried.new_empty(k))[:, : each.k].expand(len(inducing), -1, -1)
            # Not by `pad`, which in torch 2.6 refuses a tensor with an empty axis.
            columns.append(torch.cat([effects, effects.new_zeros(*inducing.shape, each.k)], -2))
            columns.append(torch.cat([carried.new_zeros(len(inducing), k, carried.shape[-1]), carried], -2))
        return torch.cat(columns, -1)

    @cached_property
    def selections(self) -> list[Tensor]:
        """The places of the latents that reach each output, by level, as `outputs x width x size` ones."""
        outputs, selections = len(self.own.spec.outputs), []
        for each in self.strata:
            m = each.width - each.k
            ones = identity_like(each.interpolation.new_empty(each.k + outputs * m))
            own = ones[each.k :].unflatten(0, (outputs, m))
            selections.append(torch.cat([ones[: each.k].expand(outputs, -1, -1), own], 1))
        return selections


@dataclass(frozen=True)
class GroupLatents:
    """A `LatentModel`. Normal equations are made for each output and innermost group, and then summed."""

    layout: LatentLayout
    shared: SharedLikelihood
    log_prior: Tensor

    @cached_property
    def constants(self) -> Tensor:
        values, population = self.shared.values, self.layout.grouping.population
        return torch.cat(
            [population.centres(values), *(values[key] for key in self.layout.constant_keys)], -1
        )

    @cached_property
    def roots(self) -> list[Tensor]:
        """An emulator's error is left out of a sampled GP's, since it depends on the latents."""
        roots, pad = [], torch.nn.functional.pad
        for stratum, selection in zip(self.layout.strata, self.layout.selections, strict=True):
            parts, level, rest = [], stratum.level, selection.shape[-1] - stratum.k
            if level is not None and stratum.k:
                spread = level.spread(self.shared.values).unsqueeze(-3)
                parts.append(pad(spread, (0, rest, 0, rest)) if rest else spread)
            if rest:
                root = (
                    self.shared.root.unsqueeze(-3) if level is None else self.shared.bias_roots[level.depth]
                )
                own = selection[:, stratum.k :]
                root = root.expand(len(self.log_prior), len(own), *root.shape[-3:])
                parts.append(pad(_block_diagonal(root.transpose(1, 2)), (stratum.k, 0, stratum.k, 0)))
            roots.append(sum(parts[1:], parts[0]))
        return roots

    def log_likelihoods(self, latents: Latents) -> Tensor:
        by_group, last = self._given(latents).log_densities.sum(-2), self.layout.strata[-1]
        if last.units < by_group.shape[-1]:
            by_group = by_group.new_zeros(*by_group.shape[:-1], last.units).index_add(
                -1, last.owners, by_group
            )
        return by_group.nan_to_num(-math.inf, -math.inf, -math.inf)

    def normal_equations(self, latents: Latents) -> list[Tensor]:
        return self.normal_equations_with_constants(latents)[1:]

    def normal_equations_with_constants(self, latents: Latents) -> list[Tensor]:
        """Returns the same, after those of the `constants` as an outermost level of one unit."""
        given, strata = self._given(latents), self.layout.strata
        own = self._own_slopes(given)
        columns = [own, *(self._slopes_in(key, given) for key in self.layout.constant_keys)]
        for each in strata:
            columns += [own[..., : each.k], each.interpolation.expand(*own.shape[:-1], -1)]
        equations = given.normal_equations(torch.cat(columns, -1))[0][..., 1:, :]
        values = self._values(latents)
        point = torch.cat([self.constants[:, None, None].expand(*values.shape[:-1], -1), values], -1)
        equations, first = _from_zero(equations, point), self.constants.shape[-1]
        ends = accumulate((each.width for each in strata), initial=first)
        by_level = [
            pooled(
                equations[..., start : start + each.width, : 1 + start + each.width], each.owners, each.units
            )
            for each, start in zip(strata, ends, strict=False)
        ]
        return [equations[..., :first, : 1 + first].sum((1, 2)).unsqueeze(1), *self._over_outputs(by_level)]

    def quick_normal_equations(self, latents: Latents) -> list[Tensor]:
        """Returns the normal equations without the constants.

        The sampled GPs reach a group through its own inducing points here, which keeps them out of the rows.
        """
        given, strata, design = self._given(latents), self.layout.strata, self.layout.design
        gram, left = given.normal_equations(self._own_slopes(given))
        if any(each.width > each.k for each in strata):
            local = torch.cat(
                [torch.cat([gram[..., 1:, :], left[..., 1:].mT], -1), torch.cat([left, given.precision], -1)],
                -2,
            )
        else:
            local, design = gram[..., 1:, :], design[:, : gram.shape[-1] - 1]
        pull, gram = _from_zero(local, times(design, self._values(latents))).split([1, len(design[0])], -1)
        by_level = []
        for each, end in zip(strata, accumulate(each.width for each in strata), strict=True):
            # A level's own columns go first, as the innermost has far fewer than the levels above it.
            own = design[..., end - each.width : end]
            pairs = (own, pull), (torch.einsum("cogab,gaw->cogbw", gram, own), design[..., :end])
            by_level.append(torch.cat([pooled_products(a, b, each.owners, each.units) for a, b in pairs], -1))
        return self._over_outputs(by_level)

    def _values(self, latents: Latents) -> Tensor:
        """Returns the values that reach each innermost group, `chains x outputs x groups x columns`."""
        each = zip(self.layout.strata, self.layout.selections, self.roots, latents, strict=True)
        return torch.cat(
            [
                (times(root, latent).unsqueeze(1) @ selection.mT).index_select(2, stratum.owners)
                for stratum, selection, root, latent in each
            ],
            -1,
        )

    def _over_outputs(self, by_level: list[Tensor]) -> list[Tensor]:
        """Sums `chains x outputs x units x width x columns` equations, each output's in its own places."""
        selections = self.layout.selections
        if len(selections[0]) == 1:
            return [each.squeeze(1) for each in by_level]
        summed = []
        for place, equations in enumerate(by_level):
            widths = [each.shape[1] for each in selections[: place + 1]]
            first, *blocks = equations.split([equations.shape[-1] - sum(widths), *widths], -1)
            placed = [block @ each.unsqueeze(1) for block, each in zip(blocks, selections, strict=False)]
            summed.append(torch.einsum("ows,couwa->cusa", selections[place], torch.cat([first, *placed], -1)))
        return summed

    def _own_slopes(self, given: GroupLikelihood) -> Tensor:
        """Returns the simulator's slopes in each of a group's offsets, `chains x outputs x rows x k`."""
        grouping, values = self.layout.grouping, self.shared.values
        if not grouping.population.columns:
            return given.simulated.unsqueeze(-1)[..., :0]
        steps = _STEP * torch.stack([values[each.key("spread")] for each in grouping.population.levels]).sum(
            0
        )
        moves = torch.diag_embed(steps).movedim(-2, 0).unsqueeze(-2)
        changes = grouping.simulated(self.shared.response, values, given.offsets + moves) - given.simulated
        return changes.nan_to_num(0.0, 0.0, 0.0).movedim(0, -1) / steps[:, None, None]

    def _slopes_in(self, key: str, given: GroupLikelihood) -> Tensor:
        """Returns its slopes in each of one set of shared constants, with the groups' own constants held."""
        grouping, values = self.layout.grouping, self.shared.values
        moved = values | {key: values[key] + _STEP * identity_like(values[key]).unsqueeze(1)}
        changes = grouping.simulated(self.shared.simulator.response(moved), values, given.offsets)
        changes = (changes - given.simulated).expand(values[key].shape[-1], *given.simulated.shape)
        return changes.nan_to_num(0.0, 0.0, 0.0).movedim(0, -1) / _STEP

    def _given(self, latents: Latents) -> GroupLikelihood:
        named: Values = {}
        for stratum, latent in zip(self.layout.strata, latents, strict=True):
            parts = latent.split([stratum.k, latent.shape[-1] - stratum.k], -1)
            named |= {
                key: part.flatten(-2) for key, part in zip(stratum.keys, parts, strict=True) if part.numel()
            }
        return self.shared.by_group(named)


def _from_zero(equations: Tensor, point: Tensor) -> Tensor:
    """Takes the first column from the gradient at that `point` to the gradient at zero."""
    pull = equations[..., 0] + times(equations[..., 1:], point)
    return torch.cat([pull.unsqueeze(-1), equations[..., 1:]], -1)


def _block_diagonal(blocks: Tensor) -> Tensor:
    """Lays `... x outputs x m x m` blocks along a diagonal."""
    if blocks.shape[-3] == 1:
        return blocks.squeeze(-3)
    every = blocks.unsqueeze(-2) * identity_like(blocks[..., 0, 0])[:, None, :, None]
    return every.flatten(-4, -3).flatten(-2)
