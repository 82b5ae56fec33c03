"""Turn wanted designs into experiments: spread the controls, and keep clear of earlier and failed points."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist

from dcto_torch.active.experiments.log import ExperimentLog, settings_of
from dcto_torch.errors import InputError
from dcto_torch.gp.choosing import ENOUGH_CHANCE, Failures
from dcto_torch.gp.randomness import uniform
from dcto_torch.problem.variables import quantiles

# Each is a share of the ranges. Nearer than the first, two experiments are the same one.
_SAME = 1e-3
_LEAST_REACH, _REACH_OF_FAILURE = 0.02, 0.1
_CONTROL_CANDIDATES = 256


class NothingNew(InputError):
    """Only repeats are left, of experiments that have no noise."""


def control_candidates(
    log: ExperimentLog, at: pd.DataFrame | None, generator: torch.Generator
) -> pd.DataFrame:
    """The settings `at` which the goals apply, if the user named them, or else draws of the controls."""
    names = [name for name in settings_of(log.start) if name in log.start.controls]
    if not names:
        return pd.DataFrame(index=[0])
    if at is not None:
        return at[names].drop_duplicates()
    fractions = uniform((_CONTROL_CANDIDATES, len(names)), generator).clamp(1e-3, 1 - 1e-3)
    return pd.DataFrame(quantiles(log.start.select(names), fractions).cpu().numpy(), columns=names)


@dataclass(frozen=True)
class Bench:
    """Where the next experiment may go. `controls` are the candidates for its controls."""

    log: ExperimentLog
    controls: pd.DataFrame

    def place(self, offers: Iterable[np.ndarray]) -> pd.DataFrame:
        """One experiment, for the first design that is new and safe. Each offer is `designs x variables`."""
        every = []
        for designs in offers:
            every.append(designs)
            if (found := self._first(designs[~self.near_failure(designs)], is_choosy=True)) is not None:
                return found
        designs = np.concatenate(every)
        designs = designs[np.sort(np.unique(designs, axis=0, return_index=True)[1])]
        designs = designs[np.argsort(-self._distances(designs, self.log.failed), kind="stable")]
        if (found := self._first(designs)) is not None:
            return found
        if (found := self._first(designs, may_repeat=True)) is None:
            raise InputError(
                "Every experiment that could be asked for is pending or has failed. Tell some results first, "
                "or ask for fewer at once."
            )
        if all(noise.sd == 0 and not noise.is_relative for noise in self.log.start.noise):
            raise NothingNew(
                "Every experiment has been asked for, and with no noise a repeat would tell nothing."
            )
        return found

    def _first(
        self, designs: np.ndarray, is_choosy: bool = False, may_repeat: bool = False
    ) -> pd.DataFrame | None:
        for design in designs:
            experiments = self.experiments(self.spread_controls, design)
            free = ~self.taken(experiments, may_repeat)
            if (free := free & ~self._risky(experiments) if is_choosy else free).any():
                return experiments.iloc[[free.argmax()]]
        return None

    @cached_property
    def spread_controls(self) -> np.ndarray:
        """The candidates, farthest from the earlier experiments first."""
        log, names = self.log, list(self.controls.columns)
        earlier = [log.fractions(rows[names]) for rows in (self._measured, log.pending, log.failed)]
        squares = cdist(log.fractions(self.controls), np.concatenate(earlier), "sqeuclidean")
        # A steep repulsion ranks as the least distance does, and also counts the repeats of a listed setting.
        crowding = ((squares + _SAME**2) ** -4.0).sum(-1)
        return self.controls.to_numpy(float)[np.argsort(crowding, kind="stable")]

    def experiments(self, controls: np.ndarray, designs: np.ndarray) -> pd.DataFrame:
        """Rows of settings. Either argument may be a single row."""
        parts = [np.atleast_2d(controls), np.atleast_2d(designs)]
        count = max(map(len, parts))
        rows = np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])
        return pd.DataFrame(rows, columns=self.log.pending.columns)

    def taken(self, experiments: pd.DataFrame, may_repeat: bool = False) -> np.ndarray:
        """Which are pending already, have failed, or have been made."""
        known = self._known[: len(self.log.pending) + len(self.log.failed) if may_repeat else None]
        return (cdist(self.log.fractions(experiments), known, "chebyshev") < _SAME).any(-1)

    def near_failure(self, designs: np.ndarray) -> np.ndarray:
        """Which lie hard by a design that failed, or near one and nearer to it than to any that worked."""
        if self.log.failed.empty:
            return np.zeros(len(designs), dtype=bool)
        failure, success = (self._distances(designs, rows) for rows in (self.log.failed, self._measured))
        return failure < success.clip(_LEAST_REACH, _REACH_OF_FAILURE)

    def _distances(self, designs: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        """To the nearest of the `rows`, as far as a failure reaches."""
        log, names = self.log, list(self.log.start.design)
        here = log.fractions(pd.DataFrame(designs, columns=names))
        return cdist(here, log.fractions(rows[names])).min(-1, initial=_REACH_OF_FAILURE)

    def _risky(self, experiments: pd.DataFrame) -> np.ndarray:
        """Which lie in a region that keeps failing, whether of the controls or of the design."""
        if self._failures is None:
            return np.zeros(len(experiments), dtype=bool)
        failures, best = self._failures
        points = torch.tensor(self.log.fractions(experiments), device="cpu")
        return failures.chance_of_success(points).numpy() < ENOUGH_CHANCE * best

    @cached_property
    def _failures(self) -> tuple[Failures, float] | None:
        """With the best chance of success. One failure makes no region."""
        if len(self.log.failed) < 2 or self._measured.empty:
            return None
        tried = torch.tensor(self._known[len(self.log.pending) :], device="cpu")
        failures = Failures(tried, torch.arange(len(tried), device="cpu") >= len(self.log.failed))
        return failures, float(failures.chance_of_success(tried).max())

    @cached_property
    def _known(self) -> np.ndarray:
        log = self.log
        return np.concatenate([log.fractions(rows) for rows in (log.pending, log.failed, self._measured)])

    @cached_property
    def _measured(self) -> pd.DataFrame:
        return self.log.measured()
