"""The verb `calibrate`."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.samplers import default_cap
from dcto_torch.models import point_estimate
from dcto_torch.models.emulator.choice import believe
from dcto_torch.models.emulator.sampled import require_sampleable
from dcto_torch.models.posterior import calibration_density
from dcto_torch.models.reality import Reality
from dcto_torch.problem import checks
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.simulation.progress import progress_bar
from dcto_torch.studies.calibration.fit import Fit
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.settings import Device, Settings


def calibrate(
    problem: Problem,
    method: str = "modular",
    *,
    sampler: Any = "auto",
    ess: int = 400,
    max_draws: int | None = None,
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
        sampler: "auto" mixes HMC with jumps as the posterior needs. "hmc" makes a full trajectory at every
            draw. Or a Pyro kernel's class, such as `pyro.infer.NUTS`, or a `partial` of one.
        ess: sample until every parameter has this bulk effective sample size, and R-hat below 1.01.
        max_draws: the cap on each chain; by default ten times `ess`, and at least 4,000. Reaching it is a
            finding.
        uncertainty: for "map": "bootstrap" or "jackknife".
        resamples: the number of bootstrap refits.
        executor: a `concurrent.futures` executor for the refits.
        seed: the same seed gives the same draws. With none, one is drawn and recorded.
        device: where the tensors live; the CPU by default.
        progress: show a bar. By default, only in a terminal or a notebook.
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
    settings = Settings.checked(method, seed, ess, device, sampler, **options)
    if method == "map" and sampler != "auto":
        raise InputError('method="map" does not sample, so it cannot take a sampler. Leave one of them out.')
    checks.executor(executor)
    spec = specification_of(problem)
    if method == "full":
        require_sampleable(spec)

    with progress_bar(progress, "Calibrating") as bar, torch.no_grad():
        belief = believe(spec, settings.device, bar.update)
        reality = Reality(spec, belief, settings.device, full=method == "full")
        if method == "map" and reality.parameters.dimensions:
            fit = _point_estimate(reality, settings, uncertainty, resamples, executor)
        else:
            fit = sampled(reality, settings, bar.update, max_draws)
    return Calibration(CalibrationRecord(fit), problem)


def sampled(reality: Reality, settings: Settings, tick: Callable[[], object], cap: int | None = None) -> Fit:
    """The posterior, with at most `cap` draws a chain. With nothing to sample, it is one empty draw."""
    if reality.parameters.dimensions == 0:
        nothing = torch.zeros(1, 1, 0, dtype=torch.float64, device=settings.device)
        return Fit.at_coordinates(reality, settings, nothing)

    def report(coordinates: Tensor) -> Tensor:
        return torch.stack(list(reality.report(reality.parameters.unpack(coordinates)[0]).values()))

    density, generator = calibration_density(reality), settings.generator("calibration")
    chains = settings.sampler.sample(
        density, report, settings.ess, cap or default_cap(settings.ess), generator, tick
    )
    return replace(
        Fit.at_coordinates(reality, settings, chains.coordinates, chains.convergence), sampler=chains.sampler
    )


def _point_estimate(
    reality: Reality, settings: Settings, uncertainty: str, resamples: int, executor: Executor | None
) -> Fit:
    if reality.spec.measurements is None or len(reality.spec.measurements) < 2:
        raise InputError('method="map" needs two measurements or more. With fewer, use method="modular".')
    generator = settings.generator("calibration")
    ends = point_estimate.maximise(reality, generator)
    if uncertainty == "bootstrap":
        spread = point_estimate.bootstrap(reality, ends, resamples, generator, executor)
    else:
        spread = point_estimate.jackknife(ends[0], point_estimate.without_each_row(reality, ends, executor))
    return Fit.at_coordinates(reality, settings, spread.unsqueeze(0), estimate=ends[0])
