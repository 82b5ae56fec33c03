"""Reality, f(x, t_d) = η(x, θ_c, t_d) + δ(x, t_d), as a Gaussian process for any given parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known, Located, Source
from dcto_torch.inference.parameters import ParameterSpace, Values
from dcto_torch.models.amplitudes import BiasAmplitudes
from dcto_torch.models.discrepancy import DiscrepancyPrior, orthogonal_to
from dcto_torch.models.emulator.function import CalledDirectly
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.sampled import SampledEmulator
from dcto_torch.models.emulator.series import SeriesEmulator
from dcto_torch.models.fields import Field
from dcto_torch.models.groups.likelihood import Grouping
from dcto_torch.models.groups.population import GroupPrior
from dcto_torch.models.groups.rows import GroupRows
from dcto_torch.models.observations.gathering import gather_observations, group_of_row
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.observations.tilting import STUDENT_VARIANCE
from dcto_torch.models.parameters import calibration_groups, emulator_groups, noise_groups, with_ties
from dcto_torch.models.response import Response, Yardsticks
from dcto_torch.models.robust import MODELS, BiasModels
from dcto_torch.problem.specification import Specification

_SUPPORT_FOR_EACH_INPUT, _MOST_SUPPORT = 24, 96
_MANY_RUNS = 60


@dataclass(frozen=True)
class Part:
    """One term of reality.

    `of` is "simulator" or "discrepancy"; `embed` takes sites to the source's inputs. `measured` is the source
    at the measurements, if another part has needed that already.
    """

    of: str
    source: Source
    embed: Callable[[Points], Points] = lambda sites: sites
    measured: Located | None = None


class CompiledModel:
    """The structure of the model: all that does not move while the parameters are sampled.

    With `full`, the hyperparameters of an emulator are among the parameters.
    """

    def __init__(
        self, spec: Specification, simulator_model: SimulatorModel, device: torch.device, full: bool = False
    ) -> None:
        self.spec, self.simulator_model, self.device = spec, simulator_model, device
        self.full = full and not isinstance(simulator_model, CalledDirectly)
        basis = simulator_model.basis if isinstance(simulator_model, SeriesEmulator) else None
        self.simulator: Source = simulator_model.source
        self.observations: Observations | None = gather_observations(
            spec, self.simulator.nugget, basis, device
        )
        measured = [False] * len(spec.outputs)
        if self.observations is not None:
            self.simulator = self.simulator.remembering(self.observations.inducing)
            if not self.observations.exact:
                self.simulator = self.simulator.remembering(self.observations.sites)
            measured = self.observations.observed.any(-1).tolist()
        # By default an output that was never measured is taken on trust.
        expected = [seen or bool(spec.arguments["discrepancy"]) for seen in measured]
        self.discrepancy = DiscrepancyPrior(spec, expected, device) if spec.biased else None
        varying = [v for v in spec.select(spec.calibration) if v.varying is not None]
        self.bias_models: BiasModels | None = None
        self.fields = {variable.name: Field.of(variable, spec, device) for variable in varying}
        self._frozen_drifts: Tensor | None = None
        self._yardsticks = Yardsticks.of(spec, device)
        self._sampled = SampledEmulator.of(simulator_model) if self.full else None
        groups = calibration_groups(spec, self.fields)
        groups |= self.discrepancy.groups if self.discrepancy else {}
        if spec.is_robust:
            self.bias_models = BiasModels(spec, measured, groups, self.simulator.nugget)
            groups |= self.bias_models.groups
        groups |= noise_groups(spec, self.observations, expected)
        groups |= emulator_groups(spec, self._sampled.fitted) if self._sampled else {}
        self.population = (
            GroupPrior(spec, self.simulator, self._yardsticks.origin) if spec.groups_differ else None
        )
        self.grouping: Grouping | None = None
        if self.population is not None:
            seen = self.observations
            groups |= self.population.parameters(expected, 0 if seen is None else len(seen.inducing))
            if seen is not None:
                time = None if spec.series is None else spec.column_of(spec.series)
                rows = GroupRows.of(seen, group_of_row(spec, device), time, basis)
                self.grouping = Grouping(
                    self.population, rows, seen, None if self.discrepancy is None else self.discrepancy.known
                )
        self.parameters = ParameterSpace(groups, device, partial(with_ties, spec) if spec.ties else None)
        variances = [
            1.0 if noise.sd is None else spec.scale_of(output).scale_variance(noise.sd**2)
            for output, noise in zip(spec.outputs, spec.noise, strict=True)
        ]
        self.typical_noise = torch.tensor(variances, dtype=torch.float64, device=device).unsqueeze(-1)

    def __reduce__(self) -> tuple[Any, ...]:
        """The priors are closures, which cannot be pickled, so a copy is built again."""
        return CompiledModel, (self.spec, self.simulator_model, self.device, self.full)

    def parts(self, values: Values) -> list[Part]:
        """The terms of reality for `values`, before any measurement counts. The GP of δ is the last."""
        response, embed = self.response(values), partial(self._with_calibration, values)
        simulator = Part("simulator", response.simulator, embed)
        if self.discrepancy is None:
            return [simulator]
        amplitudes, observations = None, self.observations
        if "discrepancy_relative" in values or "discrepancy_drift" in values:
            inducing = self.support if observations is None else Points.of(observations.inducing)
            if observations is None:
                mean = response.mean(inducing)
            else:
                simulator = replace(simulator, measured=(located := simulator.source.locate(embed(inducing))))
                mean = located.mean
            amplitudes = BiasAmplitudes(response, values, inducing, mean, self._frozen_drifts)
        process = self.discrepancy.process(values, amplitudes)
        if self.spec.discrepancy.orthogonal and observations is not None and self.spec.calibration:
            inducing = Points.of(observations.inducing)
            process = orthogonal_to(process, inducing, response.slopes(inducing) @ observations.gram)
        if self.bias_models is not None:
            rescaling, measured = self.bias_models.rescaling(values, response.mean), None
            if observations is not None:
                inducing = Points.of(observations.inducing)
                simulator = replace(simulator, measured=(located := simulator.source.locate(embed(inducing))))
                measured = rescaling.given(inducing, located.mean)
            return [
                simulator,
                Part("discrepancy", rescaling, measured=measured),
                Part("discrepancy", process),
            ]
        known = [] if self.discrepancy.known is None else [Part("discrepancy", self.discrepancy.known)]
        return [simulator, *known, Part("discrepancy", process)]

    def response(self, values: Values) -> Response:
        simulator = self._sampled.source(values) if self._sampled else self.simulator
        return Response(simulator, partial(self.calibration_at, values=values), self._yardsticks)

    @cached_property
    def support(self) -> Points:
        """Sites that span the problem's, with those of the measurements among them."""
        spec = self.spec
        count = min(_SUPPORT_FOR_EACH_INPUT * len(spec.sites), _MOST_SUPPORT) or 1
        spread = spec.scaling_of(spec.sites).scale(spec.sample(spec.sites)[:count]).to(self.device)
        return Points.of(
            spread if self.observations is None else torch.cat([self.observations.inducing, spread])
        )

    def with_frozen_emulator(self, values: Values) -> "CompiledModel":
        """A quick stand-in: C_η and J at the measurements are held at their averages over `values`."""
        assert self.observations is not None
        inducing = Points.of(self.observations.inducing)
        at = self.simulator.locate(self._with_calibration(values, inducing))
        covariance = self.simulator.covariance(at, at)
        rough = object.__new__(CompiledModel)
        vars(rough).update(vars(self))
        rough.simulator = Known(self.simulator.mean, self.simulator.nugget, covariance.mean(0))
        if "discrepancy_drift" in values:
            rough._frozen_drifts = self.response(values).drifts(inducing, at.mean).mean(0)
        return rough

    def with_exact_emulator(self) -> "CompiledModel":
        """As if the emulator's mean were the simulator."""
        exact = object.__new__(CompiledModel)
        vars(exact).update(vars(self))
        exact.simulator, exact._sampled = Known(self.simulator.mean, 0 * self.simulator.nugget), None
        return exact

    def run_log_likelihood(self, values: Values) -> Tensor:
        """log p(y_s), which moves only when the emulator's hyperparameters do."""
        assert self._sampled is not None
        return self._sampled.log_likelihood(values)

    def noise_variance(
        self, values: Values, at: Tensor | None = None, typical: Tensor | None = None
    ) -> Tensor:
        """σ_c² of a new measurement, `... x outputs x (p or 1)`, where reality is `at`.

        That matters to relative noise, and defaults to a usual value. `typical` replaces the variances that
        the problem states. Under Student errors this is the square of their scale.
        """
        variance = values["noise_scale"].unsqueeze(-1) * (self.typical_noise if typical is None else typical)
        if "noise_relative" not in values:
            return variance
        zero = self._yardsticks.zero
        squares = self._yardsticks.usual_square if at is None else (at - zero).square()
        return variance + values["noise_relative"].square().unsqueeze(-1) * squares

    def measurement_variance(self, values: Values, at: Tensor | None = None) -> Tensor:
        """The same, but a true variance under Student errors too."""
        variance = self.noise_variance(values, at)
        return variance * variance.new_tensor(
            [[STUDENT_VARIANCE if each.is_student else 1] for each in self.spec.noise]
        )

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
        if self.population is None:
            return first | shown
        spreads = {label: shown[label] for label in (f"spread[{name}]" for name in self.spec.per_group)}
        return first | spreads | shown | self.population.report(values)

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
        notes = list(self.simulator_model.approximations)
        if self.grouping is not None:
            return notes + self.grouping.approximations
        if self.observations is not None and not self.observations.exact:
            notes.append(
                f"The GPs are interpolated from {len(self.observations.inducing)} of the "
                f"{len(self.observations.sites):,} measured settings."
            )
        if self.observations is not None and self.observations.shape is not None and not self.spec.is_exact:
            notes.append(
                "Beside the GPs, errors that are not Gaussian are taken in by expectation propagation."
            )
        return notes

    @property
    def costly_covariance(self) -> bool:
        """Whether the emulator's covariance, which costs runs² for each point, dwarfs its mean."""
        return self.simulator_model.run_count >= _MANY_RUNS and not isinstance(self.simulator, Known)

    @property
    def costly_drift(self) -> bool:
        """Whether J costs a solve of a `Curve` for each parameter."""
        return (
            self.spec.has_curve
            and "discrepancy_drift" in self.parameters.groups
            and self._frozen_drifts is None
        )

    def footprint(self, points: int) -> int:
        """Roughly how many numbers one draw needs for the moments at that many points."""
        inducing = 0 if self.observations is None else len(self.observations.inducing)
        size = len(self.spec.outputs) * points * (inducing + len(self.spec.columns(self.spec.inputs)))
        size *= 1 if self.bias_models is None else len(MODELS)
        refit = len(self.spec.outputs) * self.simulator_model.run_count**2 * self.full
        if "discrepancy_drift" in self.parameters.groups and self._frozen_drifts is None:
            size += len(self.spec.calibration) * (
                len(self.spec.outputs) * points + self.simulator_model.footprint(points, False)
            )
        return (
            size
            + refit
            + self.simulator_model.footprint(points, covariance=not isinstance(self.simulator, Known))
        )

    def _with_calibration(self, values: Values, sites: Points) -> Points:
        return Points.of(*sites.blocks, self.calibration_at(sites, values))
