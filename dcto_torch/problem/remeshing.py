"""Brings fields, each on its own nodes and at its own times, onto one mesh."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcto_torch.problem.mesh import Line, Mesh, Scattered


@dataclass(frozen=True, eq=False)
class Nodes:
    """Distinct `coordinates`, sorted as `Mesh.of` takes them."""

    coordinates: np.ndarray

    @property
    def mesh(self) -> Mesh:
        return Mesh.of(torch.from_numpy(self.coordinates))

    @cached_property
    def is_flat(self) -> bool:
        """True if they are scattered along a line or in a plane, and so do not fill their coordinates."""
        centred = self.coordinates - self.coordinates.mean(0)
        is_scattered = isinstance(self.mesh.factors[0], Scattered)
        scaled = centred / np.abs(centred).max(0).clip(min=1e-300)
        return is_scattered and np.linalg.matrix_rank(scaled, 1e-6 * len(scaled) ** 0.5) < scaled.shape[1]


class Listing(NamedTuple):
    """Rows of coordinates, as their distinct `nodes` and each row's place among those."""

    nodes: Nodes
    places: np.ndarray

    def means(self, values: np.ndarray) -> np.ndarray:
        """Averages a node's rows. A solver that prints element by element gives it several."""
        return np.bincount(self.places, values) / np.bincount(self.places)


class Listings:
    """Sorts rows of coordinates. Equal sets of nodes become one object, however they were listed."""

    def __init__(self) -> None:
        self._nodes: dict[bytes, Nodes] = {}
        self._latest: tuple[np.ndarray, Listing] | None = None

    def __call__(self, coordinates: np.ndarray) -> Listing:
        if self._latest is None or not np.array_equal(self._latest[0], coordinates):
            order = np.lexsort(coordinates.T[::-1])
            is_new = np.r_[True, np.diff(coordinates[order], axis=0).any(1)]
            distinct, places = coordinates[order[is_new]] + 0.0, np.empty(len(order), np.int32)
            places[order] = is_new.cumsum() - 1
            nodes = self._nodes.setdefault(hashlib.sha256(distinct.tobytes()).digest(), Nodes(distinct))
            self._latest = coordinates, Listing(nodes, places)
        return self._latest[1]


class Snapshot(NamedTuple):
    """One output of one run at one time: its `values` at the `nodes`, and the number of each one's row."""

    output: int
    run: int
    time: float
    nodes: Nodes
    values: np.ndarray
    rows: np.ndarray


def reference_nodes(snapshots: Sequence[Snapshot]) -> Nodes:
    """Chooses the nodes that most of the `snapshots` have, or else the most nodes that any has.

    Those are joined by the outlines of the others, since scattered nodes seldom reach a corner.
    """
    counts = Counter(each.nodes for each in snapshots)
    usual, count = counts.most_common(1)[0]
    if 2 * count > len(snapshots):
        return usual
    finest = max(counts, key=lambda each: len(each.coordinates))
    if finest.is_flat or not isinstance(finest.mesh.factors[0], Scattered):
        return finest
    outlines = [Scattered(torch.from_numpy(each.coordinates)).outline for each in counts if _has_area(each)]
    outline = Scattered(torch.cat(outlines)).outline.numpy()
    return Nodes(np.unique(np.vstack([finest.coordinates, outline]), axis=0))


def _has_area(nodes: Nodes) -> bool:
    return not nodes.is_flat and bool(np.ptp(nodes.coordinates, axis=0).all())


def remeshed(snapshots: list[Snapshot], reference: Nodes, times: np.ndarray, into: np.ndarray) -> None:
    """Fills `outputs x runs x times x nodes` from the `snapshots`, as far as each one reaches."""
    wanted = torch.from_numpy(reference.coordinates)
    by_nodes: dict[Nodes, list[Snapshot]] = {}
    for each in snapshots:
        by_nodes.setdefault(each.nodes, []).append(each)
    series: dict[tuple[int, int], dict[float, np.ndarray]] = {}
    for nodes, own in by_nodes.items():
        if nodes.is_flat:
            continue
        moved = [each.values for each in own]
        if nodes is not reference:
            moved = list(_interpolated(nodes.mesh, np.stack(moved, -1), wanted).T)
        for each, values in zip(own, moved, strict=True):
            series.setdefault((each.output, each.run), {})[each.time] = values
    for place, by_time in series.items():
        known = np.array(sorted(by_time))
        values = np.stack([by_time[time] for time in known])
        if not np.array_equal(known, times):
            line = Mesh((Line(torch.from_numpy(known[:, None])),))
            values = _interpolated(line, values, torch.from_numpy(times[:, None]))
        into[place] = values


def _interpolated(mesh: Mesh, values: np.ndarray, points: Tensor) -> np.ndarray:
    found = mesh.stencil(points).applied(torch.from_numpy(values)[None])[0]
    return found.masked_fill(mesh.outside(points, is_strict=False).unsqueeze(-1), np.nan).numpy()
