"""The verb `calibrate`."""

from collections.abc import Collection, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.emulation import Prepared, prepared
from dcto_torch.active.expensive import safeguarded
from dcto_torch.active.focus.purpose import Purpose
from dcto_torch.diagnostics.convergence import HURRIED_EMULATOR
from dcto_torch.errors import InputError, naming, require_choice
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.models import point_estimate
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.fit import Fit, PosteriorSample, Sample
from dcto_torch.models.joint import joined
from dcto_torch.models.joint_fit import joint_hint, part_of, posteriors_alone
from dcto_torch.models.terms.sampled_emulator import require_sampleable
from dcto_torch.problem import checks
from dcto_torch.problem.experiments import with_lenders, with_shared_priors
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.timing import working
from dcto_torch.studies.calibration.joint import JointCalibration
from dcto_torch.studies.calibration.joint_record import JointRecord
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.devices import device_for


def calibrate(
    problem: Problem | Mapping[str, Problem],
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
    """Learns the calibration parameters and the simulator's bias from the measurements.

    Args:
        problem: the simulator, the measurements and the variables. Or several experiments, in a dict by name:
            a calibration parameter of one name is then one constant in them all.
        method: "modular" fits the emulator to the runs alone, then samples the rest. "full" samples the
            emulator's hyperparameters too. "map" finds the most probable values.
        sampler: "auto" tries importance sampling, then HMC with jumps, then "smc", which is tempered SMC.
            "hmc" makes a full trajectory at every draw. Or a Pyro kernel's class, such as `pyro.infer.NUTS`,
            or a `partial` of one.
        ess: sample until the constants and the predictions have this bulk effective sample size, and R-hat
            below 1.01. Other hyperparameters need a quarter of it.
        max_draws: the cap on each chain; by default ten times `ess`, and at least 4,000. Reaching it is a
            finding.
        max_seconds: a wall-clock budget for the whole call. At its end, or at Ctrl-C, the draws so far come
            back, with the finding `not-converged`.
        uncertainty: for "map": "bootstrap" or "jackknife".
        resamples: the number of bootstrap refits.
        executor: a `concurrent.futures` executor for the refits.
        seed: the same seed gives the same draws. With none, one is drawn and recorded.
        device: where the tensors live; the CPU by default. "auto" takes a GPU where that is quicker.
        progress: show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `Calibration`. Read its `verdict` before you rely on it. With several experiments, index it by a
        name for that one's own.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> print(round(dt.calibrate(problem, seed=0).draws["k"].mean(), 1))
        2.0
    """
    specs = _specifications(problem)
    require_choice("method", method, ["modular", "full", "map"])
    require_choice("uncertainty", uncertainty, ["bootstrap", "jackknife"])
    resamples = checks.whole(resamples, "resamples", 2)
    options: dict[str, int | str] = (
        {"uncertainty": uncertainty, "resamples": resamples} if method == "map" else {}
    )
    if max_draws is not None:
        options["max_draws"] = max_draws = checks.whole(max_draws, "max_draws", 8)
    devices = [device_for(spec, device) for spec in specs.values()]
    settings = Settings.checked(
        method, seed, ess, "cpu" if "cpu" in devices else devices[0], sampler, **options
    )
    for name, is_given in (("sampler", sampler != "auto"), ("max_seconds", max_seconds is not None)):
        if method == "map" and is_given:
            raise InputError(
                f'method="map" does not sample, so it cannot take {name}. Leave one of them out.'
            )
    checks.executor(executor)
    for spec in specs.values():
        _require_suited(spec, method)

    with working("Calibrating", progress, max_seconds, recovers=method != "map"), ExitStack() as stack:
        specs = {name: stack.enter_context(safeguarded(spec)) for name, spec in specs.items()}
        if isinstance(problem, Problem):
            return Calibration(CalibrationRecord(fitted(specs[""], settings, executor=executor)), problem)
        return JointCalibration(_jointly(specs, settings, executor))


def fitted(
    spec: Specification,
    settings: Settings,
    purpose: Purpose | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Makes any runs, fits the emulator, and then learns the parameters."""
    _require_rows([spec], settings)
    ready = prepared(spec, settings, purpose)
    fit = _learned(Fit, ready.compiled, settings, ready.hint, ready.is_hurried, executor)
    return replace(fit, spending=ready.spending)


def _jointly(
    specs: Mapping[str, Specification], settings: Settings, executor: Executor | None
) -> JointRecord:
    """Prepares each experiment on its own, joins their blocks, and then learns the parameters of them all."""
    _require_rows(specs.values(), settings)
    ready: dict[str, Prepared] = {}
    for name, spec in specs.items():
        # One share of a time budget for each experiment that is left, and one for sampling.
        with clock.share(1 / (len(specs) - len(ready) + 1)), naming(name):
            ready[name] = prepared(spec, settings)
    joint = joined({name: each.compiled for name, each in ready.items()})
    hint = joint_hint(joint, {name: each.hint for name, each in ready.items()})
    whole = _learned(
        PosteriorSample, joint, settings, hint, any(each.is_hurried for each in ready.values()), executor
    )
    parts = {name: replace(part_of(whole, name), spending=each.spending) for name, each in ready.items()}
    return JointRecord(whole, parts=parts, alone=posteriors_alone(whole))


def _learned(
    kind: type[Sample],
    model: Posterior,
    settings: Settings,
    hint: Tensor | None,
    is_hurried: bool,
    executor: Executor | None,
) -> Sample:
    """Samples the posterior, or else finds its maximum and refits that."""
    if settings.method != "map" or not model.parameters.dimensions:
        fit = kind.sampled(model, settings, hint)
        return replace(fit, caveat=fit.caveat or (HURRIED_EMULATOR if is_hurried else None))
    generator = settings.generator("calibration")
    clock.stage("searching for the estimate")
    ends, caveat = point_estimate.maximise(model, generator, hint)
    clock.stage("refitting")
    if settings.options["uncertainty"] == "bootstrap":
        spread = point_estimate.bootstrap(
            model, ends, int(settings.options["resamples"]), generator, executor
        )
    else:
        spread = point_estimate.jackknife(model, ends, generator, executor)
    return replace(kind.at_coordinates(model, settings, spread.unsqueeze(0), estimate=ends[0]), caveat=caveat)


def _specifications(given: Any) -> dict[str, Specification]:
    """Returns each problem by its name. A single one has none."""
    if isinstance(given, Problem):
        return with_lenders({"": specification_of(given)})
    if not isinstance(given, Mapping):
        raise InputError(f"calibrate takes a Problem, or a dict of them by name, not {type(given).__name__}.")
    if not given:
        raise InputError('The dict of experiments is empty. Give them by name, as in {"curves": problem}.')
    for name, each in given.items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f'An experiment is named {name!r}. Name each with text, such as "curves".')
        if not isinstance(each, Problem):
            raise InputError(
                f'calibrate takes a Problem, or a dict of them, but "{name}" is {type(each).__name__}.'
            )
    return with_lenders(with_shared_priors({name: specification_of(each) for name, each in given.items()}))


def _require_suited(spec: Specification, method: str) -> None:
    if method == "map" and spec.groups_differ:
        raise InputError(
            'method="map" cannot go with group: the density of the groups grows without bound as their '
            'spread shrinks to zero, so its mode says nothing of them. Use method="modular".'
        )
    if method == "full":
        require_sampleable(spec)


def _require_rows(specs: Collection[Specification], settings: Settings) -> None:
    """Refuses a MAP fit of too few measurements, before any run is paid for."""
    rows = sum(len(spec.measurements) for spec in specs if spec.measurements is not None)
    is_uncertain = any(
        spec.biased or any(v.low < v.high for v in spec.select(spec.calibration)) for spec in specs
    )
    if settings.method == "map" and rows < 2 and is_uncertain:
        raise InputError('method="map" needs two measurements or more. With fewer, use method="modular".')
