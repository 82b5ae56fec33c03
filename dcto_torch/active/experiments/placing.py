"""Turn wanted designs into experiments: spread the controls, and keep clear of earlier and failed points."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist

from dcto_torch.active.experiments.history import ROUNDING, Experiments
from dcto_torch.active.planning.candidates import are_buildable
from dcto_torch.errors import InputError
from dcto_torch.gp.choosing import ENOUGH_CHANCE, Failures
from dcto_torch.gp.randomness import uniform
from dcto_torch.problem.variables import quantiles

# As a share of the ranges. Nearer than this, two experiments are the same one.
_SAME = 1e-3
# A failure bars the designs up to half way to one that worked, but at least a rig's rounding and at most a
# tenth, so that one failure cannot shut off much of the space.
_LEAST_REACH, _REACH_OF_FAILURE = ROUNDING, 0.1
# Several times the experiments that a campaign makes, so that some candidate is always far from them all.
_CONTROL_CANDIDATES = 256


def control_candidates(
    history: Experiments, at: pd.DataFrame | None, generator: torch.Generator
) -> pd.DataFrame:
    """Returns the settings `at` which the goals apply, if the user named them, or else random controls."""
    names = [name for name in history.names if name in history.start.controls]
    if not names:
        return pd.DataFrame(index=[0])
    if at is not None:
        return at[names].drop_duplicates()
    fractions = uniform((_CONTROL_CANDIDATES, len(names)), generator).clamp(1e-3, 1 - 1e-3)
    return pd.DataFrame(quantiles(history.start.select(names), fractions).cpu().numpy(), columns=names)


@dataclass(frozen=True)
class Placer:
    """Knows where the next experiment may go. `controls` are the candidates for its controls.

    `chosen` holds the settings of the batch so far, which count as pending. Those that are `held` take the
    place of any that are offered.
    """

    history: Experiments
    controls: pd.DataFrame
    chosen: tuple[list[float], ...] = ()
    held: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def pending(self) -> pd.DataFrame:
        history = self.history
        return pd.DataFrame(np.vstack([history.points(history.pending), *self.chosen]), columns=history.names)

    def place(self, offers: Iterable[np.ndarray]) -> list[float] | None:
        """Returns settings for the first design that is new and safe. Each offer is `designs x variables`.

        There are none if only repeats are left, of experiments that have no noise.
        """
        every = []
        for designs in map(self._holding, offers):
            every.append(designs)
            if (found := self._first(designs[~self.near_failure(designs)], is_choosy=True)) is not None:
                return found
        designs = np.concatenate(every)
        designs = designs[np.sort(np.unique(designs, axis=0, return_index=True)[1])]
        designs = designs[np.argsort(-self._distances(designs, self._failed), kind="stable")]
        if (found := self._first(designs)) is not None:
            return found
        if (found := self._first(designs, may_repeat=True)) is None:
            raise InputError(
                "Every experiment that could be asked for is pending or has failed. Tell some results first, "
                "or ask for fewer at once."
            )
        is_exact = all(noise.sd == 0 and not noise.is_relative for noise in self.history.start.noise)
        return None if is_exact and not self.history.start.groups_differ else found

    def are_safe(self, experiments: pd.DataFrame) -> np.ndarray:
        """Says which lie neither hard by a failure, nor in a region that keeps failing."""
        gaps = cdist(*map(self.history.fractions, (experiments, self._failed)), "chebyshev")
        return (gaps.min(-1, initial=np.inf) > _LEAST_REACH) & ~self._risky(experiments)

    def _holding(self, designs: np.ndarray) -> np.ndarray:
        """Gives the designs the values that are held, and keeps those that can then be built."""
        table = self._with_held(pd.DataFrame(designs, columns=list(self.history.start.design)))
        return table[are_buildable(self.history.start, table)].to_numpy(float)

    def _with_held(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{name: value for name, value in self.held.items() if name in table})

    def _first(
        self, designs: np.ndarray, is_choosy: bool = False, may_repeat: bool = False
    ) -> list[float] | None:
        for design in designs:
            experiments = self.experiments(self.spread_controls, design)
            free = ~self.taken(experiments, may_repeat)
            if (free := free & ~self._risky(experiments) if is_choosy else free).any():
                return experiments.iloc[free.argmax()].tolist()
        return None

    @cached_property
    def spread_controls(self) -> np.ndarray:
        """The candidates, farthest from the earlier experiments first."""
        history, names, controls = self.history, list(self.controls.columns), self._with_held(self.controls)
        earlier = [history.fractions(rows[names]) for rows in (self.measured, self.pending, self._failed)]
        squares = cdist(history.fractions(controls), np.concatenate(earlier), "sqeuclidean")
        # A steep repulsion ranks as the least distance does, and also counts the repeats of a listed setting.
        crowding = ((squares + _SAME**2) ** -4.0).sum(-1)
        return controls.to_numpy(float)[np.argsort(crowding, kind="stable")]

    def experiments(self, controls: np.ndarray, designs: np.ndarray) -> pd.DataFrame:
        """Returns rows of settings. Either argument may be a single row."""
        parts = [np.atleast_2d(controls), np.atleast_2d(designs)]
        count = max(map(len, parts))
        rows = np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])
        return self._with_held(pd.DataFrame(rows, columns=self.history.names))

    def taken(self, experiments: pd.DataFrame, may_repeat: bool = False) -> np.ndarray:
        """Says which are pending already, have failed, or have been made."""
        known = self._known[: len(self.pending) + len(self._failed) if may_repeat else None]
        return (cdist(self.history.fractions(experiments), known, "chebyshev") < _SAME).any(-1)

    def near_failure(self, designs: np.ndarray) -> np.ndarray:
        """Says which lie hard by a failed design, or near one and nearer to it than to any that worked."""
        if self._failed.empty:
            return np.zeros(len(designs), dtype=bool)
        failure, success = (self._distances(designs, rows) for rows in (self._failed, self.measured))
        return failure < success.clip(_LEAST_REACH, _REACH_OF_FAILURE)

    def _distances(self, designs: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
        """Returns the distance to the nearest of the `rows`, as far as a failure reaches."""
        history, names = self.history, list(self.history.start.design)
        here = history.fractions(pd.DataFrame(designs, columns=names))
        return cdist(here, history.fractions(rows[names])).min(-1, initial=_REACH_OF_FAILURE)

    def _risky(self, experiments: pd.DataFrame) -> np.ndarray:
        """Says which lie in a region that keeps failing, whether of the controls or of the design."""
        if self._failures is None:
            return np.zeros(len(experiments), dtype=bool)
        failures, best = self._failures
        points = torch.tensor(self.history.fractions(experiments), device="cpu")
        return failures.chance_of_success(points).numpy() < ENOUGH_CHANCE * best

    @cached_property
    def _failures(self) -> tuple[Failures, float] | None:
        """The GP of where failures lie, and the best chance of success. One failure makes no region."""
        if len(self._failed) < 2 or self.measured.empty:
            return None
        tried = torch.tensor(self._known[len(self.pending) :], device="cpu")
        failures = Failures(tried, torch.arange(len(tried), device="cpu") >= len(self._failed))
        return failures, float(failures.chance_of_success(tried).max())

    @cached_property
    def _known(self) -> np.ndarray:
        history = self.history
        return np.concatenate(
            [history.fractions(rows) for rows in (self.pending, self._failed, self.measured)]
        )

    @cached_property
    def measured(self) -> pd.DataFrame:
        return self.history.measured()

    @cached_property
    def _failed(self) -> pd.DataFrame:
        return self.history.failed
