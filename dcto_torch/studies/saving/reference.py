"""Saves a few reference values of a model, by which `load` checks that it has rebuilt the same one."""

from typing import Any

import numpy as np
import torch

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.gp.adoption import adopted_kernel
from dcto_torch.gp.modules import dense
from dcto_torch.gp.points import Points
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import Fit
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.saving.plain import as_array, as_tensor
from dcto_torch.studies.saving.supplies import Supplies

# Few, since every save and load predicts them, and a changed model shows almost anywhere.
_POINTS, _DRAWS = 16, 4
# In standard deviations of the output. The first is far above what rounding on another machine can do. Beyond
# the second, the saved draws would mislead.
_NOTICEABLE, _ANOTHER_MODEL = 1e-3, 0.05


def predictions(fit: Fit) -> dict[str, np.ndarray]:
    """Returns a few sites and draws, with the moments that the fit predicts there."""
    sites = fit.spec.sample(fit.spec.sites)[:_POINTS].numpy()
    draws = np.unique(np.arange(_DRAWS) * fit.count // _DRAWS)
    return {"sites": sites, "draws": draws, "moments": _moments(fit, sites, draws)}


def check_predictions(fit: Fit, saved: dict[str, np.ndarray], supplies: Supplies) -> list[Finding]:
    """Returns the finding `model-changed` if the fit no longer gives the `saved` predictions."""
    gap = _checked_gap(saved["moments"], _moments(fit, saved["sites"], saved["draws"]), supplies)
    if gap <= _NOTICEABLE:
        return []
    cause = f"The {' and '.join(supplies.used)} passed to load" if supplies.used else "A library"
    message = (
        f"The {_differ(gap, supplies)}. {cause} may have changed, and the draws belong to the model as it "
        "was. Calibrate again if a difference of that size matters."
    )
    return [Finding("model-changed", message)]


def simulator_outputs(spec: Specification) -> dict[str, np.ndarray] | None:
    """Returns a few inputs of a simulator function, with its standardised outputs there."""
    if spec.simulator is None:
        return None
    inputs = spec.sample(spec.inputs)[:_POINTS].numpy()
    return {"inputs": inputs, "outputs": _simulated(spec, inputs)}


def require_same_simulator(spec: Specification, saved: dict[str, Any] | None, supplies: Supplies) -> None:
    if saved is not None:
        _checked_gap(saved["outputs"], _simulated(spec, saved["inputs"]), supplies)


def kernel_matrix(spec: Specification) -> np.ndarray | None:
    """Evaluates a user's discrepancy kernel at a few sites, since a campaign has no predictions to check."""
    if not (
        given := [form.options.kernel for form in spec.biases if not isinstance(form.options.kernel, str)]
    ):
        return None
    sites = torch.linspace(0, 1, _POINTS, dtype=torch.float64, device="cpu").square().unsqueeze(-1)
    sites = torch.cat([sites.roll(3 * column) for column in range(len(spec.columns(spec.sites)))], dim=-1)
    with torch.no_grad():
        columns, what = spec.columns(spec.sites), "The discrepancy's kernel"
        kernels = [adopted_kernel(each, columns, sites.new_ones(1), what) for each in given]
        return as_array(torch.cat([dense(kernel, sites[None], sites[None]) for kernel in kernels]))


def require_same_kernel(spec: Specification, saved: np.ndarray | None, supplies: Supplies) -> None:
    if saved is not None and (now := kernel_matrix(spec)) is not None:
        _checked_gap(saved, now, supplies)


def _simulated(spec: Specification, inputs: np.ndarray) -> np.ndarray:
    assert spec.simulator is not None
    with torch.no_grad():
        unit = spec.input_scaling.scale(as_tensor(inputs, torch.device("cpu")))
        return as_array(spec.output_scaling.scale(spec.simulator(unit)))


def _moments(fit: Fit, sites: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Returns the simulator's mean and reality's mean and sd, scaled, each `draws x outputs x sites`."""
    scaled = fit.spec.scaling_of(fit.spec.sites).scale(as_tensor(sites, fit.settings.device))
    points = Points.of(scaled)
    with torch.no_grad():
        conditional = Conditional(fit.compiled, {name: v[draws.tolist()] for name, v in fit.values.items()})
        mean, variance = conditional.marginal(points)
        return as_array(torch.stack([conditional.marginal(points, "simulator")[0], mean, variance.sqrt()]))


def _checked_gap(then: np.ndarray, now: np.ndarray, supplies: Supplies) -> float:
    """Returns the largest difference. A large one is refused only when the user can mend it."""
    known = np.isfinite(then)
    gaps = np.abs(now[known] - then[known])
    gap = float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0))
    if supplies.used and gap > _ANOTHER_MODEL:
        raise InputError(
            f"With the {' and '.join(supplies.used)} passed to load, the {_differ(gap, supplies)}. "
            "Pass what it was saved with."
        )
    return gap


def _differ(gap: float, supplies: Supplies) -> str:
    return f"predictions differ from those in {supplies.archive} by up to {gap:.2g} times the output's spread"
