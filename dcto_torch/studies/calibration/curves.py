"""The model's predictions along one variable, with few enough draws to stay quick."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from dcto_torch.design.space import DesignSpace, is_searched_by_decades
from dcto_torch.digits import within
from dcto_torch.gp.sizing import sites_at_once
from dcto_torch.inference.parameters import count_of
from dcto_torch.models import prediction
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.models.physical import physical_marginals, physical_moments, physical_outcomes
from dcto_torch.problem.scaling import Scale
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.warps import LOG

# That of the summary's intervals.
LEVEL = 0.9
# Enough for a curve to look smooth, and odd, so that one lies in the middle.
STEPS = 41
# In numbers computed, for all of one chart.
_BUDGET = 3e7
# With fewer, a band's edges are visibly ragged.
_FEWEST_DRAWS = 32


def thinned(fit: Fit, numbers: float) -> Fit:
    """Returns the fit with as many draws as a chart can afford, when each draw costs that many `numbers`."""
    count = max(int(_BUDGET / max(numbers, 1)), _FEWEST_DRAWS)
    return (
        fit if count >= min(fit.count, PREDICTION_DRAWS) else replace(fit, values=fit.evenly(count), chains=1)
    )


def steps_along(spec: Specification, name: str, count: int = STEPS) -> np.ndarray:
    variable = spec.variables[name]
    if variable.levels is None:
        return np.unique(
            (np.geomspace if _is_drawn_by_decades(spec, name) else np.linspace)(
                variable.low, variable.high, count
            )
        )
    places = np.linspace(0, len(variable.levels) - 1, count).round().astype(int)
    return np.unique(np.asarray(variable.levels)[places])


def own_times(spec: Specification) -> np.ndarray:
    """Returns the times of the runs, or else of the signals. Even steps would miss their peaks."""
    rows = spec.runs if spec.records is None or spec.runs is not None else spec.records.measured
    assert rows is not None
    return np.setdiff1d(rows[spec.series], np.inf)


def axis_of(spec: Specification, name: str, output: str) -> dict[str, Any]:
    """Returns the arguments of a `Slice` that say how to draw its axes."""
    logs = _is_drawn_by_decades(spec, name), output in spec.outputs and spec.scale_of(output).warp == LOG
    return {"names": spec.variables[name].categories, "log_x": logs[0], "log_y": logs[1]}


def _is_drawn_by_decades(spec: Specification, name: str) -> bool:
    variable = spec.variables[name]
    return variable.low > 0 and (not spec.scale_of(name).is_linear or is_searched_by_decades(spec, name))


def at_sites(fit: Fit, sites: pd.DataFrame, of: str = "reality") -> dict[str, pd.DataFrame]:
    """Returns each output's `mean`, `lower` and `upper`, and the `simulator`'s mean if there is a bias."""
    whole = prediction.predict(fit, sites, of, LEVEL)
    alone = prediction.predict(fit, sites, "simulator", LEVEL) if fit.spec.biased else None
    tables = {}
    for output in fit.spec.outputs:
        columns = {name: whole[f"{output}_{name}"].to_numpy() for name in ("mean", "lower", "upper")}
        if alone is not None:
            columns["simulator"] = alone[f"{output}_mean"].to_numpy()
        tables[output] = pd.DataFrame(columns, index=sites.index)
    return tables


def averaged(fit: Fit, space: DesignSpace, designs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Does as `at_sites`, for the average over the control settings at each design."""
    conditional: Conditional = fit.predictive
    physical = space.at.new_tensor(designs.to_numpy(float)).unsqueeze(1)
    size = sites_at_once(count_of(conditional.values) * cost_of_average(fit, len(space.at)), physical.device)
    spec, pieces = fit.spec, []
    with torch.no_grad():
        # An average of transformed values is skewed, so its band comes from whole functions.
        paths = None
        if not spec.output_scaling.is_linear:
            paths = conditional.draw(
                fit.settings.generator("band"), PREDICTION_DRAWS if fit.count == 1 else None, smooth=True
            )
        for piece in physical.split(size):
            sites = space.sites(piece)
            means, covariances = physical_moments(spec, *conditional.joint(sites))
            variances = covariances.mean((-2, -1)).clamp(min=1e-30)
            mean, _, lower, upper = prediction.mixture_statistics(
                means.mean(-1).transpose(0, 1), variances.transpose(0, 1), LEVEL
            )
            if paths is not None:
                averages = physical_outcomes(spec, paths(sites)).mean(-1)
                lower, upper = averages.nanquantile(mean.new_tensor([1 - LEVEL, 1 + LEVEL]) / 2, dim=1)
            alone = (
                [physical_marginals(spec, *conditional.marginal(sites, "simulator"))[0].mean((1, 3))]
                if spec.biased
                else []
            )
            pieces.append(torch.stack([mean, lower, upper, *alone], dim=1))
    values = spec.physical_scaling.unscale(torch.cat(pieces)).cpu().numpy()
    columns = ["mean", "lower", "upper", "simulator"][: values.shape[1]]
    return {
        output: pd.DataFrame(values[..., index], designs.index, columns)
        for index, output in enumerate(fit.spec.outputs)
    }


def cost_of_average(fit: Fit, settings: int) -> int:
    spec = fit.spec
    return fit.compiled.footprint(settings) + len(spec.outputs) * settings**2 * len(spec.inputs)


def least_height(spec: Specification, output: str) -> float:
    return 0.1 * spec.physical_spread(output)


def residuals(fit: Fit) -> pd.DataFrame:
    """Returns each measurement less the model's mean, on the models' scale, in a column by output."""
    spec, measurements = fit.spec, fit.spec.measurements
    assert measurements is not None
    predicted = prediction.predict(fit, measurements, "reality", LEVEL)
    columns = {}
    for name in spec.outputs:
        seen, mean = spec.scale_of(name).scale(np.stack([measurements[name], predicted[f"{name}_mean"]]))
        columns[name] = seen - mean
    return pd.DataFrame(columns, measurements.index)


def on_curve(scale: Scale, curve: pd.DataFrame, places: pd.Series, offsets: pd.Series) -> pd.Series:
    """Returns partial residuals, which lie as far from the curve as the measurements do from the model."""
    inside = places.between(curve.index[0], curve.index[-1])
    heights = scale.unscale(scale.scale(np.interp(places, curve.index, curve["mean"])) + offsets.to_numpy())
    return pd.Series(heights, places.to_numpy())[inside.to_numpy()].dropna()


def setting(spec: Specification, name: str, value: float) -> str:
    if (categories := spec.variables[name].categories) is not None:
        return f"{name} = {categories[int(value)]}"
    shown = (
        pd.Timestamp(value, unit="D").date()
        if holds_dates(spec, name)
        else within(value, spec.variables[name].high - spec.variables[name].low)
    )
    return f"{name} = {shown}"


def holds_dates(spec: Specification, name: str) -> bool:
    return name == spec.series and spec.dated
