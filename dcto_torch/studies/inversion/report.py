"""The sections of an inversion's report."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from dcto_torch.reporting.page import Block, Section
from dcto_torch.studies.report import TO_REPEAT

_NEXT_RUNS = 3


def inversion_sections(
    summary: pd.DataFrame, runs: pd.DataFrame, plot: Callable[[str], Figure], settings: dict[str, str]
) -> list[Section]:
    # The last three columns take whatever names the inputs left free.
    rmse, _, failure = runs.columns[-3:]
    runs = runs.rename_axis("run")
    failed = runs[runs[rmse].isna()]
    return [
        Section("The inputs", [summary.rename_axis("variable"), plot("fit")]),
        Section("The search", [plot("progress"), plot("knots"), plot("elbow")]),
        Section("The ten best runs", [runs.nsmallest(10, rmse).dropna(subset=rmse).drop(columns=failure)]),
        Section("Failed runs", [failed.drop(columns=rmse)]),
        Section(TO_REPEAT, [settings]),
    ]


def next_runs(plausible: pd.DataFrame, runs: pd.DataFrame) -> list[Block]:
    """Picks the inputs that are not ruled out and that lie farthest from the runs, and from each other."""
    if plausible.empty:
        return ["Every input is ruled out, so no further run would help. Check the ranges and the target."]
    widths = runs[plausible.columns].agg(np.ptp).replace(0, 1)
    points, tried = ((each[plausible.columns] / widths).to_numpy(float) for each in (plausible, runs))
    chosen: list[int] = []
    for _ in range(_NEXT_RUNS):
        chosen.append(int(cdist(points, np.vstack([tried, points[chosen]])).min(1).argmax()))
    table = plausible.iloc[list(dict.fromkeys(chosen))].reset_index(drop=True).rename(lambda j: j + 1)
    return [
        "These inputs are not ruled out, and lie farthest from any run. Run them to see if they match too.",
        table.rename_axis("step"),
    ]
