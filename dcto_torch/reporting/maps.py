"""Maps of a field, with its gauges."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dcto_torch.reporting.canvas import BLUE, INK, Keys, literal


@dataclass(frozen=True)
class Map:
    """`values` has a row for each height and a column for each place across, and is NaN outside the field.

    Over one coordinate it has one row, and is drawn as a line. The colours span the `limits`.
    """

    title: str
    values: pd.DataFrame
    gauges: np.ndarray
    limits: tuple[float, float]
    colours: str

    def draw(self, axes: Axes) -> Keys:
        across, up = self.values.columns, self.values.index
        axes.set_title(literal(self.title), loc="left", size=9.5)
        axes.set_xlabel(literal(across.name))
        if len(up) == 1:
            axes.plot(across, self.values.iloc[0], color=BLUE)
            axes.update_datalim([(across[0], each) for each in self.limits])
            heights = np.interp(self.gauges[:, 0], across, self.values.iloc[0])
        else:
            levels = MaxNLocator(12, symmetric=self.limits[0] == -self.limits[1]).tick_values(*self.limits)
            filled = axes.contourf(across, up, self.values, levels, cmap=self.colours)
            # An inset moves with the axes, however they are laid out.
            scale = axes.inset_axes((1.04, 0, 0.045, 1))
            axes.figure.colorbar(filled, scale).ax.tick_params(labelsize=8)
            axes.set_ylabel(literal(up.name))
            heights = self.gauges[:, 1]
        style = {"ls": "", "marker": "o", "ms": 4, "mfc": "white", "mec": INK, "clip_on": False}
        (marks,) = axes.plot(self.gauges[:, 0], heights, **style)  # type: ignore[arg-type]
        return {"gauge": marks} if len(self.gauges) else {}
