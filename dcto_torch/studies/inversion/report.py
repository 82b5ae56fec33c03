"""The sections of an inversion's report."""

from collections.abc import Callable

import pandas as pd
from matplotlib.figure import Figure

from dcto_torch.reporting.page import Section
from dcto_torch.studies.report import TO_REPEAT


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
