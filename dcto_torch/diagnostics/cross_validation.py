"""Checks the emulator and the calibrated model by leave-one-out cross-validation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import binom, norm
from torch import Tensor

from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.models import point_estimate
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.count_prediction import MOST_COUNTS, CountPrediction
from dcto_torch.models.fit import Fit
from dcto_torch.models.likelihoods.protocol import LeftOutRows
from dcto_torch.models.physical import physical_marginals
from dcto_torch.problem.reading import censoring_column
from dcto_torch.reporting.precision import as_text

# The more rows there are, the less one of them moves the parameters, and the fewer draws reweighting needs.
_DRAWS, _FEWEST_DRAWS, _MANY_ROWS = 400, 32, 50
# A MAP fit is made again without each row, up to this many. Beyond that, one row hardly moves the estimate.
_MOST_REFITS = 200
# A run is outlying when its error is surprising, large against the output, and far above the other runs'
# errors.
_OUTLYING_Z, _OUTLYING_SHARE, _OUTLYING_RATIO = 4.0, 0.25, 6.0


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Holds each run, and each measurement, predicted from all the others.

    `runs` and `measurements` have a row for each value: its `row` in the table, `output`, `observed`,
    `predicted`, `sd` and `z`. `runs` also says which are `outlying`. Under a transform, or errors that are
    not Gaussian, `z` and the `error` are on the model's scale, and there are the ends of a 90% interval,
    `lower` and `upper`, and the `log_score`. A censored cell is left out.
    """

    runs: pd.DataFrame
    measurements: pd.DataFrame

    @classmethod
    def stacked(cls, each: Mapping[str, "CrossValidation"]) -> "CrossValidation":
        """Joins those of several experiments, with each one's name before its outputs."""

        def named(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
            parts = [
                rows.assign(output=f"{name}: " + rows["output"]) for name, rows in tables.items() if len(rows)
            ]
            return pd.concat(parts or tables.values(), ignore_index=True)

        return cls(
            named({n: v.runs for n, v in each.items()}), named({n: v.measurements for n, v in each.items()})
        )

    @property
    def scores(self) -> pd.DataFrame:
        """Returns a row of scores for each table and output.

        They are `rmse`, the `coverage` of 90% intervals, and `log_score`, the mean of -z² - log sd².
        """
        rows = {
            (name, output): scores_of(part)
            for name, table in (("runs", self.runs), ("measurements", self.measurements))
            for output, part in table.groupby("output", sort=False)
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["table", "output"])
        return pd.DataFrame(
            list(rows.values()), index=index, columns=["count", "rmse", "coverage", "log_score"]
        )

    @property
    def outliers(self) -> pd.DataFrame:
        """Returns the runs that disagree with all the others."""
        return self.runs[self.runs["outlying"]].drop(columns="outlying")

    def __repr__(self) -> str:
        if self.scores.empty:
            return "Nothing to cross-validate: there are no runs and no measurements."
        outliers = (
            "" if self.outliers.empty else f"\n\nOutlying runs:\n{as_text(self.outliers.set_index('row'))}"
        )
        return as_text(self.scores) + outliers


def scores_of(table: pd.DataFrame) -> dict[str, float]:
    return {
        "count": len(table),
        "rmse": math.sqrt(((table["observed"] - table["predicted"]) ** 2).mean()),
        "coverage": (table["z"].abs() < norm.ppf(0.95)).mean(),
        "log_score": log_scores(table).mean(),
    }


def covers_too_little(coverage: float, count: int) -> bool:
    """True if 90% intervals hold so few values that neither chance nor a slightly heavy tail explains it."""
    return coverage < 0.75 and binom.cdf(round(coverage * count), count, 0.9) < 0.002


def log_scores(table: pd.DataFrame) -> pd.Series:
    """Returns twice each log density in physical units, plus log 2π.

    So they compare between transforms.
    """
    return table["log_score"] if "log_score" in table else -(table["z"] ** 2) - np.log(table["sd"] ** 2)


def model_errors(table: pd.DataFrame) -> pd.Series:
    """Returns the errors after any transform, on the scale of an output's spread."""
    return table["error"] if "error" in table else table["observed"] - table["predicted"]


def validate_runs(fit: Fit) -> pd.DataFrame:
    if (left_out := fit.compiled.simulator_model.left_out()) is None:
        return _empty().assign(outlying=False)
    table = _table(fit, left_out.runs, left_out.errors, left_out.variances)
    error = model_errors(table).abs()
    width = table["output"].map({output: fit.spec.spread(output) for output in fit.spec.outputs})
    usual = error.groupby(table["output"]).transform("quantile", 0.9)
    outlying = (
        (table["z"].abs() > _OUTLYING_Z)
        & (error > _OUTLYING_SHARE * width)
        & (error > _OUTLYING_RATIO * usual)
    )
    return table.assign(outlying=outlying & (not fit.spec.axes and not fit.spec.is_stochastic))


def validate_measurements(fit: Fit, refit: bool = True) -> pd.DataFrame:
    """Predicts each measurement from the others, which is exact for given parameters.

    Sampled parameters are reweighted to forget each row, by importance sampling. A MAP fit is refitted.
    """
    measurements = fit.spec.measurements
    if measurements is None:
        return _empty()
    if fit.estimate is not None and refit and not fit.shared_with and len(measurements) <= _MOST_REFITS:
        refits = point_estimate.without_each_row(fit.compiled, fit.estimate.unsqueeze(0))
        each = _leave_one_out(fit, fit.compiled.parameters.unpack(refits)[0])
        return _table(fit, measurements, *(part.diagonal(dim1=0, dim2=2) for part in each))
    count = max(min(_DRAWS, _DRAWS * _MANY_ROWS // len(measurements)), _FEWEST_DRAWS)
    values = fit.evenly(min(fit.count, count)) if fit.estimate is None else fit.central()
    errors, variances, log_densities = _leave_one_out(fit, values)
    weights = (-log_densities).nan_to_num(0.0, 0.0, 0.0).softmax(0)
    # Truncated importance sampling (Ionides 2008): no one draw may decide a prediction.
    weights = weights.clamp(max=len(weights) ** -0.5)
    weights = weights / weights.sum(0)
    error = (weights * errors).sum(0)
    variance = (weights * (variances + (errors - error).square())).sum(0)
    return _table(fit, measurements, error, variance, (weights.log() + log_densities).logsumexp(0))


def _leave_one_out(fit: Fit, values: Values) -> LeftOutRows:
    observations = fit.compiled.observations
    assert observations is not None
    inducing, grouping = len(observations.inducing), fit.compiled.grouping
    if grouping is not None:
        inducing = grouping.levels[-1].inducing.shape[-1] ** 2 if grouping.integrates else 1
    size = chunk_size(
        fit.compiled.footprint(inducing) + observations.values.numel() * inducing, fit.compiled.device, 2
    )
    with torch.no_grad():
        pieces = [
            Conditional(fit.compiled, select(values, slice(start, start + size))).given.leave_one_out()
            for start in range(0, count_of(values), size)
        ]
    return LeftOutRows(*map(torch.cat, zip(*pieces, strict=True)))


def _table(
    fit: Fit, frame: pd.DataFrame, errors: Tensor, variances: Tensor, log_densities: Tensor | None = None
) -> pd.DataFrame:
    """Tabulates leave-one-out errors in physical units.

    A Student error is scored by its own density, and any other as a Gaussian on the model's scale.
    """
    spec, scaling = fit.spec, fit.spec.output_scaling
    observed, z = errors.new_tensor(frame[list(spec.outputs)].to_numpy(float)), errors * variances.rsqrt()
    means = scaling.scale(observed).T - errors
    centre, spread = physical_marginals(spec, means, variances)
    columns = {
        "observed": observed,
        "predicted": spec.physical_scaling.unscale(centre.T),
        "sd": spec.physical_scaling.unscale_difference(spread.sqrt().T),
        "z": z.T,
    }
    if not scaling.is_linear or not spec.has_gaussian_noise:
        scores, reach = -z.square() - variances.log(), norm.ppf(0.95) * variances.sqrt()
        if log_densities is not None:
            is_student = errors.new_tensor([[each.is_student] for each in spec.noise]) > 0
            scores = (2 * log_densities + math.log(2 * math.pi)).where(is_student, scores)
        columns |= {
            "error": scaling.unscale_difference(errors.T),
            "lower": scaling.unscale((means - reach).T),
            "upper": scaling.unscale((means + reach).T),
            "log_score": scores.T + 2 * scaling.slope(observed).log(),
        }
    parts, arrays = [], {name: values.cpu().numpy() for name, values in columns.items()}
    if frame is spec.measurements:
        _as_counts(fit, frame, means, variances, arrays)
    for k, output in enumerate(spec.outputs):
        part = pd.DataFrame(
            {"row": frame.index, "output": output} | {name: each[:, k] for name, each in arrays.items()}
        )
        is_censored = (
            frame[censoring_column(output)].to_numpy() != 0 if censoring_column(output) in frame else False
        )
        parts.append(part[part["observed"].notna() & ~np.asarray(is_censored)].sort_values("row"))
    return pd.concat(parts, ignore_index=True)


def _as_counts(
    fit: Fit, rows: pd.DataFrame, means: Tensor, variances: Tensor, table: dict[str, np.ndarray]
) -> None:
    """Changes the columns of the outputs that are counts, whose moments are of what each is drawn about."""
    shown, (means, variances) = (
        fit.spec.reading.named(rows),
        (each.nan_to_num(0.0)[None] for each in (means, variances)),
    )
    for start in range(0, len(rows), MOST_COUNTS):
        some = slice(start, start + MOST_COUNTS)
        for k, counts in CountPrediction.by_output(
            fit, rows[some], means[..., some], variances[..., some]
        ).items():
            observed = shown[fit.spec.outputs[k]].to_numpy()[some]
            columns = dict(zip(("predicted", "sd", "lower", "upper"), counts.statistics(0.9), strict=True))
            for name, values in (columns | counts.scores(observed) | {"observed": observed}).items():
                table[name][some, k] = values


def _empty() -> pd.DataFrame:
    return pd.DataFrame(columns=["row", "output", "observed", "predicted", "sd", "z"], dtype=float)
