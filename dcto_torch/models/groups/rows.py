"""The measurements by group, laid out so that a sum over each group's rows costs in proportion to them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.inference.groups.hierarchy import pooled
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.groups.levels import GroupLevel
from dcto_torch.models.observations.gathering import interpolated, members_of_rows
from dcto_torch.models.observations.noise import Autoregressive, Correlated, Independent
from dcto_torch.models.observations.reduction import Observations

# An innermost group's bias is a slow bend along its curve, which the second number of points carry. If no
# group has more settings than the first, each is carried exactly. Every step costs their cube for each group.
_MOST_EXACT, _INDUCING = 12, 8
# An outer group spans several curves, and there are fewer such groups.
_OUTER_INDUCING = 16
# Longer tiles make larger products, but pad the short groups more.
_LONGEST_TILE = 16


@dataclass(frozen=True)
class LevelRows:
    """The rows by the members of one level. Row i belongs to `member_of_row[i]`.

    A member's GP is carried by the rows in `inducing`, `members x m`, and `interpolation`, `rows x m`, takes
    it from those to each row. That is `exact` if no member has more than m settings.
    """

    member_of_row: Tensor
    inducing: Tensor
    interpolation: Tensor
    exact: bool

    @classmethod
    def of(cls, level: GroupLevel, seen: Observations, basis: Basis | None) -> "LevelRows":
        spec = level.spec
        member_of_row = members_of_rows(spec, seen.values.device)[level.depth]
        members = _rows_by_member(member_of_row)
        time = None if spec.series is None else spec.column_of(spec.series)
        most_exact, most = (_MOST_EXACT, _INDUCING) if level.name == spec.group else (_OUTER_INDUCING,) * 2
        exact = max(len(seen.site_of_row[rows].unique()) for rows in members) <= most_exact
        own = [_carried(seen, rows, time, basis, most_exact if exact else most) for rows in members]
        size = max(len(inducing) for inducing, _ in own)
        interpolation = seen.values.new_zeros(len(member_of_row), size)
        for rows, (inducing, weights) in zip(members, own, strict=True):
            interpolation[rows, : len(inducing)] = weights
        padded = torch.stack([_padded(inducing, size, int(inducing[0])) for inducing, _ in own])
        return cls(member_of_row, padded, interpolation, exact)

    def interpolated(self, at_inducing: Tensor) -> Tensor:
        """Interpolates from `... x members x m` to `... x rows`."""
        return (at_inducing.index_select(-2, self.member_of_row) * self.interpolation).sum(-1)


@dataclass(frozen=True)
class GroupRows:
    """Sums over the rows of each group of the innermost `level`. Row i lies at `sites[i]`.

    Each of the `tiles` lists rows of one group, its `owner`, and is `filled` as far as it has any. `before`
    is that of any `Neighbours`.
    """

    level: LevelRows
    sites: Tensor
    tiles: Tensor
    filled: Tensor
    owners: Tensor
    before: Tensor | None

    @classmethod
    def of(cls, level: LevelRows, seen: Observations) -> "GroupRows":
        members = _rows_by_member(level.member_of_row)
        length = min(max(map(len, members)), _LONGEST_TILE)
        tiles = torch.cat([_padded(rows, length * math.ceil(len(rows) / length), -1) for rows in members])
        tiles = tiles.reshape(-1, length)
        return cls(
            level,
            seen.sites[seen.site_of_row],
            tiles.clamp(min=0),
            (tiles >= 0).to(seen.values).unsqueeze(-1),
            level.member_of_row[tiles[:, 0]],
            None if seen.neighbours is None else seen.neighbours.before,
        )

    @property
    def count(self) -> int:
        return len(self.level.inducing)

    def totals(self, rows: Tensor) -> Tensor:
        """Sums `... x rows` to `... x groups`."""
        return rows.new_zeros(*rows.shape[:-1], self.count).index_add(-1, self.level.member_of_row, rows)

    def products(self, a: Tensor, b: Tensor) -> Tensor:
        """Returns aᵀ b over each group's rows, `... x groups x c x d`. Each is `... x rows x columns`."""
        return self._pooled(self._tiled(a) * self.filled, b)

    def at_inducing(self, columns: Tensor) -> Tensor:
        """Returns `products` with the interpolation Q as `a`."""
        return self._pooled(self._tiled_interpolation, columns)

    def gram(self, errors: Independent | Autoregressive | Correlated) -> Tensor:
        """Returns Qᵀ Σ⁻¹ Q for each group.

        Where Σ⁻¹ is banded, the products of Q's rows are made beforehand.
        """
        if isinstance(errors, Correlated):
            return self.at_inducing(errors.precision @ self.level.interpolation)
        upper = self._pooled(self._squares, errors.diagonal.unsqueeze(-1))
        if isinstance(errors, Autoregressive):
            upper = upper + self._pooled(self._crosses, errors.beside.unsqueeze(-1))
        return upper.squeeze(-1).index_select(-1, self._unpacking).unflatten(-1, self._shape)

    def _tiled(self, columns: Tensor) -> Tensor:
        return columns.index_select(-2, self.tiles.flatten()).unflatten(-2, self.tiles.shape)

    def _pooled(self, tiled: Tensor, columns: Tensor) -> Tensor:
        each = torch.einsum("...tld,...tlc->...tdc", self._tiled(columns), tiled)
        return pooled(each, self.owners, self.count).mT

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.level.inducing.shape[-1:] * 2

    @cached_property
    def _tiled_interpolation(self) -> Tensor:
        return self._tiled(self.level.interpolation) * self.filled

    @cached_property
    def _upper(self) -> Tensor:
        """A symmetric matrix is summed as its upper triangle, which halves what is read."""
        return torch.triu_indices(*self._shape, device=self.tiles.device)

    @cached_property
    def _unpacking(self) -> Tensor:
        places, (i, j) = self.tiles.new_zeros(self._shape), self._upper
        places[i, j] = places[j, i] = torch.arange(len(i), device=i.device)
        return places.flatten()

    @cached_property
    def _squares(self) -> Tensor:
        return self._tiled_interpolation[..., self._upper[0]] * self._tiled_interpolation[..., self._upper[1]]

    @cached_property
    def _crosses(self) -> Tensor:
        (i, j), own = self._upper, self._tiled_interpolation
        earlier = self._tiled(self.level.interpolation[self.before])
        return own[..., i] * earlier[..., j] + own[..., j] * earlier[..., i]


def _rows_by_member(member_of_row: Tensor) -> tuple[Tensor, ...]:
    return member_of_row.argsort(stable=True).split(member_of_row.bincount().tolist())


def _carried(
    seen: Observations, rows: Tensor, time: int | None, basis: Basis | None, most: int
) -> tuple[Tensor, Tensor]:
    """Returns one group's inducing points as rows, and the weights of its rows on them."""
    places, place_of_row = seen.site_of_row[rows].unique(return_inverse=True)
    row_of_place = torch.empty_like(places).scatter_reduce(0, place_of_row, rows, "amin", include_self=False)
    if len(places) <= most:
        return row_of_place, torch.nn.functional.one_hot(place_of_row).to(seen.values)
    sites = seen.sites[places]
    extents = (sites.amax(0) - sites.amin(0)).clamp(min=1e-3)
    chosen, weights = interpolated(sites, time, basis, most, extents)
    return row_of_place[chosen], weights[place_of_row]


def _padded(rows: Tensor, size: int, filler: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, size - len(rows)), value=filler)
