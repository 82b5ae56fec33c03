"""Leave-one-out checks of the emulator and of the calibrated model."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from torch import Tensor

from dcto_torch.inference.density import chunk_size
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.models import point_estimate
from dcto_torch.models.conditional import Conditional
from dcto_torch.studies.calibration.fit import Fit
from dcto_torch.studies.result import as_text

_DRAWS = 400
_MOST_REFITS = 200
# A run is outlying when its error is surprising, large against the output, and far above the other runs'
# errors.
_OUTLYING_Z, _OUTLYING_SHARE, _OUTLYING_RATIO = 4.0, 0.25, 6.0


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Each run, and each measurement, predicted from all the others.

    `runs` and `measurements` have a row for each value: its `row` in the table, `output`, `observed`,
    `predicted`, `sd` and `z`. `runs` also says which are `outlying`.
    """

    runs: pd.DataFrame
    measurements: pd.DataFrame

    @property
    def scores(self) -> pd.DataFrame:
        """By table and output: `rmse`, the `coverage` of 90% intervals, and `log_score`, the mean of -z² -
        log sd².
        """
        rows = {
            (name, output): {
                "count": len(part),
                "rmse": math.sqrt(((part["observed"] - part["predicted"]) ** 2).mean()),
                "coverage": (part["z"].abs() < norm.ppf(0.95)).mean(),
                "log_score": log_scores(part).mean(),
            }
            for name, table in (("runs", self.runs), ("measurements", self.measurements))
            for output, part in table.groupby("output", sort=False)
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["table", "output"])
        return pd.DataFrame(
            list(rows.values()), index=index, columns=["count", "rmse", "coverage", "log_score"]
        )

    @property
    def outliers(self) -> pd.DataFrame:
        """The runs that disagree with all the others."""
        return self.runs[self.runs["outlying"]].drop(columns="outlying")

    def __repr__(self) -> str:
        if self.scores.empty:
            return "Nothing to cross-validate: there are no runs and no measurements."
        outliers = (
            "" if self.outliers.empty else f"\n\nOutlying runs:\n{as_text(self.outliers.set_index('row'))}"
        )
        return as_text(self.scores) + outliers


def log_scores(table: pd.DataFrame) -> pd.Series:
    return -(table["z"] ** 2) - np.log(table["sd"] ** 2)


def validate_runs(fit: Fit) -> pd.DataFrame:
    if (left_out := fit.reality.belief.left_out()) is None:
        return _empty().assign(outlying=False)
    table = _table(fit, left_out.runs, left_out.errors, left_out.variances)
    error = (table["observed"] - table["predicted"]).abs()
    width = table["output"].map({output: fit.spec.spread(output) for output in fit.spec.outputs})
    usual = error.groupby(table["output"]).transform("quantile", 0.9)
    outlying = (
        (table["z"].abs() > _OUTLYING_Z)
        & (error > _OUTLYING_SHARE * width)
        & (error > _OUTLYING_RATIO * usual)
    )
    return table.assign(outlying=outlying & (fit.spec.series is None))


def validate_measurements(fit: Fit, refit: bool = True) -> pd.DataFrame:
    """Exact for given parameters.

    Sampled parameters are reweighted to forget each row; a MAP fit is refitted.
    """
    measurements = fit.spec.measurements
    if measurements is None:
        return _empty()
    if fit.estimate is not None and refit and len(measurements) <= _MOST_REFITS:
        refits = point_estimate.without_each_row(fit.reality, fit.estimate.unsqueeze(0))
        errors, variances = _leave_one_out(fit, fit.reality.parameters.unpack(refits)[0])
        return _table(fit, measurements, errors.diagonal(dim1=0, dim2=2), variances.diagonal(dim1=0, dim2=2))
    values = fit.evenly(min(fit.count, _DRAWS)) if fit.estimate is None else fit.central()
    errors, variances = _leave_one_out(fit, values)
    weights = ((errors.square() / variances + variances.log()) / 2).nan_to_num(0.0, 0.0, 0.0).softmax(0)
    # Truncated importance sampling (Ionides 2008): no one draw may decide a prediction.
    weights = weights.clamp(max=len(weights) ** -0.5)
    weights = weights / weights.sum(0)
    error = (weights * errors).sum(0)
    return _table(fit, measurements, error, (weights * (variances + (errors - error).square())).sum(0))


def _leave_one_out(fit: Fit, values: Values) -> tuple[Tensor, Tensor]:
    observations = fit.reality.observations
    assert observations is not None
    anchors = len(observations.anchors)
    size = chunk_size(fit.reality.footprint(anchors) + observations.values.numel() * anchors, 2)
    with torch.no_grad():
        pieces = [
            Conditional(fit.reality, select(values, slice(start, start + size))).leave_one_out()
            for start in range(0, count_of(values), size)
        ]
    errors, variances = zip(*pieces, strict=True)
    return torch.cat(errors), torch.cat(variances)


def _table(fit: Fit, frame: pd.DataFrame, errors: Tensor, variances: Tensor) -> pd.DataFrame:
    scaling = fit.spec.output_scaling
    error, sd = (scaling.unscale_difference(values.T).cpu().numpy() for values in (errors, variances.sqrt()))
    parts = []
    for k, output in enumerate(fit.spec.outputs):
        observed = frame[output].to_numpy()
        columns = [frame.index, output, observed, observed - error[:, k], sd[:, k], error[:, k] / sd[:, k]]
        part = pd.DataFrame(dict(zip(_empty().columns, columns, strict=True)))
        parts.append(part.dropna(subset="observed").sort_values("row"))
    return pd.concat(parts, ignore_index=True)


def _empty() -> pd.DataFrame:
    return pd.DataFrame(columns=["row", "output", "observed", "predicted", "sd", "z"], dtype=float)
