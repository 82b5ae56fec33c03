"""What a plan can buy: measurements of reality, and runs of the simulator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.active.planning.outlook import Experiment
from dcto_torch.gp.algebra import identity_like, outer
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Source
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional, Conditioned
from dcto_torch.models.emulator.basis_emulator import source_at_level
from dcto_torch.problem.counts import trials_column

# The values that stand for one series or field, over all its outputs; and the fewest points for one output.
_MOST_VALUES, _FEWEST_POINTS = 16, 3


@dataclass(frozen=True)
class OnOffer(ABC):
    """Candidates of one kind, each a row of physical `settings`. Each gives a few values.

    Those are of some outputs, at a few points along any axes that the settings leave out.
    """

    experiment: Experiment
    settings: pd.DataFrame
    kind: ClassVar[str]

    @property
    @abstractmethod
    def outputs(self) -> list[int]: ...

    @property
    @abstractmethod
    def inputs(self) -> tuple[str, ...]:
        """The names of a point's columns."""

    @property
    @abstractmethod
    def is_worth_repeating(self) -> bool: ...

    @abstractmethod
    def locate(self, conditional: Conditional, points: Tensor) -> Conditioned:
        """Returns what the candidates would show at those `points`, without their errors."""

    @abstractmethod
    def errors(self, conditional: Conditional) -> Tensor:
        """Returns the covariance of each one's own errors, `draws x candidates x values x values`."""

    def shared_errors(self, conditional: Conditional, points: Tensor) -> Tensor | float:
        """Returns the errors' covariance with those at `points`, `candidates x draws x outputs x p x q`."""
        return 0.0

    def means(self, conditional: Conditional) -> Tensor:
        """Returns `draws x candidates x values`."""
        return self._by_candidate(self.locate(conditional, self.points.flatten(0, 1)).mean)

    def of_rows(self, rows: list[int]) -> Self:
        return replace(self, settings=self.settings.iloc[rows])

    @cached_property
    def points(self) -> Tensor:
        """The unit-scaled inputs, `candidates x points x inputs`."""
        spec, rows = self.experiment.spec, self.settings
        if axes := [name for name in spec.axes if name not in rows]:
            known = spec.measurements if spec.measurements is not None else spec.runs
            along = pd.DataFrame(spec.sample(axes).numpy(), columns=axes) if known is None else known[axes]
            along, count = (
                along.drop_duplicates().sort_values(axes),
                max(_MOST_VALUES // len(self.outputs), _FEWEST_POINTS),
            )
            rows = rows.merge(
                along.iloc[sorted({(j + 1) * (len(along) - 1) // count for j in range(count)})], how="cross"
            )
        scaled = spec.input_tensor(rows, self.inputs, self.experiment.compiled.device)
        return scaled.unflatten(0, (len(self.settings), -1))

    def _by_candidate(self, values: Tensor) -> Tensor:
        """Lays out `... x outputs x all the points` as `... x candidates x values`."""
        count = self.points.shape[:2]
        own = values.expand(*values.shape[:-1], count.numel())[..., self.outputs, :]
        return own.unflatten(-1, count).transpose(-3, -2).flatten(-2)


@dataclass(frozen=True)
class MeasurementOffer(OnOffer):
    """Each gives the outputs that have been measured so far, or else all. With groups, it is of a new one."""

    kind = "measurement"
    is_worth_repeating = True

    @property
    def outputs(self) -> list[int]:
        spec = self.experiment.spec
        return [k for k, name in enumerate(spec.outputs) if spec.is_measured(name)]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.experiment.spec.sites

    def locate(self, conditional: Conditional, points: Tensor) -> Conditioned:
        return conditional.locate(Points.of(points), smooth=True)

    def means(self, conditional: Conditional) -> Tensor:
        return self._by_candidate(conditional.expectation(smooth=True)(self._sites))

    def errors(self, conditional: Conditional) -> Tensor:
        values, population, sites = conditional.values, conditional.compiled.population, self._sites
        reality = conditional.expectation(smooth=True)(sites)
        variances = conditional.nugget.unsqueeze(-1) + conditional.scatter(sites) + 0 * reality
        if "noise_memory" not in values:
            variances = variances + _noise(conditional, reality)
        if population is None:
            return torch.diag_embed(self._by_candidate(variances))
        response = conditional.compiled.response(values)
        typical = response.mean(sites)
        for level in (level for level in population.levels if level.has_bias):
            variances = variances + (
                level.bias_sizes(values).unsqueeze(-2) * population.bias_terms(typical)
            ).square().sum(-1)
        errors = torch.diag_embed(self._by_candidate(variances))
        if not population.columns:
            return errors
        # One sd of each of a new group's own constants.
        offsets = population.new_offsets(values, identity_like(population.centres(values))[:, None, None])
        moves = (
            response.simulator.mean(population.points(response, sites, population.own(values, offsets)))
            - typical
        )
        moves = self._by_candidate(moves).movedim(0, -1)
        return errors + outer(moves, moves)

    def shared_errors(self, conditional: Conditional, points: Tensor) -> Tensor | float:
        """Errors that have a memory are alike along the series of one setting."""
        if (memory := conditional.values.get("noise_memory")) is None:
            return 0.0
        gaps, place = (
            (self.points.unsqueeze(-2) - points.unsqueeze(-3)).abs(),
            self.experiment.spec.column_of(str(self.experiment.spec.series)),
        )
        lags, are_one = gaps[..., place], gaps.sum(-1) == gaps[..., place]
        correlations = are_one[:, None, None] * torch.exp(-lags[:, None, None] / memory[..., None, None])
        return conditional.compiled.noise.variance(conditional.values).unsqueeze(-1) * correlations

    @property
    def _sites(self) -> Points:
        return Points.of(self.points.flatten(0, 1))


@dataclass(frozen=True)
class RunOffer(OnOffer):
    """Each shows the emulator's own error, at one `level` of fidelity."""

    level: int = -1
    kind = "run"

    @property
    def outputs(self) -> list[int]:
        return list(range(len(self.experiment.spec.outputs)))

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.experiment.spec.inputs

    @property
    def is_worth_repeating(self) -> bool:
        return self.experiment.spec.is_stochastic

    def locate(self, conditional: Conditional, points: Tensor) -> Conditioned:
        return conditional.conditioned(
            [(0, self._source(conditional).locate(Points.of(points)))], Points.of(points)
        )

    def errors(self, conditional: Conditional) -> Tensor:
        scatter, points = conditional.compiled.simulator_model.scatter, Points.of(self.points.flatten(0, 1))
        variances = self._source(conditional).nugget.unsqueeze(-1) + (
            0.0 if scatter is None else scatter.variance(points)
        )
        return torch.diag_embed(self._by_candidate(variances)).expand(
            count_of(conditional.values), -1, -1, -1
        )

    def _source(self, conditional: Conditional) -> Source:
        return (
            source_at_level(conditional.compiled.simulator_model, self.level) or conditional.parts[0].source
        )


def _noise(conditional: Conditional, reality: Tensor) -> Tensor:
    """Returns the variance of a gauge's error, or that of a count, on the models' scale."""
    spec, variances = (
        conditional.compiled.spec,
        conditional.compiled.noise.variance(conditional.values, reality),
    )
    variances = variances.expand_as(reality).clone()
    for k, name in enumerate(spec.outputs):
        if (counts := spec.noise[k].counts) is None:
            continue
        mean = spec.scale_of(name).unscale(reality[:, k]).clamp(min=1e-9)
        own = mean + conditional.values["noise_dispersion"][:, k, None] * mean**2
        if counts.trials is not None:
            trials = (
                counts.trials
                if spec.measurements is None
                else spec.measurements[trials_column(name)].median()
            )
            own = mean * (1 - mean) / (1 if isinstance(trials, str) else trials)
        variances[:, k] = own * spec.output_scaling.select([k]).slope(mean.unsqueeze(-1)).squeeze(-1).square()
    return variances
