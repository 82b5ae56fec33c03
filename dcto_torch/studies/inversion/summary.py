"""From the runs of an inversion to its result."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from dcto_torch.active.matching.failures import failures_of
from dcto_torch.active.matching.knots import Knots
from dcto_torch.active.matching.log import RunLog
from dcto_torch.active.matching.solving import clouds, sweeps
from dcto_torch.active.matching.state import History
from dcto_torch.active.matching.whole_series import series_emulator
from dcto_torch.diagnostics.inversion import GOOD_ENOUGH, judge
from dcto_torch.simulation.run_table import unused
from dcto_torch.studies.inversion.result import Inversion

_RULED_OUT = 3.0
_SAMPLE = 4096


def summarise(
    log: RunLog, history: History, knots: Knots, method: str, noise_sd: float | None, tolerance: float
) -> Inversion:
    observed, best = log.observed, history.best
    simulated = observed.at_target_times(log.series[best])
    rmse = observed.scale * float(np.sqrt(history.distances[best]))
    # Like the residuals, noise is in units of the target's spread from here on.
    noise = _roughness(history.residuals[best]) if noise_sd is None else noise_sd / observed.scale
    # With no noise_sd, the best run shows how near is near enough, if it does better than a constant.
    allowed = float(np.clip(rmse / observed.scale, GOOD_ENOUGH, 1.0)) if noise_sd is None else noise
    plausible, share = _plausible(history, max(allowed, tolerance / observed.scale))
    return Inversion(
        method=method,
        seed=log.journal.seed,
        bounds=log.bounds,
        best=dict(zip(log.bounds, log.journal.requests[best].inputs, strict=True)),
        rmse=rmse,
        r_squared=_r_squared(observed.transformed(simulated), observed.values, observed.weights),
        norm_d=float(history.distances[best]) if observed.spread else np.nan,
        noise_sd=noise * observed.scale,
        runs=_runs(log, history),
        series=pd.DataFrame(dict(sorted(log.series.items()))).rename_axis(columns="run"),
        fit=pd.DataFrame({"target": observed.series, "best": simulated}),
        knots=pd.DataFrame(
            {
                "time": observed.series.index[knots.positions].to_flat_index(),
                "error": knots.errors,
                "used": np.arange(len(knots.positions)) < knots.count,
            }
        ),
        plausible=pd.DataFrame(log.box.physical(plausible), columns=list(log.bounds)),
        plausible_share=share,
        _findings=tuple(judge(log, history, plausible, noise, noise_sd is not None, tolerance)),
    )


def _roughness(residuals: np.ndarray) -> float:
    """The size of the part of the residuals that is independent from one time to the next."""
    if len(residuals) < 3:
        return 0.0
    # Second differences of independent errors have six times their variance, and hardly see a smooth misfit.
    return float(
        np.sqrt(min(len(residuals) * np.mean(np.diff(residuals, 2) ** 2) / 6, residuals @ residuals))
    )


def _plausible(history: History, allowed: float) -> tuple[np.ndarray, float]:
    """Points whose residuals may be no longer than `allowed`, and their share of the unit cube."""
    # The mean square of n independent errors has a standard deviation of sqrt(2/n) times itself.
    limit = allowed * np.sqrt(1 + _RULED_OUT * np.sqrt(2 / len(history.residuals[history.best])))
    spread = qmc.Sobol(history.dimensions, rng=history.generator).random(_SAMPLE)
    # A small region would slip between evenly spread points.
    best = history.points[history.best]
    points = np.vstack([spread, clouds(history, best, 200), *sweeps(best)])
    chance = failures_of(history).chance_of_success(history.tensor(points)).cpu().numpy()
    kept = chance >= 0.5 * chance.max()
    if len(history.residuals) > history.dimensions:
        kept &= least_misfit(history, points) <= limit
    runs = history.points[history.distances <= limit**2]
    return np.vstack([runs, points[kept]]), float(kept[:_SAMPLE].mean())


def least_misfit(history: History, points: np.ndarray) -> np.ndarray:
    """The shortest residuals at each point that keep every coefficient within 3 sd of its prediction."""
    fit = series_emulator(history)
    mean, variance = fit.predict(history.tensor(points))
    sd = (variance + fit.correlation.nugget * fit.variance).sqrt()
    return (mean.abs() - _RULED_OUT * sd).clamp_min(0).norm(dim=1).cpu().numpy()


def _r_squared(simulated: np.ndarray, target: np.ndarray, weights: np.ndarray) -> float:
    if not (np.ptp(simulated) and np.ptp(target)):
        return np.nan
    covariance = np.cov(simulated / np.ptp(simulated), target / np.ptp(target), aweights=weights)
    return float(min(covariance[0, 1] ** 2 / (covariance[0, 0] * covariance[1, 1]), 1.0))


def _runs(log: RunLog, history: History) -> pd.DataFrame:
    finished = sorted(log.journal.outcomes)
    table = log.inputs([log.journal.requests[run] for run in finished])
    distances = history.distances[finished]
    added = {
        "rmse": np.where(np.isfinite(distances), log.observed.scale * np.sqrt(distances), np.nan),
        "stage": history.stages[finished].tolist(),
        "failure": [str(log.faults.get(run, "")) for run in finished],
    }
    for name, values in added.items():
        table[unused(name, table.columns)] = values
    return table
