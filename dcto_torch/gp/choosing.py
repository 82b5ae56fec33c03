"""Chooses a batch of runs from candidates, whatever they are wanted for.

An inversion wants one point and a calibration a whole posterior, so each brings its own scores.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from dcto_torch.gp.kriging import Correlation, fit_correlation, krige

# Of the best chance on offer, as a simulator may fail most of the time everywhere.
ENOUGH_CHANCE = 0.65
# The GP of failures is cubic in its runs. It keeps the first, which span the ranges, and the latest.
_MOST_RUNS = 400
# How often failures that strike at random may be taken for an edge, over all the inputs' ends.
_BY_CHANCE = 0.01


class Failures:
    """Models where runs fail, by a GP of `tried` points of the unit cube, scored 1 if they `succeeded`.

    Its kernel is rough enough to follow the edge of a region, and its nugget can grow to take up failures
    that strike at random, which are then no reason to avoid their neighbourhood.
    """

    def __init__(self, tried: Tensor, succeeded: Tensor, correlation: Correlation | None = None) -> None:
        rows = list(range(len(tried)))
        rows = rows[: _MOST_RUNS // 2] + rows[_MOST_RUNS // 2 :][-_MOST_RUNS // 2 :]
        self._points, self._scores = tried[rows], succeeded[rows, None].to(tried)
        if correlation is None and not succeeded.all():
            correlation = fit_correlation(self._points, self._scores, 1.0, (1e-4, 100.0), largest_rate=5.0)
        self.correlation = correlation

    def chance_of_success(self, points: Tensor) -> Tensor:
        if self.correlation is None:
            return points.new_ones(len(points))
        chance = krige(self.correlation, self._points, self._scores).predict_mean(points)[:, 0].clamp(0, 1)
        return chance.masked_fill(self._past_an_edge(points), 0.0)

    def _past_an_edge(self, points: Tensor) -> Tensor:
        """True if an input lies beyond every success, among more failures than chance explains.

        A solver often gives way at one value of one input. The GP can lose sight of that edge, when a crowd
        of runs elsewhere fails for another reason.
        """
        worked = self._scores[:, 0] > 0
        if not worked.any():
            return torch.zeros_like(points[:, 0]).bool()
        tried, points = (torch.cat([each, -each], -1) for each in (self._points, points))
        beyond = tried > tried[worked].amax(0)
        counts = beyond.sum(0)
        rates = ((~worked).sum() - counts + 1) / (len(tried) - counts + 2)
        edges = tried.masked_fill(~beyond, torch.inf).amin(0)
        return ((points >= edges) & (rates**counts * len(counts) < _BY_CHANCE)).any(-1)


def admissible(points: Tensor, asked: Tensor, failures: Failures) -> np.ndarray:
    """Marks the `points` that are new and not likely to fail.

    If none is both, it marks those that are new.
    """
    new = cdist(points.cpu().numpy(), asked.cpu().numpy(), "chebyshev").min(axis=1) > 1e-9
    chance = failures.chance_of_success(points).cpu().numpy()
    safe = new & (chance >= ENOUGH_CHANCE * chance.max())
    return safe if safe.any() else new


def in_turn(count: int, scores: Callable[[list[int]], Tensor]) -> list[int]:
    """Picks the best candidate that many times, greedily.

    Each is scored as if those before it had come out as predicted.
    """
    chosen: list[int] = []
    for _ in range(count):
        score = scores(chosen)
        score[chosen] = -torch.inf
        if not (score > -torch.inf).any():
            break
        chosen.append(int(score.argmax()))
    return chosen
