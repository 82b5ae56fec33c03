"""What a method knows when it chooses runs.

A method is a function of this and nothing else, which is why a resumed study ends as an unbroken one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch.active.loop import BUDGET, SETTLED
from dcto_torch.active.matching.box import Box
from dcto_torch.active.matching.knots import Knots
from dcto_torch.active.matching.observed import Observed
from dcto_torch.active.matching.several import Several
from dcto_torch.active.runs import Runs
from dcto_torch.gp.choosing import Failures, admissible
from dcto_torch.gp.kriging import Correlation, Kriging, fit_correlation, krige

PROBE = "probe"
# Every step refactors the emulator, at a cost that grows as the cube of its runs.
_MOST_EMULATED = 300


@dataclass(frozen=True)
class Plan:
    """What is fixed for a study. `correlations` remembers fits, which depend only on their key."""

    box: Box
    observed: Observed | Several
    budget: int
    initial: int
    knots: Knots
    cutoff: float
    tolerance: float
    device: torch.device
    correlations: dict[tuple[Any, ...], Correlation] = field(default_factory=dict)


class SearchState:
    """The history at one moment, in the unit cube. `residuals` holds the runs that succeeded, by number."""

    def __init__(self, plan: Plan, runs: Runs[np.ndarray]) -> None:
        self.plan, self.runs, self.residuals = plan, runs, dict(runs.results)
        self.points = plan.box.unit(runs.points(runs.requests))
        self.stages = np.array([request.stage for request in runs.requests.values()], dtype=object)
        self.pending, self.failed = runs.pending, sorted(runs.failures)
        self.budget = plan.budget - runs.journal.checks

    @property
    def dimensions(self) -> int:
        return self.points.shape[1]

    @property
    def remaining(self) -> int:
        return self.budget - len(self.points)

    @cached_property
    def distances(self) -> np.ndarray:
        """Each run's sum of squared residuals; infinite if it has none."""
        distances = np.full(len(self.points), np.inf)
        distances[list(self.residuals)] = [each @ each for each in self.residuals.values()]
        return distances

    @property
    def best(self) -> int:
        return int(self.distances.argmin())

    @property
    def reason_to_stop(self) -> str | None:
        if (self.distances <= (self.plan.tolerance / self.plan.observed.scale) ** 2).any():
            return SETTLED
        return BUDGET if self.remaining <= 0 else None

    @cached_property
    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.runs.journal.seed, len(self.points)])

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.plan.device)

    @cached_property
    def failures(self) -> Failures:
        """The GP of where runs fail."""
        runs, known = sorted([*self.residuals, *self.failed]), self.plan.correlations
        succeeded, key = self.tensor(np.isfinite(self.distances[runs])) > 0, ("failures", *runs)
        failures = Failures(self.tensor(self.points[runs]), succeeded, known.get(key))
        if failures.correlation is not None:
            known[key] = failures.correlation
        return failures

    def open_to_runs(self, points: np.ndarray) -> np.ndarray:
        """Returns those of the `points` that are new and not likely to fail."""
        return points[admissible(self.tensor(points), self.tensor(self.points), self.failures)]

    def emulator(self, name: Any, outputs: Callable[[Tensor], Tensor], power: float) -> Kriging:
        """Fits a GP of `outputs(residuals)`.

        Its correlation is refitted whenever the runs grow by a fifth.
        """
        # A probe all but repeats another run, and would pass for evidence of great smoothness.
        runs = [run for run in sorted(self.residuals) if self.stages[run] != PROBE]
        count = 1
        while (grown := count + 1 + count // 5) <= len(runs):
            count = grown
        fitted = self._thinned(runs[:count])
        key = (name, *fitted)
        if key not in self.plan.correlations:
            points, residuals = self._data(fitted)
            self.plan.correlations[key] = fit_correlation(points, outputs(residuals), power)
        points, residuals = self._data(self._thinned(runs))
        return krige(self.plan.correlations[key], points, outputs(residuals))

    def _thinned(self, runs: list[int]) -> list[int]:
        """Keeps the first runs, which fill the space, and the best of the others."""
        half = _MOST_EMULATED // 2
        return runs[:half] + sorted(sorted(runs[half:], key=self.distances.__getitem__)[:half])

    def _data(self, runs: list[int]) -> tuple[Tensor, Tensor]:
        # A run that blew up says only "not here". At full size it would drown all the others.
        lengths = np.sqrt(self.distances[runs])
        longest = max(10 * np.median(lengths[: self.plan.initial]), 1.0)
        residuals = np.stack([self.residuals[run] for run in runs])
        tamed = residuals * (longest / np.maximum(lengths, longest))[:, None]
        return self.tensor(self.points[runs]), self.tensor(tamed)
