"""Turn wanted designs into experiments: spread the controls, and keep clear of pending and failed points."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist

from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import uniform
from dcto_torch.problem.variables import quantiles
from dcto_torch.studies.campaign.log import ExperimentLog, settings_of

# Each is a share of the ranges. Nearer than the first, two experiments are the same one.
_SAME = 1e-3
_REACH_OF_FAILURE = 0.1
_CONTROL_CANDIDATES = 256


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
        """One experiment, for the first design that is free. Each offer is `designs x variables`."""
        for designs in offers:
            for design in designs[np.argsort(self.near_failure(designs), kind="stable")]:
                experiments = self.experiments(self.spread_controls, design)
                if (free := ~self.taken(experiments)).any():
                    return experiments.iloc[[free.argmax()]]
        raise InputError(
            "Every experiment that could be asked for is pending or has failed. Tell some results first, "
            "or ask for fewer at once."
        )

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

    def taken(self, experiments: pd.DataFrame) -> np.ndarray:
        """Which are pending already, or have failed."""
        log = self.log
        known = np.concatenate([log.fractions(log.pending), log.fractions(log.failed)])
        return (cdist(log.fractions(experiments), known, "chebyshev") < _SAME).any(-1)

    def near_failure(self, designs: np.ndarray) -> np.ndarray:
        """Which lie near a design that failed, and nearer to it than to any that worked."""
        log, names = self.log, list(self.log.start.design)
        if log.failed.empty:
            return np.zeros(len(designs), dtype=bool)
        here = log.fractions(pd.DataFrame(designs, columns=names))
        failure, success = (
            cdist(here, log.fractions(rows[names])).min(-1, initial=_REACH_OF_FAILURE)
            for rows in (log.failed, self._measured)
        )
        return failure < success

    @cached_property
    def _measured(self) -> pd.DataFrame:
        return self.log.measured()
