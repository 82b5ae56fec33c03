"""The emulator's share of the uncertainty, and the findings that call for more runs."""

import pandas as pd
import torch

from dcto_torch import clock
from dcto_torch.active.focus.spending import Spending
from dcto_torch.active.loop import BUDGET, EXHAUSTED, SETTLED
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.gp.choosing import Failures
from dcto_torch.models.emulator.focused import NOISY_SHARE, FocusedEmulator
from dcto_torch.models.emulator.training import Snapshots
from dcto_torch.models.emulator_shares import DRAWS, EmulatorShares
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.models.simulator_inputs import constants_at_measurements
from dcto_torch.words import in_words

# Twice the measurements remove at most half of the rest, and twice the runs most of this share.
_DOMINANT = 1 / 3
# In widths of a 90% interval: about one standard deviation.
_MOVING = 0.3


def shares_of(fit: Fit, sites: pd.DataFrame | None = None) -> EmulatorShares:
    physical = (
        None if sites is None else fit.coordinates.new_tensor(sites[list(fit.spec.sites)].to_numpy(float))
    )
    with torch.no_grad():
        return EmulatorShares.of(fit.compiled, fit.evenly(min(fit.count, DRAWS)), physical)


def by_name(fit: Fit, shares: EmulatorShares, that_matter: bool = False) -> pd.Series:
    """Returns each calibration parameter's share, then each output's over the ranges."""
    numbers = torch.cat([shares.of_parameters, shares.that_matter if that_matter else shares.of_outputs])
    names = pd.Index([*fit.spec.calibration, *fit.spec.outputs], name="of")
    return pd.Series(numbers.cpu().numpy(), names, name="emulator_share")


def run_findings(subject: CalibrationSubject) -> list[Finding]:
    """Finds failed runs of an `Expensive` simulator."""
    return [] if subject.fit.spending is None else _failures(subject.fit, subject.fit.spending)


def more_runs(fit: Fit) -> str:
    """Says how to get further runs, or why they would not help."""
    simulator_model, spending = fit.compiled.simulator_model, fit.spending
    is_focused = isinstance(simulator_model, FocusedEmulator)
    if isinstance(simulator_model, FocusedEmulator) and simulator_model.is_noisy:
        return (
            "The runs scatter about any smooth function, so more of them will help little. If the simulator "
            "is random, average more in each run; if not, tighten its tolerances or print more digits."
        )
    if fit.spec.is_stochastic:
        return "Add runs: next_runs(n) says where." if spending is None else "Raise the budget."
    if spending is None:
        where = "Add runs: next_runs(n) says where."
        left = simulator_model.left_out()
        is_rough = (
            left is not None
            and (simulator_model.source.nugget > NOISY_SHARE * left.variances.nanmedian(-1).values).any()
        )
        return where + " If the simulator is random, average more in each run instead." * bool(is_rough)
    if not is_focused and fit.spec.fidelity is None:
        return (
            "The runs were placed for an emulator that is focused on the posterior, which may need no more. "
            'To use it, leave out emulator= and method="full".'
        )
    if spending.ended != BUDGET:
        return "Call again, to spend the rest of the budget."
    return "Raise the budget. With a journal, no run is made twice."


def dominance(fit: Fit) -> list[Finding]:
    """Finds that the emulator's error limits the answer, or that the runs ended before it had settled."""
    return _large_shares(fit) or ([] if fit.spending is None else _unsettled(fit, fit.spending))


def _large_shares(fit: Fit) -> list[Finding]:
    if fit.spec.runs is None or fit.spec.measurements is None:
        return []
    shares = by_name(fit, shares_of(fit), that_matter=True).sort_values(ascending=False)
    if fit.spending is not None and fit.spending.is_for_one_answer:
        shares = shares.drop(list(fit.spec.outputs))
    if (large := shares[shares > _DOMINANT]).empty:
        return []
    listed = in_words(f"{name} ({share:.0%})" for name, share in large.items())
    message = (
        f"The emulator's own error makes much of the variance of {listed}. The intervals allow for it. More "
        f"runs would narrow them more than more measurements would. {more_runs(fit)}"
    )
    return [Finding("emulator-dominates", message)]


def _unsettled(fit: Fit, spending: Spending) -> list[Finding]:
    waves = spending.waves
    if spending.ended != BUDGET or fit.spec.measurements is None or not fit.spec.calibration:
        return []
    if len(waves) > 1 and (moved := waves[-1].moved_from(waves[-2])) > _MOVING:
        seen = f"The last wave of runs still moved an interval by {moved:.0%} of its width"
    elif all(wave.has_open_region for wave in waves[-2:]):
        seen = "The runs have not ruled out a second region, far from most of them, that may fit as well"
    else:
        return []
    return [Finding("emulator-dominates", f"{seen}, so the answer may yet change. {more_runs(fit)}")]


def runs_cut_short(subject: CalibrationSubject) -> list[Finding]:
    if (spending := subject.fit.spending) is None or spending.ended in (SETTLED, BUDGET, EXHAUSTED):
        return []
    cause, remedy = {
        clock.TIME: ("The time ran out", "Raise max_seconds"),
        clock.INTERRUPT: ("Ctrl-C came", "Call again"),
    }.get(
        spending.ended, (f"A run {spending.ended}, so the work stopped", "Mend the executor, and call again")
    )
    message = (
        f"{cause} after {spending.calls}{f' of {spending.budget}' * (spending.cost is None)} runs, before "
        f"the posterior had settled. {remedy}. With a journal, no run is made twice."
    )
    return [Finding("not-converged", message)]


def _failures(fit: Fit, spending: Spending) -> list[Finding]:
    spec = fit.spec
    made = Snapshots.of(spec, fit.settings.device).settings
    if (count := spending.calls + spending.given - len(made)) <= 0 or not len(spending.failed):
        return []
    seen = f"{count} of {spending.calls} runs failed. The first {spending.fault}."
    if spec.calibration and spec.measurements is not None:
        failed = spec.scaling_of(spec.run_inputs).scale(
            made.new_tensor(spending.failed[:, : len(spec.run_inputs)])
        )
        tried = torch.cat([failed, made])[:, -len(spec.calibration) :]
        failures = Failures(tried, torch.arange(len(tried), device=tried.device) >= len(failed))
        chances = failures.chance_of_success(
            constants_at_measurements(fit.compiled, fit.evenly(PREDICTION_DRAWS))
        )
        if (share := float((chances < 0.5 * len(made) / len(tried)).double().mean())) > 0.1:
            message = (
                f"{seen} About {share:.0%} of the posterior lies where runs fail, so the emulator only "
                "guesses there. Mend the simulator, or narrow the ranges if such values cannot be real."
            )
            return [Finding("simulator-failed", message)]
    return [
        Finding("rows-dropped", f"{seen} The answer rests on the others. Each counted against the budget.")
    ]
