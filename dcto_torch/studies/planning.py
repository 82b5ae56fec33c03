"""The call `next_steps`, which every result that rests on a calibration has."""

import warnings
from collections.abc import Callable, Mapping

import pandas as pd

from dcto_torch.active.planning.answers import Answer
from dcto_torch.active.planning.plans import Planner
from dcto_torch.models.fit import PosteriorSample
from dcto_torch.simulation.timing import working

Question = Callable[[Planner], Answer]
"""Says what a result's steps are to pin down."""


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
