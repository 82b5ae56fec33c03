"""Scores a fit on measurements that it has not seen: a further table, or whole groups left out."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch.special import ndtr, ndtri

from dcto_torch import clock
from dcto_torch.diagnostics.cross_validation import CrossValidation, scores_of, validate_runs
from dcto_torch.errors import InputError
from dcto_torch.models import prediction
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.count_prediction import CountPrediction
from dcto_torch.models.fit import Fit
from dcto_torch.models.joint_fit import refitted
from dcto_torch.problem import checks
from dcto_torch.problem.counts import trials_column
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.gauges import GAUGE
from dcto_torch.problem.reading import censoring_column, group_names
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specimens import in_natural_order
from dcto_torch.tables import Table

# Of the intervals whose coverage is scored. It is that of every other interval that a result shows.
_LEVEL = 0.9
# Up to this many groups are left out one at a time, and more are left out in that many folds. Each fold is a
# whole refit.
_MOST_ALONE, _FOLDS = 12, 5
# A prediction rests on a few hundred draws, so a refit can be short. Past this R-hat it has not settled.
_REFIT_ESS, _REFIT_DRAWS, _UNSETTLED = 100, 120, 1.25


def score(fit: Fit, table: Table) -> pd.DataFrame:
    spec = fit.spec
    outputs = [name for name in spec.outputs if table.has(name)] or list(spec.outputs)
    measured = spec.reading.measured(table, outputs)
    spec.reading.require_domains(table.label, measured)
    rows = prediction.sites_in(spec, table, "measurement").join(measured)
    if (checked := held_out(fit, rows)).empty:
        raise InputError(f"{table.label} has no measured value of {', '.join(spec.outputs)} to score.")
    alone = prediction.predict(fit, rows, "simulator", _LEVEL).set_axis(rows.index)
    for name in filter(spec.reading.counts.__contains__, outputs):
        alone[f"{name}_mean"] *= rows[trials_column(name)]
    scores = {
        name: scores_of(part)
        | {"rmse_simulator": _rms(part["observed"] - alone.loc[part["row"], f"{name}_mean"].to_numpy())}
        for name, part in checked.groupby("output", sort=False)
    }
    return pd.DataFrame.from_dict(scores, orient="index").rename_axis("output")


def held_out(fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    """Predicts unseen `rows`, and returns a table like that of `CrossValidation`.

    `z` is the normal score of a value's place in its prediction.
    """
    spec, predicted = fit.spec, prediction.predict(fit, rows, "measurement", _LEVEL)
    rows = rows.reindex(columns=list(dict.fromkeys([*rows, *spec.outputs])))
    observed = spec.output_tensor(rows, fit.settings.device)
    z, log_density, errors = torch.empty(3, *observed.shape, dtype=observed.dtype, device=observed.device)
    shown, counted = spec.reading.named(rows), dict[tuple[int, str], np.ndarray]()
    with torch.no_grad():
        for places, means, variances in prediction.components(fit, rows, "measurement"):
            for k, counts in CountPrediction.by_output(fit, rows.iloc[places], means, variances).items():
                for column, found in counts.scores(shown[spec.outputs[k]].to_numpy()[places]).items():
                    counted.setdefault((k, column), np.empty(len(rows)))[places] = found
            each = (observed[:, places] - means) * variances.rsqrt()
            z[:, places], errors[:, places] = (
                ndtri(ndtr(each).mean(0).clamp(1e-15, 1 - 1e-15)),
                observed[:, places] - means.mean(0),
            )
            log_density[:, places] = ((-each.square() - variances.log()) / 2).logsumexp(0) - math.log(
                len(each)
            )
    scaling = spec.output_scaling
    scores = 2 * (log_density.T + scaling.slope(scaling.unscale(observed.T)).log())
    further = {"z": z.T, "error": scaling.unscale_difference(errors.T), "log_score": scores}
    parts = []
    for k, name in enumerate(spec.outputs):
        columns = {"row": rows.index, "output": name, "observed": shown[name].to_numpy()}
        columns |= {
            new: predicted[f"{name}_{old}"].to_numpy()
            for new, old in (("predicted", "mean"), *((s, s) for s in ("sd", "lower", "upper")))
        }
        part = pd.DataFrame(
            columns
            | {column: counted.get((k, column), each[:, k].cpu().numpy()) for column, each in further.items()}
        )
        is_plain = np.asarray(rows.get(censoring_column(name), 0)) == 0
        parts.append(part[part["observed"].notna() & is_plain])
    return pd.concat(parts, ignore_index=True)


def without_each(fit: Fit, by: str, folds: int | None) -> CrossValidation:
    """Cross-validates by group. The model is fitted again for each fold, with the emulator as it is."""
    spec, labels = fit.spec, labels_of(fit.spec, by)
    assert spec.measurements is not None
    if len(names := in_natural_order(labels)) < 2:
        raise InputError(f'"{by}" has one value in all the measurements, so leaving it out leaves nothing.')
    count = (
        (len(names) if len(names) <= _MOST_ALONE else _FOLDS)
        if folds is None
        else checks.whole(folds, "folds", 2)
    )
    fold_of = labels.map({name: place % count for place, name in enumerate(names)}).to_numpy()
    settings = replace(fit.settings, method="modular", ess=_REFIT_ESS, options={"max_draws": _REFIT_DRAWS})
    parts, unsettled = [], 0
    for fold in np.unique(fold_of):
        clock.stage(f"leaving out fold {fold + 1} of {fold_of.max() + 1}")
        compiled = compile_problem(
            spec.of_rows(np.flatnonzero(fold_of != fold)), fit.compiled.simulator_model, fit.settings.device
        )
        refit = refitted(fit, compiled, settings)
        unsettled += (
            refit.caveat is not None or np.fmax.reduce(refit.draws.convergence.r_hat, initial=1) > _UNSETTLED
        )
        parts.append(held_out(refit, spec.measurements[fold_of == fold]))
    if unsettled:
        warnings.warn(
            f"{unsettled} of the {len(parts)} refits did not settle, so the scores are rough.", stacklevel=4
        )
    table = pd.concat(parts).sort_values("row", kind="stable").reset_index(drop=True)
    table.insert(1, by if by not in table else f"{by} left out", labels[table["row"]].to_numpy())
    return CrossValidation(validate_runs(fit), table)


def labels_of(spec: Specification, by: str) -> pd.Series:
    """Returns any column of the measurements as text, for each clean row."""
    if spec.measurements is None:
        raise InputError("by names a column of the measurements, and the problem has none.")
    (name,) = checks.names([by], "by")
    if name in spec.levels:
        depth = spec.levels.index(name)
        places = spec.nesting.places(spec.measurements)[:, depth]
        return pd.Series(np.take(spec.nesting.names[depth], places), spec.measurements.index, dtype=object)
    if name == GAUGE and spec.field and not spec.arguments["measurements"].has(name):
        places = spec.measurements[list(spec.field)].to_numpy()
        return pd.Series(
            [", ".join(f"{x:.7g}" for x in each) for each in places], spec.measurements.index, object
        )
    labels = group_names(spec.arguments["measurements"], name).loc[spec.measurements.index]
    if (labels == "").any():
        raise InputError(
            f'"{by}" is empty in {list_rows(labels.index[labels == ""])} of the measurements. Fill it in.'
        )
    return labels


def _rms(values: pd.Series) -> float:
    return math.sqrt((values**2).mean())
