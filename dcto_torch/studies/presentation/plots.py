"""Which figure `plot(kind)` makes."""

from typing import Any

from matplotlib.figure import Figure

from dcto_torch.errors import InputError, require_choice
from dcto_torch.reporting.canvas import Chart, figure_of
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.presentation import calibration_charts as charts
from dcto_torch.studies.presentation.design_chart import design_chart

# Each kind, with the reason why it may have nothing to show.
_OF_CALIBRATION = {
    "calibration": (charts.overview, "has no variables to draw"),
    "parameters": (charts.parameters, "has no calibration parameters"),
    "fit": (charts.fit_to_data, "has no measurements, controls or design variables"),
    "cross-validation": (charts.validation, "has no runs and no measurements"),
    "sensitivity": (charts.sensitivity, "has no outputs"),
    "chains": (charts.chains, "was not calibrated by sampling"),
}


def plot(result: Any, kind: str | None) -> Figure:
    is_design = isinstance(result, Design)
    kind = ("design" if is_design else "calibration") if kind is None else kind
    require_choice("kind", kind, ["design"] * is_design + list(_OF_CALIBRATION))
    if kind == "design":
        return figure_of(design_chart(result))
    make, reason = _OF_CALIBRATION[kind]
    chart: Chart = make(getattr(result, "calibration", result))
    if not chart.panels:
        raise InputError(f'There is no "{kind}" plot, because this problem {reason}. Try another kind.')
    return figure_of(chart)
