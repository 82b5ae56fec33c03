"""The measurements by group, laid out so that a sum over each group's rows costs in proportion to them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.models.emulator.time_basis import TimeBasis
from dcto_torch.models.observations.gathering import interpolated
from dcto_torch.models.observations.reduction import Observations

# A group's own bias is a slow bend along its curve, which the second number of points carry. If no group has
# more settings than the first, each is carried exactly.
_MOST_EXACT, _INDUCING = 12, 8
_LONGEST_TILE = 16


@dataclass(frozen=True)
class GroupRows:
    """Row i lies at `sites[i]` and belongs to `group_of_row[i]`.

    A group's own GP is carried by the rows in `inducing`, `groups x m`, and `interpolation`, `rows x m`,
    takes it from those to each row. That is `exact` if no group has more than m settings. Each of the `tiles`
    lists rows of one group, its `owner`, and is `filled` as far as it has any. `before` is that of any
    `Neighbours`.
    """

    sites: Tensor
    group_of_row: Tensor
    inducing: Tensor
    interpolation: Tensor
    exact: bool
    tiles: Tensor
    filled: Tensor
    owners: Tensor
    before: Tensor | None

    @classmethod
    def of(
        cls, seen: Observations, group_of_row: Tensor, time: int | None, basis: TimeBasis | None
    ) -> "GroupRows":
        members = group_of_row.argsort(stable=True).split(group_of_row.bincount().tolist())
        exact = max(len(seen.site_of_row[rows].unique()) for rows in members) <= _MOST_EXACT
        own = [_carried(seen, rows, time, basis, _MOST_EXACT if exact else _INDUCING) for rows in members]
        size, length = max(len(inducing) for inducing, _ in own), min(max(map(len, members)), _LONGEST_TILE)
        interpolation = seen.values.new_zeros(len(group_of_row), size)
        for rows, (inducing, weights) in zip(members, own, strict=True):
            interpolation[rows, : len(inducing)] = weights
        tiles = torch.cat([_padded(rows, length * math.ceil(len(rows) / length), -1) for rows in members])
        tiles = tiles.reshape(-1, length)
        return cls(
            seen.sites[seen.site_of_row],
            group_of_row,
            torch.stack([_padded(inducing, size, int(inducing[0])) for inducing, _ in own]),
            interpolation,
            exact,
            tiles.clamp(min=0),
            (tiles >= 0).to(interpolation).unsqueeze(-1),
            group_of_row[tiles[:, 0]],
            None if seen.neighbours is None else seen.neighbours.before,
        )

    @property
    def count(self) -> int:
        return len(self.inducing)

    def totals(self, rows: Tensor) -> Tensor:
        """`... x rows` summed to `... x groups`."""
        return rows.new_zeros(*rows.shape[:-1], self.count).index_add(-1, self.group_of_row, rows)

    def products(self, a: Tensor, b: Tensor) -> Tensor:
        """aᵀ b over each group's rows, from two of `... x rows x columns` to `... x groups x c x d`."""
        return self._pooled(self._tiled(a) * self.filled, b)

    def at_inducing(self, columns: Tensor) -> Tensor:
        """The same, with the interpolation Q as `a`."""
        return self._pooled(self._tiled_interpolation, columns)

    def gram(self, diagonal: Tensor, beside: Tensor | None) -> Tensor:
        """Qᵀ T Q, for T with that `diagonal`, and those entries `beside` it at the rows `before`."""
        upper = self._pooled(self._squares, diagonal.unsqueeze(-1))
        if beside is not None:
            upper = upper + self._pooled(self._crosses, beside.unsqueeze(-1))
        return upper.squeeze(-1).index_select(-1, self._unpacking).unflatten(-1, self.inducing.shape[-1:] * 2)

    def _tiled(self, columns: Tensor) -> Tensor:
        return columns.index_select(-2, self.tiles.flatten()).unflatten(-2, self.tiles.shape)

    def _pooled(self, tiled: Tensor, columns: Tensor) -> Tensor:
        each = torch.einsum("...tld,...tlc->...tdc", self._tiled(columns), tiled)
        return (
            each.new_zeros(*each.shape[:-3], self.count, *each.shape[-2:]).index_add(-3, self.owners, each).mT
        )

    @cached_property
    def _tiled_interpolation(self) -> Tensor:
        return self._tiled(self.interpolation) * self.filled

    @cached_property
    def _upper(self) -> Tensor:
        """A symmetric matrix is summed as its upper triangle, which halves what is read."""
        return torch.triu_indices(*self.inducing.shape[-1:] * 2, device=self.inducing.device)

    @cached_property
    def _unpacking(self) -> Tensor:
        places, (i, j) = self.inducing.new_zeros(self.inducing.shape[-1:] * 2), self._upper
        places[i, j] = places[j, i] = torch.arange(len(i), device=i.device)
        return places.flatten()

    @cached_property
    def _squares(self) -> Tensor:
        return self._tiled_interpolation[..., self._upper[0]] * self._tiled_interpolation[..., self._upper[1]]

    @cached_property
    def _crosses(self) -> Tensor:
        (i, j), own, earlier = (
            self._upper,
            self._tiled_interpolation,
            self._tiled(self.interpolation[self.before]),
        )
        return own[..., i] * earlier[..., j] + own[..., j] * earlier[..., i]


def _carried(
    seen: Observations, rows: Tensor, time: int | None, basis: TimeBasis | None, most: int
) -> tuple[Tensor, Tensor]:
    """One group's inducing points as rows, and the weights of its rows on them."""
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
