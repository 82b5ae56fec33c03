"""The verb `calibrate`."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from dcto_torch import clock
from dcto_torch.active.expensive import opened, safeguarded
from dcto_torch.active.focus.refocusing import focused_if_better
from dcto_torch.active.focus.uncertain_region import starting_points
from dcto_torch.active.waves import DesignSites, Waves
from dcto_torch.diagnostics.convergence import HURRIED_EMULATOR
from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.models import point_estimate
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.input_scales import with_chosen_scales
from dcto_torch.models.emulator.sampled import require_sampleable
from dcto_torch.models.fit import Fit
from dcto_torch.problem import checks
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.timing import working
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.devices import device_for

# Of a time budget. The rest is for sampling.
_EMULATOR_SHARE = 0.4


def calibrate(
    problem: Problem,
    method: str = "modular",
    *,
    sampler: Any = "auto",
    ess: int = 400,
    max_draws: int | None = None,
    max_seconds: float | None = None,
    uncertainty: str = "bootstrap",
    resamples: int = 100,
    executor: Executor | None = None,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Calibration:
    """Learn the calibration parameters and the simulator's bias from the measurements.

    Args:
        problem: the simulator, the measurements and the variables.
        method: "modular" fits the emulator to the runs alone, then samples the rest. "full" samples the
            emulator's hyperparameters too. "map" finds the most probable values.
        sampler: "auto" uses HMC with jumps, and turns to "smc", tempered SMC, where the posterior is hard.
            "hmc" makes a full trajectory at every draw. Or a Pyro kernel's class, such as `pyro.infer.NUTS`,
            or a `partial` of one.
        ess: sample until every parameter has this bulk effective sample size, and R-hat below 1.01.
        max_draws: the cap on each chain; by default ten times `ess`, and at least 4,000. Reaching it is a
            finding.
        max_seconds: a wall-clock budget for the whole call. At its end, or at Ctrl-C, the draws so far come
            back, with the finding `not-converged`.
        uncertainty: for "map": "bootstrap" or "jackknife".
        resamples: the number of bootstrap refits.
        executor: a `concurrent.futures` executor for the refits.
        seed: the same seed gives the same draws. With none, one is drawn and recorded.
        device: where the tensors live; the CPU by default. "auto" takes a GPU for a large problem.
        progress: show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `Calibration`. Read its `verdict` before you rely on it.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> print(round(dt.calibrate(problem, seed=0).draws["k"].mean(), 1))
        2.0
    """
    if not isinstance(problem, Problem):
        raise InputError(f"calibrate takes a Problem, not {type(problem).__name__}.")
    require_choice("method", method, ["modular", "full", "map"])
    require_choice("uncertainty", uncertainty, ["bootstrap", "jackknife"])
    resamples = checks.whole(resamples, "resamples", 2)
    options: dict[str, int | str] = (
        {"uncertainty": uncertainty, "resamples": resamples} if method == "map" else {}
    )
    if max_draws is not None:
        options["max_draws"] = max_draws = checks.whole(max_draws, "max_draws", 8)
    spec = specification_of(problem)
    settings = Settings.checked(method, seed, ess, device_for(spec, device), sampler, **options)
    for name, is_given in (("sampler", sampler != "auto"), ("max_seconds", max_seconds is not None)):
        if method == "map" and is_given:
            raise InputError(
                f'method="map" does not sample, so it cannot take {name}. Leave one of them out.'
            )
    checks.executor(executor)
    if method != "modular" and (spec.groups_differ or spec.is_robust):
        other = 'discrepancy="robust"' if spec.is_robust else "group"
        raise InputError(f'method="{method}" cannot go with {other}. Use method="modular".')
    if method != "modular" and spec.expensive is not None:
        raise InputError(
            f'method="{method}" cannot go with an Expensive simulator, whose runs follow the posterior. Use '
            'method="modular". The problem of that result holds the runs, and takes any method.'
        )
    if method == "full":
        require_sampleable(spec)

    with working("Calibrating", progress, max_seconds, recovers=method != "map"), safeguarded(spec) as spec:
        if method == "map":
            fit = _point_estimate(spec, settings, uncertainty, resamples, executor)
        else:
            fit = fitted(spec, settings)
    return Calibration(CalibrationRecord(fit), problem)


def fitted(spec: Specification, settings: Settings, designs: DesignSites | None = None) -> Fit:
    """Any runs, the emulator's fit, then the posterior."""
    device = settings.device
    if spec.expensive is not None:
        pilot, spending = Waves(spec, device, designs).spend(*opened(spec, settings.seed))
        return replace(Fit.sampled(pilot.compiled, settings, starting_points(pilot)), spending=spending)
    focused = None
    with clock.share(_EMULATOR_SHARE) as hurried:
        spec = with_chosen_scales(spec, device)
        simulator_model = simulator_model_for(spec, device)
        with clock.stoppable() as stop:
            if settings.method != "full":
                focused = focused_if_better(simulator_model, spec, device, settings.generator("focus"))
    compiled = (
        compile_problem(spec, simulator_model, device, settings.method == "full")
        if focused is None
        else focused.compiled
    )
    fit = Fit.sampled(compiled, settings, None if focused is None else starting_points(focused))
    return replace(fit, doubt=fit.doubt or ((hurried.cause or stop.cause) and HURRIED_EMULATOR))


def _point_estimate(
    spec: Specification, settings: Settings, uncertainty: str, resamples: int, executor: Executor | None
) -> Fit:
    spec = with_chosen_scales(spec, settings.device)
    compiled = compile_problem(spec, simulator_model_for(spec, settings.device), settings.device)
    if not compiled.parameters.dimensions:
        return Fit.sampled(compiled, settings)
    if compiled.spec.measurements is None or len(compiled.spec.measurements) < 2:
        raise InputError('method="map" needs two measurements or more. With fewer, use method="modular".')
    generator = settings.generator("calibration")
    clock.stage("searching for the estimate")
    ends = point_estimate.maximise(compiled, generator)
    clock.stage("refitting")
    if uncertainty == "bootstrap":
        spread = point_estimate.bootstrap(compiled, ends, resamples, generator, executor)
    else:
        spread = point_estimate.jackknife(ends[0], point_estimate.without_each_row(compiled, ends, executor))
    return Fit.at_coordinates(compiled, settings, spread.unsqueeze(0), estimate=ends[0])
