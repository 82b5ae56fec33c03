"""The panels of a sweep, one at a time, for a report."""

from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes

from dcto_torch.reporting.canvas import ORANGE, Keys, literal
from dcto_torch.reporting.pareto_plots import trade


@dataclass(frozen=True)
class AlongFront:
    """The output or design variable `name` against the `swept` output. A design variable has no `front`."""

    swept: str
    name: str
    table: pd.DataFrame
    front: pd.DataFrame | None = None

    def draw(self, axes: Axes) -> Keys:
        table = self.table.sort_values(f"{self.swept}_mean")
        if self.front is None:
            axes.plot(table[f"{self.swept}_mean"], table[self.name], "o:", color=ORANGE, markersize=5, lw=1)
        else:
            trade(axes, table, self.front, self.swept, self.name)
        axes.set(xlabel=literal(self.swept), ylabel=literal(self.name, 28))
        handles, labels = axes.get_legend_handles_labels()
        return dict(zip(labels, handles, strict=True))
