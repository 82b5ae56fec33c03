"""The findings of an inversion."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dcto_torch.active.matching.gauss_newton import measured_slopes
from dcto_torch.active.matching.solving import solve, sweeps
from dcto_torch.active.matching.state import SearchState
from dcto_torch.active.matching.whole_series import series_emulator
from dcto_torch.active.runs import Runs
from dcto_torch.findings import Finding
from dcto_torch.gp.kriging import Kriging
from dcto_torch.words import in_words

# As shares of the ranges: an input this near a bound is on it, and a slope measured this near the best run
# is taken over the emulator's.
_ON_BOUND, _PROBED_NEAR = 1e-3, 0.05
# An RMSE under this share of the target's spread is a match, unless the user knows the noise to be smaller.
GOOD_ENOUGH = 0.02
# Inputs trade off when moving them together changes the series by under this share of moving one alone.
_COLLINEAR = 0.02


def inversion_findings(
    state: SearchState, plausible: np.ndarray, noise: float, noise_is_known: bool
) -> Iterator[Finding]:
    """Yields the findings about the best run. `noise` is a share of the target's spread."""
    plan = state.plan
    yield from _lost_runs(state.runs)
    if len(state.residuals) <= state.dimensions:
        yield Finding(
            "not-converged",
            f"Only {len(state.residuals)} runs succeeded, too few to search {state.dimensions} inputs. "
            "The answer is just the best of them. Make more runs, in ranges where the simulator works.",
        )
        return
    fit = series_emulator(state)
    # A short series shows its noise only roughly: to about 1 / sqrt(times) of itself.
    margin = max(1.5, np.exp(2.5 / np.sqrt(len(state.residuals[state.best]))))
    accepted = max(margin * noise, plan.tolerance / plan.observed.scale, 0 if noise_is_known else GOOD_ENOUGH)
    if state.distances[state.best] > accepted**2:
        yield from _shortfall(state, fit, noise, noise_is_known)
    if not len(plausible):
        yield Finding(
            "infeasible",
            "The plausible set is empty: wherever the emulator was tried, the misfit is more than 3 standard "
            f"deviations above {'noise_sd' if noise_is_known else 'the spread of the target'}. The best run "
            "is the least bad, not a match. Widen the ranges, or allow for bias with a larger noise_sd.",
        )
    idle = _idle_inputs(state, fit, noise)
    names = np.array(state.runs.names)[plan.box.moved]
    if idle.any():
        yield Finding(
            "not-identified",
            f"The series hardly changes with {_listed(names[idle])}, so the best run's value for that "
            "is arbitrary. Fix it from other knowledge, or match an output that depends on it.",
        )
    yield from _on_bounds(state, idle)
    yield from _trade_offs(state, fit, names, idle)


def _lost_runs(runs: Runs[np.ndarray]) -> Iterator[Finding]:
    if runs.failures:
        reason, count = Counter(runs.failures[run] for run in sorted(runs.failures)).most_common(1)[0]
        yield Finding(
            "rows-dropped",
            f"{len(runs.failures)} of {len(runs.finished)} runs failed; {count} {reason}. The search avoids "
            "regions where runs fail, and would miss a better match inside one. The reasons are in .runs.",
        )
    if runs.interruption is not None:
        yield Finding(
            "not-converged",
            "The executor broke, so the search stopped before its budget was spent. Call again with a new "
            "executor; a journal lets the call resume.",
        )


def _shortfall(state: SearchState, fit: Kriging, noise: float, noise_is_known: bool) -> Iterator[Finding]:
    scale, distance = state.plan.observed.scale, state.distances[state.best]
    seen = (
        f"The best run has RMSE {scale * np.sqrt(distance):.4g}, where "
        f"{'noise_sd' if noise_is_known else 'noise in the target'} accounts for about {scale * noise:.2g}"
    )
    solution = solve(state, [fit], state.points[state.best])
    points = np.vstack([solution, state.generator.random((1000, state.dimensions))])
    mean, variance = fit.predict(state.tensor(points))
    # The mean of the squared distance, less two of its standard deviations.
    sd = (4 * mean.square() * variance + 2 * variance.square()).sum(dim=1).sqrt()
    hope = float(((mean.square() + variance).sum(dim=1) - 2 * sd).min())
    if hope < 0.5 * distance or float(mean[0].square().sum()) < 0.95 * distance:
        yield Finding(
            "not-converged",
            f"{seen}, and the emulator leaves room for a better match. The inputs may be far from the best "
            "ones. Raise the budget; with a journal, the runs so far are kept.",
        )
    if hope >= 0.5 * distance:
        yield Finding(
            "target-unreachable",
            f"{seen}, and the emulator expects nothing much better within the ranges. The inputs are then "
            "making up for what the simulator lacks. Check the units and ranges, or learn the bias with "
            "calibrate.",
        )


def _idle_inputs(state: SearchState, fit: Kriging, noise: float) -> np.ndarray:
    """Which inputs, swept over their range from the best run, move the series by next to nothing."""
    means = [fit.predict_mean(state.tensor(sweep)) for sweep in sweeps(state.points[state.best])]
    effects = np.array([float((mean - mean.mean(dim=0)).norm(dim=1).max()) for mean in means])
    strongest = effects.max()
    # A very strong input must not make the others look idle, so the target's spread caps the yardstick.
    limits = np.full(len(effects), 1e-2 * min(strongest, 1.0))
    # The emulator cannot tell a small effect from none, but a probe can.
    for k, slope in measured_slopes(state, _PROBED_NEAR).items():
        if effects[k] < 0.5 * strongest:
            effects[k], limits[k] = np.linalg.norm(slope) / 2, limits[k] / 100
    detectable = noise / np.sqrt(len(state.residuals[state.best]))
    return effects <= np.maximum(limits, max(min(detectable, 0.1 * strongest), 1e-12))


def _on_bounds(state: SearchState, idle: np.ndarray) -> Iterator[Finding]:
    best = state.runs.requests[state.best].inputs
    for j, is_idle in zip(state.plan.box.moved, idle, strict=True):
        variable = state.plan.box.variables[j]
        name, bounds = variable.name, (variable.low, variable.high)
        place = float(variable.fraction_of(state.tensor(np.array(best[j]))))
        if min(place, 1 - place) < _ON_BOUND and not is_idle:
            side = round(place)
            yield Finding(
                "on-bound",
                f'"{name}" is on its {("lower", "upper")[side]} bound, {bounds[side]:g}. A better match '
                "may lie beyond it, and the other inputs may be making up for that. Widen its range if that "
                "is physical.",
            )


def _trade_offs(state: SearchState, fit: Kriging, names: np.ndarray, idle: np.ndarray) -> Iterator[Finding]:
    measured = measured_slopes(state, _PROBED_NEAR)
    if len(measured) == state.dimensions:
        slopes = np.column_stack([measured[k] for k in range(state.dimensions)])
    else:
        slopes = fit.jacobian(state.tensor(state.points[state.best])).cpu().numpy()
    lengths = np.linalg.norm(slopes, axis=0)
    active = ~idle & (lengths > 0)
    if active.sum() < 2:
        return
    directions = slopes[:, active] / lengths[active]
    squares, vectors = np.linalg.eigh(directions.T @ directions)
    involved = np.linalg.norm(vectors[:, squares < _COLLINEAR**2], axis=1) > 0.1
    if involved.any():
        yield Finding(
            "confounded",
            f"{_listed(names[active][involved])} trade off: near the best run, a change in one can be "
            "undone by the others with almost no change in the series. Trust the series, not these values "
            "one by one. Fix one of them from other knowledge, or match more data.",
        )


def _listed(names: np.ndarray) -> str:
    return in_words((f'"{name}"' for name in names), most=len(names))
