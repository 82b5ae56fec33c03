"""What a loaded result gives through its public members, as plain data."""

import warnings

import numpy as np
import pandas as pd
import torch

import dcto_torch as dt
from tests.release.cases import codes

KINDS = ("reality", "simulator", "discrepancy", "measurement")
_FRACTIONS = np.array([[0.2, 0.7, 0.4, 0.6], [0.5, 0.15, 0.8, 0.3], [0.85, 0.45, 0.25, 0.75]])
_INVERSION = (
    *("method", "seed", "bounds", "best", "rmse", "r_squared", "norm_d", "noise_sd"),
    *("runs", "series", "fit", "knots", "plausible", "plausible_share"),
)


def observed(result):
    views = {
        dt.Calibration: _calibration,
        dt.Design: _design,
        dt.ParetoBands: _pareto,
        dt.Campaign: _campaign,
        dt.Inversion: _inversion,
        dt.Reliability: _reliability,
    }
    (view,) = [view for kind, view in views.items() if isinstance(result, kind)]
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\[extrapolation\]")
        return plain(view(result))


def design_in_brief(design):
    fit = design.calibration
    members = {name: getattr(design, name) for name in ("recommended", "expected", "optimum")}
    points = fit.problem.measurements[[*fit.problem.controls, *fit.problem.design]]
    return plain(members | {"summary": fit.summary(), "predict": fit.predict(points)})


def at_the_measurements(fit):
    """For a fit whose predictions need more than a point in a box, such as a node, a log or a group."""
    rows = fit.problem.measurements.drop(columns=list(fit.problem.outputs))
    predicted = {of: fit.predict(rows, of) for of in KINDS}
    seen = {"codes": codes(fit), "problem": _problem(fit.problem), "predict": predicted}
    return plain(seen | {"summary": fit.summary(), "draws": fit.draws})


def plain(value):
    """A long table is known by its length, its means and a few of its rows."""
    if isinstance(value, pd.DataFrame):
        rows = value if len(value) <= 12 else value.iloc[[0, len(value) // 2, -1]]
        means = {} if rows is value else value.select_dtypes("number").mean().to_dict()
        return plain({"rows": len(value), "index": rows.index, "cells": rows.to_dict("list"), "means": means})
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return float(f"{value:.8g}") if np.isfinite(value) else str(value)
    return value if isinstance(value, str | int | None) else str(value)


def differences(then, now, place="", share=1e-5):
    """Where `now` departs from `then`. It may have more keys, as a table may gain a column."""
    if isinstance(then, dict) and isinstance(now, dict):
        return [
            found
            for key, each in then.items()
            for found in differences(each, now.get(key, "missing"), f"{place}/{key}", share)
        ]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [
            found for i, each in enumerate(then) for found in differences(each, now[i], f"{place}/{i}", share)
        ]
    if isinstance(then, float) and isinstance(now, int | float):
        same = abs(now - then) <= 1e-6 + share * abs(then)
    else:
        same = then == now
    return [] if same else [f"{place}: {then!r} has become {now!r}"]


def _problem(problem):
    names = ("controls", "design", "calibration", "outputs", "runs", "measurements")
    return {name: getattr(problem, name) for name in names}


def _calibration(fit):
    low, high = fit.bounds
    X = low + (high - low) * torch.tensor(_FRACTIONS[:, : len(low)])
    points = dict(zip([*fit.problem.controls, *fit.problem.design], X.T.numpy(), strict=True)) or None
    seen = {
        "seed": fit.seed,
        "codes": codes(fit),
        "problem": _problem(fit.problem),
        "summary": fit.summary(),
        "summary rows": fit.summary().index,
        "draws": fit.draws,
        "approximations": len(fit.approximations),
        "bounds": fit.bounds,
        "predict": {of: fit.predict(points, of) for of in KINDS},
        "emulator": _process(fit.emulator, len(low) + len(fit.problem.calibration)),
        "discrepancy": _process(fit.discrepancy, len(low)),
    }
    if points:
        posterior = fit.model.posterior(X)
        seen["model"] = {
            "shape": posterior.mean.shape,
            "mean": posterior.mixture_mean,
            "sd": posterior.mixture_variance.sqrt(),
            "covariance": posterior.mixture_covariance_matrix[0],
        }
    return seen


def _process(process, inputs):
    if process is None:
        return None
    trained = process.train_inputs is not None
    inputs = process.train_inputs[0].shape[-1] if trained else inputs
    normal = process(torch.tensor(_FRACTIONS[:, :inputs]))
    covariance = normal.covariance_matrix
    mean = normal.mean if trained else normal.mean[0]
    return {
        "shape": normal.mean.shape,
        "mean": mean,
        "covariance": covariance if trained else covariance.mean(0),
        "runs": [process.train_inputs[0].shape, process.train_targets[..., :2]] if trained else None,
    }


def _design(design):
    return {
        **{name: getattr(design, name) for name in ("seed", "recommended", "expected", "optimum", "draws")},
        "codes": codes(design),
        "summary": design.summary(),
        "calibration": _calibration(design.calibration),
    }


def _pareto(bands):
    return {
        **{name: getattr(bands, name) for name in ("seed", "table", "front", "front_draws")},
        "codes": codes(bands),
        "calibration": _calibration(bands.calibration),
    }


def _reliability(risk):
    members = {name: getattr(risk, name) for name in ("probability", "draws", "by_limit", "failure_point")}
    return members | {
        "codes": codes(risk),
        "summary": risk.summary(),
        "calibration": _calibration(risk.calibration),
    }


def _campaign(campaign):
    return {
        **{name: getattr(campaign, name) for name in ("seed", "measurements", "pending", "failures")},
        "problem": _problem(campaign.problem),
    }


def _inversion(result):
    members = {name: getattr(result, name) for name in _INVERSION}
    return members | {"codes": codes(result), "summary": result.summary()}
