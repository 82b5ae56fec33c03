"""The score for learning the constants, when a campaign has no goals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import pandas as pd

from dcto_torch.active.experiments.placing import Placer
from dcto_torch.active.experiments.strategy import Situation
from dcto_torch.active.planning.candidates import Allowed
from dcto_torch.active.planning.choosing import BatchSearch
from dcto_torch.active.planning.offers import MeasurementOffer
from dcto_torch.active.planning.outlook import Outlook
from dcto_torch.active.planning.plans import usual_answer


@dataclass(frozen=True)
class ConstantsScore:
    """Takes the experiments that remove most of the constants' variance, `at` any settings that are named."""

    at: pd.DataFrame | None
    design_spec: ClassVar[None] = None

    def __call__(self, situation: Situation) -> "_ScoredExperiments":
        return _ScoredExperiments(self, situation)


class _ScoredExperiments:
    """Chooses the experiments of one ask. Its `gain` is a share of the variance."""

    def __init__(self, score: ConstantsScore, situation: Situation) -> None:
        history, self._situation = situation.history, situation
        outlook = Outlook.of(situation.compiled, situation.values, situation.generator)
        (self._experiment,) = outlook.experiments.values()
        allowed = Allowed.of(history.spec, history.names, score.at).holding(situation.conditions.held)
        self._placer = Placer(history, pd.DataFrame())
        self._search = BatchSearch(
            outlook,
            usual_answer(outlook),
            {self._experiment: allowed},
            situation.generator,
            is_open=self._placer.are_safe,
        )
        self.gain = self._search.batch(1)[1][0].gain

    def choose(self, count: int) -> Iterator[list[float]]:
        pending = self._placer.pending
        search = replace(
            self._search, pending=[MeasurementOffer(self._experiment, pending)] if len(pending) else []
        )
        (offer,), steps = search.batch(count, self._situation.conditions.same)
        return (offer.settings.iloc[step.row].tolist() for step in steps)
