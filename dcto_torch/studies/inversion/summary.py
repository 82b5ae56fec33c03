"""From the runs of an inversion to its result."""

from contextlib import suppress

import numpy as np
import pandas as pd

from dcto_torch.active.matching.plausible import plausible_inputs, roughness
from dcto_torch.active.matching.state import SearchState
from dcto_torch.active.runs import Unusable
from dcto_torch.diagnostics.checks import run_checks
from dcto_torch.diagnostics.inversion import CHECKS, GOOD_ENOUGH, InversionSubject
from dcto_torch.simulation.run_table import unused
from dcto_torch.studies.inversion.result import Inversion


def summarise(state: SearchState, method: str, noise_sd: float | None) -> Inversion:
    plan, runs, best = state.plan, state.runs, state.best
    observed, knots, series = plan.observed, plan.knots, {}
    for run in runs.finished:
        with suppress(Unusable):
            series[run] = observed.series_of(runs.journal.outcomes[run])
    simulated = observed.at_target_times(series[best])
    rmse = observed.scale * float(np.sqrt(state.distances[best]))
    # Like the residuals, noise is in units of the target's spread from here on.
    noise = roughness(state.residuals[best]) if noise_sd is None else noise_sd / observed.scale
    # With no noise_sd, the best run shows how near is near enough, if it does better than a constant.
    allowed = float(np.clip(rmse / observed.scale, GOOD_ENOUGH, 1.0)) if noise_sd is None else noise
    plausible, share = plausible_inputs(state, max(allowed, plan.tolerance / observed.scale))
    return Inversion(
        method=method,
        seed=runs.journal.seed,
        bounds=plan.box.bounds,
        best=dict(zip(runs.names, runs.requests[best].inputs, strict=True)),
        rmse=rmse,
        r_squared=_r_squared(observed.transformed(simulated), observed.values, observed.weights),
        norm_d=float(state.distances[best]) if observed.spread else np.nan,
        noise_sd=noise * observed.scale,
        runs=_runs(state),
        series=pd.DataFrame(series).rename_axis(columns="run"),
        fit=pd.DataFrame({"target": observed.series, "best": simulated}),
        knots=pd.DataFrame(
            {
                "time": observed.series.index[knots.positions].to_flat_index(),
                "error": knots.errors,
                "used": np.arange(len(knots.positions)) < knots.count,
            }
        ),
        plausible=pd.DataFrame(plan.box.physical(plausible), columns=runs.names),
        plausible_share=share,
        _findings=tuple(run_checks(CHECKS, InversionSubject(state, plausible, noise, noise_sd is not None))),
    )


def _r_squared(simulated: np.ndarray, target: np.ndarray, weights: np.ndarray) -> float:
    if not (np.ptp(simulated) and np.ptp(target)):
        return np.nan
    covariance = np.cov(simulated / np.ptp(simulated), target / np.ptp(target), aweights=weights)
    return float(min(covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1]), 1.0))


def _runs(state: SearchState) -> pd.DataFrame:
    finished = state.runs.finished
    table = state.runs.table(finished)
    distances = state.distances[finished]
    added = {
        "rmse": np.where(np.isfinite(distances), state.plan.observed.scale * np.sqrt(distances), np.nan),
        "stage": state.stages[finished].tolist(),
        "failure": [state.runs.failures.get(run, "") for run in finished],
    }
    for name, values in added.items():
        table[unused(name, table.columns)] = values
    return table
