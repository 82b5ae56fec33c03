"""Finds what a table of runs leaves unexplored, in the unit cube: interactions, and regions with no run."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

# An interaction that moves the runs by less than this share of its size at a corner cannot be learned.
_UNSEEN = 0.02
# Each pair of inputs is tried on this many runs first, which is cheap and nearly always rules it out.
_FIRST_RUNS = 64
# Past so many, as with over 32 inputs that change one at a time, an even sample stands for them all.
_MOST_INTERACTIONS = 500
# Of each span. A point this near to a run is covered however many runs lie elsewhere, and runs in one cell
# count once, so that a crowd of them does not make the rest look sparse.
_NEAR, _CELL = 0.2, 0.1
# Evenly spread runs leave some gap by chance about a hundred times as often as they leave a given one.
_BY_CHANCE = 1e-4
# Each pair needs a tree of its own, and 20 inputs already make 190.
_MOST_INPUTS_PAIRED = 20


class Interaction(NamedTuple):
    """Represents c + a x + b y + p x y, a bilinear function of the inputs x and y at two places.

    It is zero at all runs, and at most one.
    """

    first: int
    second: int
    constant: float
    of_first: float
    of_second: float
    of_product: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return _bilinear(points[:, self.first], points[:, self.second]) @ self[2:]


def unseen_interactions(runs: np.ndarray, owners: Sequence[int]) -> tuple[Interaction, ...]:
    """Finds the interactions that no fit to the `runs x columns` can see.

    That happens when inputs change one at a time, or in step. `owners` has the place of each column's input,
    since the columns of one category exclude each other.
    """
    # A few runs of a table that is spread out rule out nearly every pair, at little cost.
    runs, found = np.unique(runs, axis=0), []
    few, ends = runs[:: math.ceil(len(runs) / _FIRST_RUNS)], np.stack([runs.min(0), runs.max(0)])
    for i, j in itertools.combinations(np.flatnonzero(ends[0] < ends[1]).tolist(), 2):
        if owners[i] == owners[j]:
            continue
        corners = _bilinear(ends[[0, 0, 1, 1], i], ends[[0, 1, 0, 1], j])
        for some in (few, runs):
            terms = _bilinear(some[:, i], some[:, j])
            weights = np.linalg.eigh(terms.T @ terms)[1][:, 0]
            weights = weights / np.abs(corners @ weights).max()
            if np.abs(terms @ weights).max() > _UNSEEN:
                break
        else:
            found.append(Interaction(i, j, *weights.tolist()))
    return tuple(found[:: max(math.ceil(len(found) / _MOST_INTERACTIONS), 1)])


def gaps(runs: np.ndarray, points: np.ndarray, owners: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yields the pairs of inputs, then all of them, in which a point lies in a gap too large for chance.

    A gap is the largest box about the point that holds no run. Each input goes to its nearest value in the
    runs first, so a grid has no gaps.
    """
    size, levels = runs.shape[1], [np.unique(column) for column in runs.T]
    edges = [np.r_[own[0], (own[1:] + own[:-1]) / 2, own[-1]] for own in levels]
    nearest = np.stack(
        [own[np.searchsorted(ends[1:-1], x)] for own, ends, x in zip(levels, edges, points.T, strict=True)],
        -1,
    )
    # The columns of a category are never spread over a box, and its interactions are judged by the other
    # rule.
    plain = tuple(k for k in range(size) if owners.count(owners[k]) == 1)
    subsets: list[tuple[int, ...]] = [plain] * (len(plain) > 2)
    if len(plain) <= _MOST_INPUTS_PAIRED:
        subsets[:0] = itertools.combinations(plain, 2)
    for subset in subsets:
        known, asked = runs[:, subset], nearest[:, subset]
        reach = KDTree(known).query(asked, p=np.inf)[0] - 1e-9
        asked, reach, volume = asked[reach > _NEAR], reach[reach > _NEAR], np.ones((reach > _NEAR).sum())
        for x, k in zip(asked.T, subset, strict=True):
            low, high = (edges[k][np.searchsorted(levels[k], x + side * reach)] for side in (-1, 1))
            volume *= (high - low) / np.ptp(edges[k]) if len(levels[k]) > 1 else 1.0
        count = len(np.unique(np.floor(known / _CELL), axis=0))
        if ((1 - volume) ** count < _BY_CHANCE / len(subsets)).any():
            yield subset


def _bilinear(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(x), x, y, x * y], -1)
