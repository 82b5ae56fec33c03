"""The verb `dcto`."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.expensive import safeguarded
from dcto_torch.active.likely_designs import likely_designs
from dcto_torch.design.decision import Decision, Found
from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.drawing import conditional_of, paths_of
from dcto_torch.design.exchange import Exchanged, Shortfalls, exchange
from dcto_torch.design.outlook import Outlook
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.sampling import can_wait, posterior_of, sample_designs
from dcto_torch.design.space import DesignSpace
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import Yields
from dcto_torch.diagnostics.design import design_findings, hurried, unchecked
from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.kernels.stock import kernel_name
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.timing import working
from dcto_torch.studies.calibration.calibrate import fitted
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration, record_of
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.devices import device_for
from dcto_torch.tables import TableLike

# Of the time that is left at each point of a budget.
_CALIBRATION_SHARE, _SEARCH_SHARE, _SAMPLING_SHARE = 0.6, 0.6, 0.6
_FEWEST_PATHS, _TRIAL_DESIGNS = 16, 8


def dcto(
    problem_or_calibration: Problem | Calibration,
    goals: Goals,
    at: TableLike | None = None,
    method: str = "dcto",
    *,
    gap: Gap | None = None,
    sampler: Any = "auto",
    ess: int = 400,
    max_seconds: float | None = None,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Design:
    """Find the design that meets the goals, with every source of uncertainty carried through.

    Args:
        problem_or_calibration: a `Problem`, which is calibrated first, or a `Calibration` to build on.
        goals: a dict of name to `Minimize`, `Maximize`, `Target`, `Below` or `Above`, or to a list of them. A
            name is that of an output, a derived quantity or a design variable.
        at: a table of the control settings at which the goals apply. By default aims are averaged over the
            controls, and limits hold over their whole range.
        method: "dcto", or "two-step": the overconfident baseline that plugs in point estimates.
        gap: a `Gap`, for the variance between the targets and what can be built.
        sampler: as for `calibrate`. It moves the design, and the calibration too if one has to be made.
        ess: the bulk effective sample size to reach.
        max_seconds: a wall-clock budget for the whole call. At its end, or at Ctrl-C, the best design so far
            comes back, with the finding `not-converged`.
        seed: the same seed gives the same answer. With none, one is drawn and recorded.
        device: where the tensors live. A calibration stays on its own device.
        progress: show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `Design`. Read its `verdict` before you rely on it.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> round(dt.dcto(problem, {"y": dt.Target(1.5)}, ess=50, seed=0).recommended["d"], 2)
        0.75
    """
    require_choice("method", method, ["dcto", "two-step"])
    spec = specified_by(problem_or_calibration)
    design_spec = DesignSpecification.checked(spec, goals, at, gap)
    settings = Settings.checked(method, seed, ess, device_for(spec, device), sampler)
    if not isinstance(sampler, str):
        _refuse_listed_values(spec, kernel_name(sampler))
    with working("Designing", progress, max_seconds, recovers=True), safeguarded(spec) as spec:
        with clock.share(_CALIBRATION_SHARE):
            calibration, settings = calibrated(problem_or_calibration, spec, design_spec, settings)
        with clock.stoppable(by_time=False):
            return Design(design_for(record_of(calibration), design_spec, settings), calibration)
        # Ctrl-C came during a search. Now that the time counts as spent, each takes its first answer.
        return Design(design_for(record_of(calibration), design_spec, settings), calibration)


def design_for(
    calibration: CalibrationRecord, design_spec: DesignSpecification, settings: Settings
) -> DesignRecord:
    fit = calibration.fit
    clock.stage("searching for the design")
    with clock.share(_SEARCH_SHARE) as search:
        count = _affordable_paths(fit, design_spec.space(fit.spec, settings.device), settings)
        solver = _Solver(fit, settings, count)
        best = solver.over_all_settings(design_spec)
    (decision, found), posterior = best.solution, solver.posterior
    if search.cause is not None:
        # The margins were never made exact, and the finding that the search was cut short says so.
        solver.paths = replace(solver.paths, mixtures=None)
        decision = replace(decision, paths=solver.paths)

    made, coordinates = None, None
    if not can_wait(fit, posterior, settings):
        with clock.share(_SAMPLING_SHARE):
            made, coordinates = sample_designs(fit, posterior, found.designs[0], settings)
    clock.stage("finding the true optimum")
    with clock.share(1.0) as rest:
        if posterior.parameters.dimensions > posterior.space.dimensions:
            # The gap's variance was sampled, so weigh the goals again by what it turned out to be.
            best = solver.over_all_settings(best.design_spec, posterior.typical_variances(coordinates))
            decision, found = best.solution
        design_spec, space = best.design_spec, decision.paths.space
        recommended, optima = found.designs[0], decision.optima(found.designs, settings.generator("optimum"))
        outlook = Outlook.of(decision, recommended, optima)
        yields = Yields.of(outlook, design_spec)
        findings = [*design_findings(outlook, design_spec, best.worst), *yields.findings]

    names = list(fit.spec.design)
    return DesignRecord(
        calibration,
        design_spec,
        settings,
        made=made,
        fractions=recommended.tolist(),
        recommended=dict(zip(names, space.physical(recommended).tolist(), strict=True)),
        optimum=pd.DataFrame(space.physical(optima).cpu().numpy(), columns=names),
        expected=outlook.table(design_spec).join(yields.by_quantity.dropna(axis="columns", how="all")),
        yields=yields.table,
        worst_settings=best.worst.reset_index("design", drop=True),
        findings=[*hurried(search.cause or rest.cause), *unchecked(found.doubtful), *findings],
    )


def specified_by(given: Problem | Calibration) -> Specification:
    if not isinstance(given, Problem | Calibration):
        raise InputError(f"Give a Problem or a Calibration to design from, not {type(given).__name__}.")
    return specification_of(given if isinstance(given, Problem) else given.problem)


def calibrated(
    given: Problem | Calibration,
    spec: Specification,
    design_spec: DesignSpecification | None,
    settings: Settings,
) -> tuple[Calibration, Settings]:
    """The calibration to build on, and the settings moved to its device."""
    if isinstance(given, Problem):
        modular = replace(settings, method="modular")
        fit = fitted(
            spec, modular, None if design_spec is None else partial(likely_designs, design_spec, modular)
        )
        given = Calibration(CalibrationRecord(fit), given)
    return given, replace(settings, device=record_of(given).fit.settings.device)


def _affordable_paths(fit: Fit, space: DesignSpace, settings: Settings) -> int:
    """Drawing paths and the first look over them cannot be cut short, so a small trial sizes them."""
    if math.isinf(left := clock.seconds_left()):
        return PREDICTION_DRAWS
    began = time.monotonic()
    trial, drawn = paths_of(fit, space, settings, _FEWEST_PATHS), time.monotonic()
    trial.outcomes(trial.candidates[:_TRIAL_DESIGNS])
    looking = (time.monotonic() - drawn) * max(len(trial.candidates) / _TRIAL_DESIGNS, 1)
    seconds = (drawn - began + looking) / _FEWEST_PATHS
    count = max(int(left / 3 / max(seconds, 1e-9)), _FEWEST_PATHS)
    if count < PREDICTION_DRAWS:
        clock.cut_short()
    return min(count, PREDICTION_DRAWS)


class _Solver:
    """Finds the best design for some settings. It keeps `paths` and `posterior` while those stay."""

    paths: PosteriorPaths
    posterior: DesignPosterior

    def __init__(self, fit: Fit, settings: Settings, count: int) -> None:
        self._fit, self._settings, self._count = fit, settings, count
        self._design_spec: DesignSpecification | None = None

    def over_all_settings(
        self, design_spec: DesignSpecification, variances: Tensor | None = None
    ) -> Exchanged[tuple[Decision, Found]]:
        conditional, generator = conditional_of(self._fit, self._settings), self._settings.generator("worst")
        return exchange(design_spec, conditional, partial(self._solve, variances), generator)

    def _solve(
        self, variances: Tensor | None, design_spec: DesignSpecification, shortfalls: Shortfalls
    ) -> tuple[tuple[Decision, Found], Tensor]:
        fit, settings = self._fit, self._settings
        if design_spec is not self._design_spec:
            self.paths = paths_of(fit, design_spec.space(fit.spec, settings.device), settings, self._count)
            self.posterior = posterior_of(fit, self.paths, design_spec, settings)
            self._design_spec = design_spec
        variances = self.posterior.typical_variances() if variances is None else variances
        decision = Decision(self.paths, self.posterior.objective, variances, shortfalls)
        found = decision.contenders(settings.generator("recommendation"))
        return (decision, found), self.paths.space.physical(found.designs[:1])


def _refuse_listed_values(spec: Specification, sampler: str) -> None:
    """At each step between two values, a kernel that tunes itself shrinks its moves without end."""
    if listed := [variable.name for variable in spec.select(spec.design) if variable.levels is not None]:
        raise InputError(
            f'sampler={sampler} cannot move "{listed[0]}", which is a Choice or an Integer. Give '
            f'sampler="auto" or "hmc" here. A calibration made with {sampler} can still be passed in.'
        )
