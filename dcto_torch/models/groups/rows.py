"""The measurements by group, laid out so that a sum over each group's rows costs in proportion to them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.models.emulator.time_basis import TimeBasis
from dcto_torch.models.observations.gathering import interpolated
from dcto_torch.models.observations.reduction import Observations

# A group's own bias is a slow bend along its curve, which this many points carry.
MOST_OWN_ANCHORS = 12
_LONGEST_TILE = 16


@dataclass(frozen=True)
class GroupRows:
    """Row i lies at `sites[i]` and belongs to `group_of_row[i]`.

    A group's own GP is carried by the rows in `anchors`, `groups x m`, and `interpolation`, `rows x m`, takes
    it from those to each row. That is `exact` if no group has more than m settings. Each of the `tiles` lists
    rows of one group, its `owner`, and is `filled` as far as it has any.
    """

    sites: Tensor
    group_of_row: Tensor
    anchors: Tensor
    interpolation: Tensor
    exact: bool
    tiles: Tensor
    filled: Tensor
    owners: Tensor

    @classmethod
    def of(
        cls, seen: Observations, group_of_row: Tensor, time: int | None, basis: TimeBasis | None
    ) -> "GroupRows":
        members = group_of_row.argsort(stable=True).split(group_of_row.bincount().tolist())
        own = [_carried(seen, rows, time, basis) for rows in members]
        size, length = max(len(anchors) for anchors, _, _ in own), min(max(map(len, members)), _LONGEST_TILE)
        interpolation = seen.values.new_zeros(len(group_of_row), size)
        for rows, (anchors, weights, _) in zip(members, own, strict=True):
            interpolation[rows, : len(anchors)] = weights
        tiles = torch.cat([_padded(rows, length * math.ceil(len(rows) / length), -1) for rows in members])
        tiles = tiles.reshape(-1, length)
        return cls(
            seen.sites[seen.site_of_row],
            group_of_row,
            torch.stack([_padded(anchors, size, int(anchors[0])) for anchors, _, _ in own]),
            interpolation,
            all(exact for _, _, exact in own),
            tiles.clamp(min=0),
            (tiles >= 0).to(interpolation).unsqueeze(-1),
            group_of_row[tiles[:, 0]],
        )

    @property
    def count(self) -> int:
        return len(self.anchors)

    def totals(self, rows: Tensor) -> Tensor:
        """`... x rows` summed to `... x groups`."""
        return rows.new_zeros(*rows.shape[:-1], self.count).index_add(-1, self.group_of_row, rows)

    def tiled(self, columns: Tensor) -> Tensor:
        """`... x rows x c` as `... x tiles x length x c`."""
        return columns.index_select(-2, self.tiles.flatten()).unflatten(-2, self.tiles.shape)

    def products(self, a: Tensor, b: Tensor) -> Tensor:
        """aᵀ b over each group's rows, `... x groups x c x d`, for two that are `tiled`."""
        each = torch.einsum("...tlc,...tld->...tcd", a * self.filled, b)
        return each.new_zeros(*each.shape[:-3], self.count, *each.shape[-2:]).index_add(-3, self.owners, each)


def _carried(
    seen: Observations, rows: Tensor, time: int | None, basis: TimeBasis | None
) -> tuple[Tensor, Tensor, bool]:
    """One group's anchors as rows, the weights of its rows on them, and whether those are exact."""
    places, place_of_row = seen.site_of_row[rows].unique(return_inverse=True)
    row_of_place = torch.empty_like(places).scatter_reduce(0, place_of_row, rows, "amin", include_self=False)
    if len(places) <= MOST_OWN_ANCHORS:
        return row_of_place, torch.nn.functional.one_hot(place_of_row).to(seen.values), True
    sites = seen.sites[places]
    extents = (sites.amax(0) - sites.amin(0)).clamp(min=1e-3)
    chosen, weights = interpolated(sites, time, basis, MOST_OWN_ANCHORS, extents)
    return row_of_place[chosen], weights[place_of_row], False


def _padded(rows: Tensor, size: int, filler: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, size - len(rows)), value=filler)
