"""The model's predictions along one variable, with few enough draws to stay quick."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from dcto_torch.design.space import DesignSpace
from dcto_torch.inference.density import chunk_size
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable
from dcto_torch.studies.calibration import prediction
from dcto_torch.studies.calibration.fit import PREDICTION_DRAWS, Fit

LEVEL = 0.9
STEPS = 41
# In numbers computed, for all of one chart.
_BUDGET = 3e7
_FEWEST_DRAWS = 32


def thinned(fit: Fit, numbers: float) -> Fit:
    """The fit with as many draws as a chart can afford, when each draw costs that many `numbers`."""
    count = max(int(_BUDGET / max(numbers, 1)), _FEWEST_DRAWS)
    return (
        fit if count >= min(fit.count, PREDICTION_DRAWS) else replace(fit, values=fit.evenly(count), chains=1)
    )


def steps_along(variable: Variable, count: int = STEPS) -> np.ndarray:
    if variable.levels is None:
        return np.unique(np.linspace(variable.low, variable.high, count))
    places = np.linspace(0, len(variable.levels) - 1, count).round().astype(int)
    return np.unique(np.asarray(variable.levels)[places])


def at_sites(fit: Fit, sites: pd.DataFrame, of: str = "reality") -> dict[str, pd.DataFrame]:
    """By output: `mean`, `lower` and `upper` at each row, and the `simulator`'s mean if there is a bias."""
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
    """As `at_sites`, for the average over the control settings at each design."""
    conditional: Conditional = fit.predictive
    physical = space.at.new_tensor(designs.to_numpy(float)).unsqueeze(1)
    size = chunk_size(count_of(conditional.values) * cost_of_average(fit, len(space.at)), 1)
    pieces = []
    with torch.no_grad():
        for piece in physical.split(4 * size):
            sites = space.sites(piece)
            means, covariances = conditional.joint(sites)
            variances = covariances.mean((-2, -1)).clamp(min=1e-30)
            mean, _, lower, upper = prediction.mixture_statistics(
                means.mean(-1).transpose(0, 1), variances.transpose(0, 1), LEVEL
            )
            alone = [conditional.marginal(sites, "simulator")[0].mean((1, 3))] if fit.spec.biased else []
            pieces.append(torch.stack([mean, lower, upper, *alone], dim=1))
    values = fit.spec.output_scaling.unscale(torch.cat(pieces)).cpu().numpy()
    columns = ["mean", "lower", "upper", "simulator"][: values.shape[1]]
    return {
        output: pd.DataFrame(values[..., index], designs.index, columns)
        for index, output in enumerate(fit.spec.outputs)
    }


def cost_of_average(fit: Fit, settings: int) -> int:
    spec = fit.spec
    return fit.reality.footprint(settings) + len(spec.outputs) * settings**2 * len(spec.inputs)


def least_height(spec: Specification, output: str) -> float:
    return 0.1 * spec.spread(output)


def residuals(fit: Fit) -> pd.DataFrame:
    """Each measurement less the model's mean there, with a column for each output."""
    measurements = fit.spec.measurements
    assert measurements is not None
    predicted = prediction.predict(fit, measurements[list(fit.spec.sites)], "reality", LEVEL)
    return pd.DataFrame(
        {name: measurements[name] - predicted[f"{name}_mean"].to_numpy() for name in fit.spec.outputs}
    )


def on_curve(curve: pd.DataFrame, places: pd.Series, offsets: pd.Series) -> pd.Series:
    """Partial residuals: points that lie as far from the curve as the measurements do from the model."""
    inside = places.between(curve.index[0], curve.index[-1])
    heights = np.interp(places, curve.index, curve["mean"]) + offsets.to_numpy()
    return pd.Series(heights, places.to_numpy())[inside.to_numpy()].dropna()
