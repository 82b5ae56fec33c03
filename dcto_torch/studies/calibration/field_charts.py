"""Maps of the simulator, reality, the bias and its sd over a field."""

import numpy as np
import pandas as pd

from dcto_torch.models import prediction
from dcto_torch.models.fit import Fit
from dcto_torch.problem import gauges
from dcto_torch.problem.signals import RECORD
from dcto_torch.problem.specification import Specification
from dcto_torch.reporting.canvas import Chart
from dcto_torch.reporting.maps import Map
from dcto_torch.studies.calibration import curves
from dcto_torch.studies.calibration.record import CalibrationRecord

# As many as can still be read on a page; and the steps along a line, and across a map.
_MOST_OUTPUTS, _ALONG, _ACROSS = 3, 201, 49


def maps(record: CalibrationRecord) -> Chart:
    spec = record.fit.spec
    if not spec.field:
        return Chart([])
    outputs = [name for name in spec.outputs if spec.fields is None or name not in spec.fields.scalars]
    drawn = _widest(spec)
    steps = [curves.steps_along(spec, name, _ACROSS if drawn[1:] else _ALONG) for name in drawn]
    held = _typical(spec, drawn)
    sites = pd.MultiIndex.from_product(steps[::-1], names=drawn[::-1]).to_frame(index=False).assign(**held)
    inside = (
        sites if spec.fields is None else sites[~gauges.outside(spec.fields.space, sites[list(spec.field)])]
    )
    found = _predicted(curves.thinned(record.fit, record.fit.compiled.footprint(len(inside))), inside)
    panels = []
    for output in outputs[:_MOST_OUTPUTS]:
        seen = sites[:0] if spec.measurements is None else spec.measurements.dropna(subset=output)
        places = seen[drawn].drop_duplicates().to_numpy()
        own = {
            what: table[f"{output}_{statistic}"].reindex(sites.index)
            for what, (table, statistic) in found.items()
        }
        both = pd.concat([own["the simulator"], own["reality"]])
        for what, values in own.items():
            grid = pd.DataFrame(
                values.to_numpy().reshape(-1, len(steps[0])), columns=pd.Index(steps[0], name=drawn[0])
            )
            grid = grid.set_axis(pd.Index(steps[1], name=drawn[1])) if drawn[1:] else grid
            largest = max(values.abs().max(), 1e-300)
            limits, colours = (
                ((0.0, largest), "Purples")
                if what.endswith("sd")
                else ((-largest, largest), "RdBu_r")
                if what == "the bias"
                else ((both.min(), both.max()), "viridis")
            )
            name = spec.modelled_name(output) if "bias" in what else output
            panels.append(Map(f"{name}: {what}", grid, places, limits, colours))
    at = ", ".join(curves.setting(spec, name, value) for name, value in held.items() if name != RECORD)
    caption = "The mean of each over the field, with the calibrated constants" + f", at {at}" * bool(at) + "."
    return Chart(panels, caption, 2 if len(outputs) == 1 else len(found))


def _predicted(fit: Fit, sites: pd.DataFrame) -> dict[str, tuple[pd.DataFrame, str]]:
    def of(part: str) -> pd.DataFrame:
        return prediction.predict(fit, sites, part, curves.LEVEL).set_axis(sites.index)

    found = {"the simulator": (of("simulator"), "mean"), "reality": (reality := of("reality"), "mean")}
    if not fit.spec.biased:
        return found | {"reality's sd": (reality, "sd")}
    return found | {"the bias": (bias := of("discrepancy"), "mean"), "the bias's sd": (bias, "sd")}


def _widest(spec: Specification) -> list[str]:
    """Returns the coordinates to draw. Of three, they are the two over which the gauges spread most."""
    if len(spec.field) < 3 or spec.measurements is None:
        return list(spec.field[:2])
    spreads = {v.name: spec.measurements[v.name].std() / (v.high - v.low) for v in spec.select(spec.field)}
    narrowest = min(reversed(spec.field), key=lambda name: np.nan_to_num(spreads[name]))
    return [name for name in spec.field if name != narrowest]


def _typical(spec: Specification, drawn: list[str]) -> dict[str, float]:
    """Returns the other settings: those of the most central measurement, so that they go together."""
    names = [name for name in spec.sites if name not in drawn]
    if spec.measurements is None or not names:
        return {name: float(curves.steps_along(spec, name, 3)[:2][-1]) for name in names}
    rows = spec.measurements[names]
    return rows.iloc[(rows.rank(pct=True) - 0.5).abs().sum(axis=1).argmin()].to_dict()
