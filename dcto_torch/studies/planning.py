"""What results share for their next steps: the call, and the last section of a report."""

import warnings
from collections.abc import Callable, Mapping

import pandas as pd

from dcto_torch.active.planning.answers import Answer
from dcto_torch.active.planning.plans import MEASUREMENT, RUN, Planner
from dcto_torch.models.fit import PosteriorSample
from dcto_torch.simulation.timing import working

Question = Callable[[Planner], Answer]
"""Says what a result's steps are to pin down."""

_SHOWN = 3


def next_steps(
    fit: PosteriorSample, question: Question, costs: Mapping[str, float], budget: float
) -> pd.DataFrame:
    """Plans the steps, and warns if there are none."""
    with working("Planning", None):
        planner = Planner.of(fit)
        table = planner.steps(question(planner), costs, budget)
    for finding in table.attrs["findings"]:
        warnings.warn(str(finding), stacklevel=3)
    return table


def best_steps(fit: PosteriorSample, question: Question) -> pd.DataFrame:
    """Plans the few steps of a report. It knows no costs, so it takes them all to be alike."""
    planner = Planner.of(fit)
    levels = [
        model.spec.fidelity.levels
        for model, _ in planner.outlook.posterior.experiments
        if model.spec.fidelity
    ]
    costs = dict.fromkeys([RUN, MEASUREMENT, *(name for each in levels for name in each)], 1.0)
    return planner.steps(question(planner), costs, _SHOWN)
