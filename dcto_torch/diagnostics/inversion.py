"""The findings of an inversion."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcto_torch.active.matching.gauss_newton import measured_slopes
from dcto_torch.active.matching.solving import solve, sweeps
from dcto_torch.active.matching.state import SearchState
from dcto_torch.active.matching.whole_series import series_emulator
from dcto_torch.diagnostics.checks import Check, unless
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


@dataclass(frozen=True)
class InversionSubject:
    """Holds a search and its `plausible` inputs. `noise` is a share of the target's spread."""

    state: SearchState
    plausible: np.ndarray
    noise: float
    noise_is_known: bool

    @property
    def has_too_few_runs(self) -> bool:
        return len(self.state.residuals) <= self.state.dimensions

    @cached_property
    def emulator(self) -> Kriging:
        return series_emulator(self.state)

    @cached_property
    def idle(self) -> np.ndarray:
        """Says which inputs, swept over their range from the best run, move the series by next to nothing."""
        state = self.state
        means = [
            self.emulator.predict_mean(state.tensor(sweep)) for sweep in sweeps(state.points[state.best])
        ]
        effects = np.array([float((mean - mean.mean(dim=0)).norm(dim=1).max()) for mean in means])
        strongest = effects.max()
        # A very strong input must not make the others look idle, so the target's spread caps the yardstick.
        limits = np.full(len(effects), 1e-2 * min(strongest, 1.0))
        # The emulator cannot tell a small effect from none, but a probe can.
        for k, slope in measured_slopes(state, _PROBED_NEAR).items():
            if effects[k] < 0.5 * strongest:
                effects[k], limits[k] = np.linalg.norm(slope) / 2, limits[k] / 100
        detectable = self.noise / np.sqrt(len(state.residuals[state.best]))
        return effects <= np.maximum(limits, max(min(detectable, 0.1 * strongest), 1e-12))

    def listed(self, inputs: np.ndarray) -> str:
        """Names those of the searched inputs."""
        names = np.array(self.state.runs.names)[self.state.plan.box.moved][inputs]
        return in_words((f'"{name}"' for name in names), most=len(names))


def failed_runs(subject: InversionSubject) -> list[Finding]:
    """Finds runs that failed, and gives the commonest reason."""
    runs = subject.state.runs
    if not runs.failures:
        return []
    reason, count = Counter(runs.failures[run] for run in sorted(runs.failures)).most_common(1)[0]
    message = (
        f"{len(runs.failures)} of {len(runs.finished)} runs failed; {count} {reason}. The search avoids "
        "regions where runs fail, and would miss a better match inside one. The reasons are in .runs."
    )
    return [Finding("rows-dropped", message)]


def broken_executor(subject: InversionSubject) -> list[Finding]:
    """Finds that the search stopped because its executor broke."""
    if (cause := subject.state.runs.interruption) is None:
        return []
    message = (
        f"The executor broke, so the search stopped before its budget was spent. A run {cause.rstrip('.')}. "
        "Call again with a new executor; a journal lets the call resume."
    )
    return [Finding("not-converged", message)]


def too_few_runs(subject: InversionSubject) -> list[Finding]:
    """Finds that too few runs succeeded to fit an emulator."""
    message = (
        f"Only {len(subject.state.residuals)} runs succeeded, too few to search {subject.state.dimensions} "
        "inputs. The answer is just the best of them. Make more runs, in ranges where the simulator works."
    )
    return [Finding("not-converged", message)] if subject.has_too_few_runs else []


def misfit(subject: InversionSubject) -> list[Finding]:
    """Finds a misfit beyond the noise, and says whether more runs could remove it."""
    state, noise, is_known = subject.state, subject.noise, subject.noise_is_known
    scale, distance = state.plan.observed.scale, state.distances[state.best]
    # A short series shows its noise only roughly: to about 1 / sqrt(times) of itself.
    margin = max(1.5, np.exp(2.5 / np.sqrt(len(state.residuals[state.best]))))
    if distance <= max(margin * noise, state.plan.tolerance / scale, 0 if is_known else GOOD_ENOUGH) ** 2:
        return []
    seen = (
        f"The best run has RMSE {scale * np.sqrt(distance):.4g}, where "
        f"{'noise_sd' if is_known else 'noise in the target'} accounts for about {scale * noise:.2g}"
    )
    solution = solve(state, [subject.emulator], state.points[state.best])
    points = np.vstack([solution, state.generator.random((1000, state.dimensions))])
    mean, variance = subject.emulator.predict(state.tensor(points))
    # The mean of the squared distance, less two of its standard deviations.
    sd = (4 * mean.square() * variance + 2 * variance.square()).sum(dim=1).sqrt()
    least, findings = float(((mean.square() + variance).sum(dim=1) - 2 * sd).min()), []
    if least < 0.5 * distance or float(mean[0].square().sum()) < 0.95 * distance:
        message = (
            f"{seen}, and the emulator leaves room for a better match. The inputs may be far from the best "
            "ones. Raise the budget; with a journal, the runs so far are kept."
        )
        findings.append(Finding("not-converged", message))
    if least >= 0.5 * distance:
        message = (
            f"{seen}, and the emulator expects nothing much better within the ranges. The inputs are then "
            "making up for what the simulator lacks. Check the units and ranges, or learn the bias with "
            "calibrate."
        )
        findings.append(Finding("target-unreachable", message))
    return findings


def nothing_plausible(subject: InversionSubject) -> list[Finding]:
    """Finds that every input is ruled out."""
    limit = "noise_sd" if subject.noise_is_known else "the spread of the target"
    message = (
        "The plausible set is empty: wherever the emulator was tried, the misfit is more than 3 standard "
        f"deviations above {limit}. The best run is the least bad, not a match. Widen the ranges, or allow "
        "for bias with a larger noise_sd."
    )
    return [] if len(subject.plausible) else [Finding("infeasible", message)]


def idle_inputs(subject: InversionSubject) -> list[Finding]:
    """Finds inputs that hardly change the series."""
    if not subject.idle.any():
        return []
    message = (
        f"The series hardly changes with {subject.listed(subject.idle)}, so the best run's value for that "
        "is arbitrary. Fix it from other knowledge, or match an output that depends on it."
    )
    return [Finding("not-identified", message)]


def inputs_on_bounds(subject: InversionSubject) -> list[Finding]:
    """Finds inputs of the best run that matter and lie at an end of their range."""
    state, findings = subject.state, []
    box, best = state.plan.box, state.runs.requests[state.best].inputs
    for j in np.array(box.moved)[~subject.idle]:
        variable = box.variables[j]
        place = float(variable.fraction_of(state.tensor(np.array(best[j]))))
        if min(place, 1 - place) < _ON_BOUND:
            side, bound = ("lower", variable.low) if place < 0.5 else ("upper", variable.high)
            message = (
                f'"{variable.name}" is on its {side} bound, {bound:g}. A better match may lie beyond it, and '
                "the other inputs may be making up for that. Widen its range if that is physical."
            )
            findings.append(Finding("on-bound", message))
    return findings


def trade_offs(subject: InversionSubject) -> list[Finding]:
    """Finds inputs whose slopes at the best run are nearly collinear."""
    state = subject.state
    if len(measured := measured_slopes(state, _PROBED_NEAR)) == state.dimensions:
        slopes = np.column_stack([measured[k] for k in range(state.dimensions)])
    else:
        slopes = subject.emulator.jacobian(state.tensor(state.points[state.best])).cpu().numpy()
    lengths = np.linalg.norm(slopes, axis=0)
    if len(active := np.flatnonzero(~subject.idle & (lengths > 0))) < 2:
        return []
    directions = slopes[:, active] / lengths[active]
    squares, vectors = np.linalg.eigh(directions.T @ directions)
    if not (involved := np.linalg.norm(vectors[:, squares < _COLLINEAR**2], axis=1) > 0.1).any():
        return []
    message = (
        f"{subject.listed(active[involved])} trade off: near the best run, a change in one can be undone by "
        "the others with almost no change in the series. Trust the series, not these values one by one. Fix "
        "one of them from other knowledge, or match more data."
    )
    return [Finding("confounded", message)]


CHECKS: list[Check[InversionSubject]] = [
    failed_runs,
    broken_executor,
    too_few_runs,
    *(
        unless(lambda subject: subject.has_too_few_runs, check)
        for check in (misfit, nothing_plausible, idle_inputs, inputs_on_bounds, trade_offs)
    ),
]
