"""Defines the verb `dcto`."""

from functools import partial
from typing import Any

import pandas as pd

from dcto_torch import clock
from dcto_torch.active.expensive import safeguarded
from dcto_torch.active.likely_designs import likely_designs
from dcto_torch.design.performance import Performance
from dcto_torch.design.sampling import can_wait, posterior_of, sample_designs
from dcto_torch.design.solver import Solver
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import Yields
from dcto_torch.diagnostics.checks import run_checks
from dcto_torch.diagnostics.design import CHECKS, DesignSubject, search_cut_short
from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.kernels.stock import kernel_name
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.timing import working
from dcto_torch.studies.calibration.basis import calibrated, specified_by
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration, record_of
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.devices import device_for
from dcto_torch.tables import TableLike

# The share of the time that is left which each stage may take. Each gets most of it, since a later stage is
# no better than the one before, and leaves enough for the rest to give some answer.
_CALIBRATION_SHARE, _SEARCH_SHARE, _SAMPLING_SHARE = 0.6, 0.6, 0.6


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
    """Finds the design that meets the goals, with every source of uncertainty carried through.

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
            calibration, settings = calibrated(
                problem_or_calibration, spec, partial(likely_designs, design_spec), settings
            )
        with clock.stoppable(by_time=False):
            return Design(design_for(record_of(calibration), design_spec, settings), calibration)
        # Ctrl-C came during a search. Now that the time counts as spent, each takes its first answer.
        return Design(design_for(record_of(calibration), design_spec, settings), calibration)


def design_for(
    calibration: CalibrationRecord, design_spec: DesignSpecification, settings: Settings
) -> DesignRecord:
    """Finds the design, samples its posterior, and works out what to expect of it."""
    fit = calibration.fit
    clock.stage("searching for the design")
    with clock.share(_SEARCH_SHARE) as search:
        solver = Solver.in_time(fit, settings, design_spec)
        solution = solver.recommend(design_spec)
    if search.cause is not None:
        # The margins were never made exact, and the finding that the search was cut short says so.
        solution = solver.without_exact_margins(solution)

    posterior, made, coordinates = posterior_of(fit, solution.decision, design_spec.gap, settings), None, None
    if not can_wait(fit, posterior, settings):
        with clock.share(_SAMPLING_SHARE):
            made, coordinates = sample_designs(fit, posterior, solution.found.designs[0], settings)

    clock.stage("finding the true optimum")
    with clock.share(1.0) as rest:
        if posterior.samples_gap:
            solution = solver.recommend(solution.design_spec, posterior.typical_variances(coordinates))
        decision, designs = solution.decision, solution.found.designs
        optima = decision.optima(designs, settings.generator("optimum"))
        performance = Performance.of(decision, designs[0], optima)
        yields = Yields.of(performance, solution.design_spec)
        findings = run_checks(CHECKS, DesignSubject(solution, performance, yields))

    names, space = list(fit.spec.design), decision.paths.space
    expected = performance.table(solution.design_spec)
    return DesignRecord(
        calibration,
        solution.design_spec,
        settings,
        made=made,
        fractions=designs[0].tolist(),
        recommended=dict(zip(names, space.physical(designs[0]).tolist(), strict=True)),
        optimum=pd.DataFrame(space.physical(optima).cpu().numpy(), columns=names),
        expected=expected.join(yields.by_quantity.dropna(axis="columns", how="all")),
        yields=yields.table,
        worst_settings=solution.worst.reset_index("design", drop=True),
        findings=[*search_cut_short(search.cause or rest.cause), *findings],
    )


def _refuse_listed_values(spec: Specification, sampler: str) -> None:
    """Refuses a Pyro kernel for a design with listed values.

    At each step between two values, a kernel that tunes itself shrinks its moves without end.
    """
    if listed := [variable.name for variable in spec.select(spec.design) if variable.levels is not None]:
        raise InputError(
            f'sampler={sampler} cannot move "{listed[0]}", which is a Choice or an Integer. Give '
            f'sampler="auto" or "hmc" here. A calibration made with {sampler} can still be passed in.'
        )
