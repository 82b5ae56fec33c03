"""Defines the verb `pareto`."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from dcto_torch import clock
from dcto_torch.active.expensive import safeguarded
from dcto_torch.design.pareto.front import table_of_levels, trace_front
from dcto_torch.design.pareto.solving import solve_levels
from dcto_torch.design.pareto.sweep import Sweep
from dcto_torch.design.solver import Solver
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.diagnostics.checks import run_checks
from dcto_torch.diagnostics.pareto import CHECKS, SweepSubject
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem
from dcto_torch.simulation.timing import working
from dcto_torch.studies.calibration.basis import calibrated, specified_by
from dcto_torch.studies.calibration.result import Calibration, record_of
from dcto_torch.studies.devices import device_for
from dcto_torch.studies.pareto.record import ParetoRecord
from dcto_torch.studies.pareto.result import ParetoBands
from dcto_torch.tables import TableLike


def pareto(
    problem_or_calibration: Problem | Calibration,
    goals: Goals,
    sweep: Mapping[str, Sequence[float]],
    at: TableLike | None = None,
    *,
    gap: Gap | None = None,
    ess: int = 400,
    executor: Executor | None = None,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> ParetoBands:
    """Holds one output at each of several levels, pushes the others, and shows what each level buys.

    Args:
        problem_or_calibration: a `Problem`, which is calibrated first, or a `Calibration` to build on.
        goals: as for `dcto`. If the swept output has `Minimize` or `Maximize`, a design may beat its level.
        sweep: one output and its levels, such as `{"cost": [120, 200, 280]}`. What is held is its expected
            average over the control settings.
        at: as for `dcto`.
        gap: a `Gap`, whose variances weigh the goals against each other.
        ess: the bulk effective sample size of the calibration, if one has to be made.
        executor: a `concurrent.futures` executor, to solve a few levels on each worker.
        seed: the same seed gives the same answer. With none, one is drawn and recorded.
        device: where the tensors live. A calibration stays on its own device.
        progress: show a bar. By default, only in a terminal or a notebook.

    Returns:
        The `ParetoBands`.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, outputs=["cost", "sag"], simulator=lambda d: {"cost": d, "sag": 1 - d}
        ... )
        >>> bands = dt.pareto(problem, {"cost": dt.Minimize()}, {"sag": [0.2, 0.6]}, seed=0)
        >>> bands.table["d"].round(2).tolist()
        [0.8, 0.4]
    """
    spec = specified_by(problem_or_calibration)
    design_spec = DesignSpecification.checked(spec, goals, at, gap)
    swept = Sweep.checked(spec, sweep, design_spec)
    checks.executor(executor)
    settings = Settings.checked("dcto", seed, ess, device_for(spec, device))
    with working("Sweeping", progress), safeguarded(spec) as spec:
        # A front may cross the whole of the ranges, so no design has a claim on the runs.
        calibration, settings = calibrated(problem_or_calibration, spec, None, settings)
        solver = Solver(record_of(calibration).fit, settings)
        clock.stage("solving the levels")
        levels = solve_levels(solver, swept.others(design_spec), swept, executor)
        table = table_of_levels(levels, swept)
        clock.stage("tracing the whole front")
        front = trace_front(solver, levels, swept)
        findings = run_checks(CHECKS, SweepSubject(levels, swept, table))
    asked = replace(levels.design_spec, goals=design_spec.goals)
    worst = levels.worst.rename(index=dict(enumerate(swept.levels)), level="design")
    worst = worst.rename_axis([swept.column, "limit"])
    record = ParetoRecord(
        record_of(calibration), asked, swept, settings, table, front.bands, front.points, worst, findings
    )
    return ParetoBands(record, calibration)
