"""A compiled model: parameters, terms and blocks. The log density is the prior plus a sum over the blocks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from dcto_torch.gp.sizing import chunk_size
from dcto_torch.gp.source import Source
from dcto_torch.inference.parameters import ParameterSpace, Values, count_of, select
from dcto_torch.models.blocks.base import Block, View
from dcto_torch.models.blocks.measurements import AveragedMeasurements, Measurements
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.groups.block import GroupedMeasurements
from dcto_torch.models.groups.likelihood import Grouping
from dcto_torch.models.groups.population import GroupPrior
from dcto_torch.models.likelihoods.noise import NoiseModel
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.terms.bias import Bias
from dcto_torch.models.terms.reality import Reality
from dcto_torch.models.terms.response import Response
from dcto_torch.models.terms.robust import MODELS, RobustBias
from dcto_torch.models.terms.simulator import SimulatorTerm
from dcto_torch.models.terms.varying import Field
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior(ABC):
    """What a sampler, an optimiser, Pyro and the evidence all work on, for one experiment or several.

    `spec` states the constants, of which the `fields` vary with the sites. The priors are closures, which
    cannot be pickled, so a copy is compiled again by the `recipe`.
    """

    spec: Specification
    device: torch.device
    parameters: ParameterSpace
    fields: Mapping[str, Field]
    blocks: tuple[Block, ...]
    recipe: Callable[[], "Posterior"]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.recipe, ()

    @property
    @abstractmethod
    def experiments(self) -> Sequence[tuple["CompiledModel", View]]:
        """Each experiment's own model, and the view that gives it its values."""

    @abstractmethod
    def drawn(self, sampled: Values) -> Values:
        """Returns flat draws of the sampler's values, with any choice between models made for each."""

    @abstractmethod
    def report(self, values: Values) -> dict[str, Tensor]:
        """Returns every parameter that the user sees, in physical units: the calibration parameters first."""

    def log_likelihood(self, values: Values) -> Tensor:
        """Returns the sum over the blocks. It is minus infinity where any cannot be evaluated."""
        total = values["calibration"].new_zeros(values["calibration"].shape[:-1])
        total = sum((block.log_likelihoods(values).sum(-1) for block in self.blocks), total)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_density(self, coordinates: Tensor) -> Tensor:
        """Returns the log posterior at the sampler's coordinates, up to a constant."""
        values, log_prior = self.parameters.unpack(coordinates)
        return log_prior + self.log_likelihood(values)

    def values_at(self, coordinates: Tensor) -> Values:
        """Returns the draws that `... x parameters` coordinates stand for."""
        values = self.drawn(self.parameters.unpack(coordinates.flatten(0, -2))[0])
        return {name: each.unflatten(0, coordinates.shape[:-1]) for name, each in values.items()}

    @property
    def work(self) -> int:
        """The rough count of numbers that the evaluation of one point holds."""
        return sum(block.footprint for block in self.blocks)

    @property
    def unaveraged(self) -> Self:
        """The model for values that have been `drawn`."""
        return replace(self, blocks=tuple(block.unaveraged for block in self.blocks))

    @property
    def measured(self) -> list[Measurements]:
        """The blocks of measurements."""
        return [block for block in self.blocks if isinstance(block, Measurements)]

    @property
    def log_unit_jacobian(self) -> float:
        """What takes the log likelihood to that of the measurements in physical units."""
        return sum(block.log_unit_jacobian for block in self.measured)

    @property
    def log_normaliser(self) -> float:
        """What takes `log_density` to the log of prior times likelihood, whose integral is the evidence."""
        return self.log_unit_jacobian - self.parameters.dimensions / 2 * math.log(2 * math.pi)

    @property
    def constant_groups(self) -> list[str]:
        """The groups of parameters that make the calibration parameters."""
        return ["calibration", *(f"field/{name}" for name in self.fields)]

    @property
    def calibration_labels(self) -> dict[str, str]:
        """The reported columns that are calibration parameters, each with the name of its variable."""
        return {
            label: name
            for name in self.spec.calibration
            for label in (self.fields[name].labels if name in self.fields else [name])
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class CompiledModel(Posterior):
    """One experiment. `biases` are those of the terms of `reality` that are a discrepancy."""

    reality: Reality
    biases: tuple[Bias, ...]
    noise: NoiseModel
    population: GroupPrior | None
    approximations: list[str]

    @property
    def experiments(self) -> Sequence[tuple["CompiledModel", View]]:
        return [(self, View())]

    @property
    def measurements(self) -> Measurements | None:
        return next(iter(self.measured), None)

    @property
    def observations(self) -> Observations | None:
        return next((block.observations for block in self.measured), None)

    @property
    def grouping(self) -> Grouping | None:
        return next(
            (block.grouping for block in self.measured if isinstance(block, GroupedMeasurements)), None
        )

    @property
    def simulator_model(self) -> SimulatorModel:
        return self.reality.simulator.model

    @property
    def simulator(self) -> Source:
        return self.reality.simulator.source

    @property
    def robust(self) -> RobustBias | None:
        return next((bias for bias in self.biases if isinstance(bias, RobustBias)), None)

    def response(self, values: Values) -> Response:
        return self.reality.simulator.response(values)

    def drawn(self, sampled: Values) -> Values:
        if (robust := self.robust) is None:
            return sampled
        count, block = count_of(sampled), self.measurements
        if not isinstance(block, AveragedMeasurements):
            return robust.picked(sampled, robust.log_priors.new_zeros(len(MODELS), count, 1))
        size = chunk_size(block.footprint, self.device)
        with torch.no_grad():
            pieces = [block.by_model(select(sampled, slice(i, i + size))) for i in range(0, count, size)]
        return robust.picked(sampled, torch.cat(pieces, 1))

    def report(self, values: Values) -> dict[str, Tensor]:
        shown = self.parameters.report(values)
        first: dict[str, Tensor] = {}
        for name in self.spec.calibration:
            field = self.fields.get(name)
            first |= {name: shown[name]} if field is None else field.report(values[f"field/{name}"])
        spreads = {label: value for label, value in shown.items() if label.startswith("spread[")}
        return first | spreads | shown | (self.population.report(values) if self.population else {})

    def with_simulator(self, simulator: SimulatorTerm) -> "CompiledModel":
        """Returns the same model with another first term."""
        blocks = (
            replace(each, reality=replace(each.reality, simulator=simulator))
            if isinstance(each, Measurements)
            else each
            for each in self.blocks
        )
        return replace(self, reality=replace(self.reality, simulator=simulator), blocks=tuple(blocks))

    def footprint(self, points: int) -> int:
        """Returns roughly how many numbers one draw needs for the moments at that many points."""
        return self.reality.footprint(points, sum(len(each.observations.inducing) for each in self.measured))
