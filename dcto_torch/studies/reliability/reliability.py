"""Defines the verb `reliability`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from dcto_torch import clock
from dcto_torch.active.contour_runs import on_the_contour
from dcto_torch.active.expensive import safeguarded
from dcto_torch.design.reliability.estimate import Estimate
from dcto_torch.design.reliability.failures import FailingParts
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.diagnostics.checks import run_checks
from dcto_torch.diagnostics.reliability import CHECKS, ReliabilitySubject
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.problem.goals import Limit
from dcto_torch.problem.problem import Problem
from dcto_torch.simulation.timing import working
from dcto_torch.studies.calibration.basis import calibrated, specified_by
from dcto_torch.studies.calibration.result import Calibration, record_of
from dcto_torch.studies.devices import device_for
from dcto_torch.studies.reliability.record import ReliabilityRecord
from dcto_torch.studies.reliability.result import Reliability


def reliability(
    problem_or_calibration: Problem | Calibration,
    limits: Mapping[str, Limit | Sequence[Limit]],
    inputs: Mapping[Any, Any] | None = None,
    *,
    ess: int = 400,
    seed: int | None = None,
    device: Device = None,
    progress: bool | None = None,
) -> Reliability:
    """Finds the probability that a part in service breaks a limit, with the model's own uncertainty about it.

    Parts differ by the `inputs`, the scatter, the groups, and the noise unless it is the gauge's.

    Args:
        problem_or_calibration: a `Problem`, which is calibrated first, or a `Calibration` to build on. An
            `Expensive` simulator is run where the limits are just reached.
        limits: a dict of output or derived quantity to `Below` or `Above`, or to a list of them. Breaking any
            is failure.
        inputs: by control or design variable, one value or a distribution. `(low, high)` is uniform. A
            control that the problem states as a distribution needs none. Nor does a series or a field, and a
            limit must then hold all along it.
        ess: the bulk effective sample size of a calibration, if one has to be made.
        seed: the same seed gives the same answer. With none, one is drawn and recorded.
        device: where the tensors live. A calibration stays on its own device.
        progress: show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `Reliability`. Read its `verdict` before you rely on it.

    Examples:
        >>> from scipy.stats import norm
        >>> problem = dt.Problem(controls={"x": norm(10, 1)}, outputs="y", simulator=lambda x: 2 * x)
        >>> print(f"{dt.reliability(problem, {'y': dt.Below(28)}, seed=0).probability:.1e}")
        3.2e-05
    """
    spec = specified_by(problem_or_calibration)
    asked = ReliabilitySpecification.checked(spec, limits, inputs)
    settings = Settings.checked("modular", seed, ess, device_for(spec, device))
    with working("Finding the probability of failure", progress), safeguarded(spec) as spec:
        calibration, settings = calibrated(
            problem_or_calibration, spec, partial(on_the_contour, asked), settings
        )
        fit, generator = record_of(calibration).fit, settings.generator("reliability")
        clock.stage("searching for failures")
        estimate = Estimate.of(FailingParts.of(fit, asked, generator), generator)
        findings = run_checks(CHECKS, ReliabilitySubject(fit, estimate))
    return Reliability(
        ReliabilityRecord(record_of(calibration), asked, settings, estimate, findings), calibration
    )
