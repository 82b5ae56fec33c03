"""Reality, f(x, t_d) = η(x, θ_c, t_d) + δ(x, t_d), as a Gaussian process for any given parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Known, Process, Source
from dcto_torch.gp.regression import EmulatorSettings, condition_on_runs, run_log_likelihood
from dcto_torch.inference.parameters import ParameterSpace, Values
from dcto_torch.models.discrepancy import discrepancy_process, known_bias, orthogonal_to
from dcto_torch.models.emulator.runs import Emulated, called_directly
from dcto_torch.models.fields import Field
from dcto_torch.models.observations.gathering import gather_observations
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.parameters import parameter_groups
from dcto_torch.problem.specification import Specification

MOST_RUNS_FOR_FULL = 500
_MANY_RUNS = 60
_GRADIENT_STEP = 1e-4


@dataclass(frozen=True)
class Part:
    """One term of reality.

    `of` is "simulator" or "discrepancy"; `embed` takes sites to the source's inputs.
    """

    of: str
    source: Source
    embed: Callable[[Points], Points] = lambda sites: sites


class Reality:
    """The structure of the model: all that does not move while the parameters are sampled.

    With `full`, the emulator's hyperparameters are among the parameters.
    """

    def __init__(
        self, spec: Specification, emulated: Emulated | None, device: torch.device, full: bool = False
    ) -> None:
        self.spec, self.emulated, self.device = spec, emulated, device
        self.full = full and emulated is not None
        if self.full:
            _require_small(spec)
        self.simulator: Source = called_directly(spec, device) if emulated is None else emulated.source
        self.observations: Observations | None = gather_observations(
            spec, self.simulator.nugget, emulated.basis if emulated else None, device
        )
        if self.observations is not None and isinstance(self.simulator, Process):
            self.simulator = self.simulator.remembering(self.observations.anchors)
        self.known_bias = known_bias(spec, device)
        varying = [v for v in spec.select(spec.calibration) if v.varying is not None]
        self.fields = {variable.name: Field.of(variable, spec, device) for variable in varying}
        sampled = emulated.emulation.settings if emulated and self.full else None
        self.parameters = ParameterSpace(
            parameter_groups(spec, self.fields, self.observations, sampled), device
        )
        variances = [
            1.0 if noise.sd is None else spec.scale_of(output).scale_variance(noise.sd**2)
            for output, noise in zip(spec.outputs, spec.noise, strict=True)
        ]
        self._typical_noise = torch.tensor(variances, dtype=torch.float64, device=device)

    def __reduce__(self) -> tuple[Any, ...]:
        """The priors are closures, which cannot be pickled, so a copy is built again."""
        return Reality, (self.spec, self.emulated, self.device, self.full)

    def parts(self, values: Values) -> list[Part]:
        """The terms of reality for `values`, before any measurement is taken into account."""
        simulator = self.simulator
        if self.full:
            assert self.emulated is not None
            simulator = condition_on_runs(
                self._settings(values), self.emulated.inputs, self.emulated.outputs
            ).process
        parts = [Part("simulator", simulator, partial(self._with_calibration, values))]
        if self.known_bias is not None:
            parts.append(Part("discrepancy", self.known_bias))
        if self.spec.biased:
            process = discrepancy_process(self.spec.discrepancy, values)
            if self.spec.discrepancy.orthogonal and self.observations is not None and self.spec.calibration:
                anchors = Points.of(self.observations.anchors)
                slopes = self.slopes(simulator, anchors, values)
                process = orthogonal_to(process, anchors, slopes @ self.observations.gram)
            parts.append(Part("discrepancy", process))
        return parts

    def with_frozen_emulator(self, values: Values) -> "Reality":
        """A quick stand-in: C_η at the measurements is held at its average over `values`."""
        assert self.observations is not None
        at = self.simulator.locate(self._with_calibration(values, Points.of(self.observations.anchors)))
        covariance = self.simulator.covariance(at, at)
        rough = object.__new__(Reality)
        vars(rough).update(vars(self))
        rough.simulator = Known(self.simulator.mean, self.simulator.nugget, covariance.mean(0))
        return rough

    def run_log_likelihood(self, values: Values) -> Tensor:
        """log p(y_s), which moves only when the emulator's hyperparameters do."""
        assert self.emulated is not None
        return run_log_likelihood(self._settings(values), self.emulated.inputs, self.emulated.outputs).sum(-1)

    def noise_variance(self, values: Values) -> Tensor:
        """σ_c² of a new measurement, `... x outputs`."""
        return values["noise_scale"] * self._typical_noise

    def calibration_at(self, sites: Points, values: Values) -> Tensor:
        """Unit-scaled θ_c, `... x (p or 1) x parameters`."""
        constants = values["calibration"].unsqueeze(-2)
        if not self.fields:
            return constants
        rest = iter(constants.split(1, dim=-1))
        columns = [
            self.fields[name](sites, values[f"field/{name}"]) if name in self.fields else next(rest)
            for name in self.spec.calibration
        ]
        return Points(tuple(columns)).dense()

    def report(self, values: Values) -> dict[str, Tensor]:
        """Every parameter that the user sees, in physical units: the calibration parameters first."""
        shown = self.parameters.report(values)
        first: dict[str, Tensor] = {}
        for name in self.spec.calibration:
            field = self.fields.get(name)
            first |= {name: shown[name]} if field is None else field.report(values[f"field/{name}"])
        return first | shown

    @property
    def calibration_labels(self) -> dict[str, str]:
        """The reported columns that are calibration parameters, each with the name of its variable."""
        return {
            label: name
            for name in self.spec.calibration
            for label in (self.fields[name].labels if name in self.fields else [name])
        }

    @property
    def approximations(self) -> list[str]:
        """A sentence for each approximation in use."""
        notes = [self.emulated.emulation.approximation] if self.emulated else []
        if self.emulated and self.emulated.basis is not None:
            notes.append(f"The series are emulated through {len(self.emulated.outputs)} SVD vectors.")
        if self.observations is not None and not self.observations.exact:
            notes.append(
                f"The GPs are interpolated from {len(self.observations.anchors)} of the "
                f"{len(self.observations.sites):,} measured settings."
            )
        return [note for note in notes if note]

    @property
    def costly_covariance(self) -> bool:
        """Whether the emulator's covariance, which costs runs² for each point, dwarfs its mean."""
        frozen = isinstance(self.simulator, Known)
        return self.emulated is not None and len(self.emulated.inputs) >= _MANY_RUNS and not frozen

    def footprint(self, points: int) -> int:
        """Roughly how many numbers one draw needs for the moments at that many points."""
        anchors = 0 if self.observations is None else len(self.observations.anchors)
        size = len(self.spec.outputs) * points * (anchors + len(self.spec.inputs))
        if self.emulated is None or self.emulated.emulation.process.anchors is None:
            return size
        outputs, runs, _ = self.emulated.emulation.process.anchors.root.shape
        if isinstance(self.simulator, Known) or (self.emulated.basis and len(self.spec.sites) == 1):
            return size + outputs * (runs + points)
        return size + outputs * runs * (points + runs * self.full)

    def _with_calibration(self, values: Values, sites: Points) -> Points:
        return Points.of(*sites.blocks, self.calibration_at(sites, values))

    def _settings(self, values: Values) -> EmulatorSettings:
        assert self.emulated is not None
        fit = self.emulated.emulation.settings
        roughness = values["emulator_roughness"].unflatten(-1, fit.roughness.shape)
        return replace(fit, variance=values["emulator_variance"], roughness=roughness)

    def slopes(self, simulator: Source, sites: Points, values: Values) -> Tensor:
        """∂η/∂θ_c, `... x outputs x parameters x p`, by differences, which the sampler can differentiate
        again.
        """
        centre = self.calibration_at(sites, values)
        count = centre.shape[-1]
        axes = torch.eye(count + 1, count, dtype=centre.dtype, device=centre.device)
        steps = torch.copysign(
            torch.full_like(centre, _GRADIENT_STEP), 0.5 - centre.detach().mean(-2, keepdim=True)
        )
        moved = centre + axes.reshape(count + 1, *[1] * (centre.dim() - 1), count) * steps
        means = simulator.mean(Points.of(*sites.blocks, moved))
        slopes = (means[:-1] - means[-1]).movedim(0, -2) / _GRADIENT_STEP
        # Where an output does not depend on a parameter, an emulator's slope is only its own error.
        sizes = slopes.detach().abs().amax(-1, keepdim=True)
        return slopes * (sizes > 0.01 * sizes.amax(-3, keepdim=True))


def _require_small(spec: Specification) -> None:
    assert spec.runs is not None
    if spec.series is not None or len(spec.runs) > MOST_RUNS_FOR_FULL:
        raise InputError(
            f'method="full" refits the emulator at every step, so it takes at most {MOST_RUNS_FOR_FULL} '
            'runs and no series. Use method="modular": with many runs the two agree.'
        )
