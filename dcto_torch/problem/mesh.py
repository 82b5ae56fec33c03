"""The nodes at which a run gives its values, and interpolation between them.

A mesh is a product of factors: a line of times or of one coordinate, or nodes scattered over several.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import ConvexHull, Delaunay, KDTree
from torch import Tensor

# A point may lie this share of a cell beyond the last nodes, as on a curved edge or beside cell centres. But
# it may lie no further than that share of the whole.
_OF_A_CELL, _OF_THE_WHOLE = 0.501, 0.03
# A point that is this many cells from every node lies in a hole. Random nodes leave gaps nearly as wide.
_HOLE = 1.25
# The sum of the weights' sizes past which they magnify the nodes' errors too much, and lean to a lower order.
_WILD = 3.0


class Stencil(NamedTuple):
    """The `... x k` numbers of the `nodes` that each point is interpolated from, and their weights."""

    nodes: Tensor
    weights: Tensor

    def applied(self, values: Tensor) -> Tensor:
        """Interpolates `outputs x nodes x columns` values, to `outputs x ... x columns`."""
        pairs = zip(self.nodes.unbind(-1), self.weights.unbind(-1), strict=True)
        return reduce(torch.add, (values[:, nodes] * weights.unsqueeze(-1) for nodes, weights in pairs))


@dataclass(frozen=True)
class Line:
    """Sorted `n x 1` nodes, and Lagrange's formula through `order` of them. Past its ends it is level."""

    nodes: Tensor
    order: int = 4

    def stencil(self, points: Tensor) -> Stencil:
        x = points[..., 0].clamp(*self._ends).contiguous()
        plain = self._through(x, 2)
        if min(self.order, len(self.nodes)) <= 2:
            return plain
        nodes, weights = self._through(x, self.order)
        share = (_WILD - 1) / (weights.abs().sum(-1, keepdim=True).clamp(min=_WILD) - 1)
        linear = ((nodes.unsqueeze(-1) == plain.nodes.unsqueeze(-2)) * plain.weights.unsqueeze(-2)).sum(-1)
        return Stencil(nodes, linear.lerp(weights, share))

    def outside(self, points: Tensor, is_strict: bool) -> Tensor:
        slack = 1e-9 * (self._ends[1] - self._ends[0] + self.nodes.abs().max())
        return (points[..., 0] - points[..., 0].clamp(*self._ends)).abs() > slack

    def _through(self, x: Tensor, order: int) -> Stencil:
        line, order = self.nodes[:, 0].contiguous(), min(order, len(self.nodes))
        first = (torch.searchsorted(line, x.detach()) - order // 2).clamp(0, len(line) - order)
        nodes = first.unsqueeze(-1) + (steps := torch.arange(order, device=x.device))
        at, is_own = line[nodes], steps.unsqueeze(-1) == steps
        gaps = (at.unsqueeze(-1) - at.unsqueeze(-2)).masked_fill(is_own, 1.0)
        factors = ((x.unsqueeze(-1) - at).unsqueeze(-2) / gaps).masked_fill(is_own, 1.0)
        return Stencil(nodes, reduce(torch.mul, factors.unbind(-1)))

    @cached_property
    def _ends(self) -> tuple[Tensor, Tensor]:
        line = self.nodes[:, 0]
        if self.order <= 2 or len(line) < 2:
            return line[0], line[-1]
        before, after = (_OF_A_CELL * line.diff()[[0, -1]]).minimum(_OF_THE_WHOLE * (line[-1] - line[0]))
        return line[0] - before, line[-1] + after


@dataclass(frozen=True)
class Scattered:
    """Distinct `n x d` nodes. It is linear in their Delaunay cells, plus the bend of a local quadratic.

    A point in a hole, or well outside, takes the value of the nearest node.
    """

    nodes: Tensor

    def stencil(self, points: Tensor) -> Stencil:
        unit, size = self._scaled(points.reshape(-1, points.shape[-1])), points.shape[-1]
        host = unit.detach().nan_to_num(0.0).cpu().numpy()
        near, is_far = self._nearest(host)
        cells = self._cells.find_simplex(host)
        # A point just outside carries on from a cell beside its nearest node.
        inner = (3 * self._unit[near[cells < 0, 0]] + self._unit[near[cells < 0]].mean(1)) / 4
        cells[cells < 0] = self._cells.find_simplex(inner, tol=1e-6)
        nodes = torch.as_tensor(np.hstack([self._cells.simplices[cells], near]), device=points.device).long()
        at = self._scaled(self.nodes[nodes]) - unit.unsqueeze(1)
        terms = _quadratic(at / at.detach()[:, size + 1 :].abs().amax(1, keepdim=True).clamp(min=1e-9))
        corners, others = terms.split([size + 1, near.shape[1]], 1)
        here = torch.zeros_like(terms[:, 0]).index_fill(-1, nodes.new_zeros(1), 1.0)
        linear = torch.linalg.solve_ex(corners[..., : size + 1].mT, here[:, : size + 1]).result
        gram = others.mT @ others + torch.diag_embed(1e-6 * (1 - here))
        missed = here - (linear.nan_to_num(0.0, 0.0, 0.0).unsqueeze(-1) * corners).sum(1)
        bend = (others @ torch.linalg.solve_ex(gram, missed.unsqueeze(-1)).result).squeeze(-1)
        bend = bend.nan_to_num(0.0, 0.0, 0.0)
        bend = bend * _WILD / bend.abs().sum(-1, keepdim=True).clamp(min=_WILD)
        is_sound = (linear.abs().sum(-1) < 2 * _WILD) & ~torch.as_tensor(is_far, device=points.device)
        nearest = torch.arange(nodes.shape[1], device=points.device) == size + 1
        weights = torch.cat([linear, bend], -1).where(is_sound.unsqueeze(-1), nearest.to(points))
        return Stencil(*(each.reshape(*points.shape[:-1], -1) for each in (nodes, weights)))

    def outside(self, points: Tensor, is_strict: bool) -> Tensor:
        """Marks points far from every node, and if it `is_strict` also those beyond the nodes' hull."""
        host = self._scaled(points.reshape(-1, points.shape[-1])).detach().cpu().numpy()
        near, is_out = self._nearest(host)
        if is_strict:
            slack = np.minimum(_OF_A_CELL * self._sizes[near].max(1), _OF_THE_WHOLE)
            for row in np.flatnonzero(~is_out & (self._cells.find_simplex(host) < 0)):
                is_out[row] = (self._hull.equations @ np.r_[host[row], 1]).max() > slack[row]
        return torch.as_tensor(is_out, device=points.device).reshape(points.shape[:-1])

    @property
    def outline(self) -> Tensor:
        """The corners of the nodes' convex hull."""
        return self.nodes[self._hull.vertices.tolist()]

    def _nearest(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns twice the nodes that a quadratic needs, and whether even the nearest is far."""
        count = min((unit.shape[1] + 1) * (unit.shape[1] + 2), len(self.nodes))
        distances, near = self._tree.query(unit, count)
        return near, distances[:, 0] > _HOLE * self._sizes[near].max(1)

    def _scaled(self, points: Tensor) -> Tensor:
        return (points - self._box[0]) / (self._box[1] - self._box[0])

    @cached_property
    def _box(self) -> tuple[Tensor, Tensor]:
        return self.nodes.amin(0), self.nodes.amax(0)

    @cached_property
    def _unit(self) -> np.ndarray:
        return self._scaled(self.nodes).cpu().numpy()

    @cached_property
    def _cells(self) -> Delaunay:
        return Delaunay(self._unit)

    @cached_property
    def _hull(self) -> ConvexHull:
        return ConvexHull(self._unit)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._unit)

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The longest edge of the smallest cell at each node. The larger ones may span a hole."""
        cells = self._cells.simplices
        pairs = zip(*np.triu_indices(cells.shape[1], 1), strict=True)
        lengths = (
            np.linalg.norm(self._unit[cells[:, a]] - self._unit[cells[:, b]], axis=1) for a, b in pairs
        )
        sizes = np.full(len(self.nodes), np.inf)
        np.minimum.at(sizes, cells, reduce(np.maximum, lengths)[:, None])
        return np.nan_to_num(sizes, posinf=0.0)


def _quadratic(x: Tensor) -> Tensor:
    """Returns one, each coordinate, and each product of two."""
    first, second = torch.triu_indices(x.shape[-1] + 1, x.shape[-1] + 1, device=x.device)
    linear = torch.nn.functional.pad(x, (1, 0), value=1.0)
    return linear[..., first] * linear[..., second]


@dataclass(frozen=True)
class Mesh:
    """Every combination of the nodes of its `factors`. The last one's change fastest."""

    factors: tuple[Line | Scattered, ...] = ()

    @classmethod
    def of_times(cls, times: Tensor) -> "Mesh":
        """A series may have corners and steps, so it is linear between its times."""
        return cls((Line(times.unsqueeze(-1), 2),))

    @classmethod
    def of_factors(cls, nodes: Sequence[Tensor], is_timed: bool) -> "Mesh":
        """Takes each factor's nodes, of which the first are times if it `is_timed`."""
        space = tuple(Line(each) if each.shape[-1] == 1 else Scattered(each) for each in nodes[is_timed:])
        return cls((cls.of_times(nodes[0][:, 0]).factors if is_timed else ()) + space)

    @classmethod
    def of(cls, nodes: Tensor) -> "Mesh":
        """Takes distinct `n x d` nodes, sorted by their first coordinate and then by the next.

        They are a grid if they hold every combination of their coordinates.
        """
        lines = [each.unique().unsqueeze(-1) for each in nodes.T]
        is_grid = math.prod(map(len, lines)) == len(nodes)
        return cls(tuple(map(Line, lines)) if is_grid else (Scattered(nodes),))

    def __len__(self) -> int:
        return math.prod(len(each.nodes) for each in self.factors)

    def nodes(self, numbers: Tensor) -> Tensor:
        """Returns the coordinates of those nodes."""
        places = torch.unravel_index(numbers, [len(each.nodes) for each in self.factors])
        return torch.cat([each.nodes[own] for each, own in zip(self.factors, places, strict=True)], -1)

    def mapped(self, change: Callable[[Tensor, slice], Tensor]) -> "Mesh":
        """Returns the mesh after a rising `change` of each coordinate. It is told which ones it is given."""
        return Mesh(tuple(replace(each, nodes=change(each.nodes, span)) for span, each in self._spans()))

    def stencil(self, points: Tensor) -> Stencil:
        first, *others = (each.stencil(points[..., span]) for span, each in self._spans())
        for factor, (nodes, weights) in zip(self.factors[1:], others, strict=True):
            first = Stencil(
                (first.nodes.unsqueeze(-1) * len(factor.nodes) + nodes.unsqueeze(-2)).flatten(-2),
                (first.weights.unsqueeze(-1) * weights.unsqueeze(-2)).flatten(-2),
            )
        return first

    def outside(self, points: Tensor, is_strict: bool = True) -> Tensor:
        return reduce(
            torch.logical_or, (each.outside(points[..., s], is_strict) for s, each in self._spans())
        )

    def moved_inside(self, points: Tensor) -> Tensor:
        """Moves each point that lies outside to the node that it would take most of its value from."""
        if not (is_out := self.outside(points.detach())).any():
            return points
        nodes, weights = self.stencil(points.detach()[is_out])
        return points.index_put(
            (is_out,), self.nodes(nodes.gather(-1, weights.argmax(-1, keepdim=True))[:, 0])
        )

    def _spans(self) -> Iterator[tuple[slice, Line | Scattered]]:
        start = 0
        for each in self.factors:
            yield slice(start, start + each.nodes.shape[-1]), each
            start += each.nodes.shape[-1]
