"""A calibration with groups, as the `Hierarchy` that its sampler works on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.density import Density
from dcto_torch.inference.parameters import Values
from dcto_torch.inference.search.modes import find_modes
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.groups.likelihood import GroupLikelihood, SharedLikelihood
from dcto_torch.models.groups.population import EFFECTS, SHARED
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.noise import Noise, OutputNoise

# In spreads between groups, and in the unit cube.
_STEP = 1e-3
_POOLED_ROWS, _POOLED_ROWS_IF_EMULATED, _POOLED_STARTS = 200, 48, 16


class GroupHierarchy:
    """A `Hierarchy`. `density_of` gives the plain density of a model that has no groups."""

    def __init__(self, compiled: CompiledModel, density_of: Callable[[CompiledModel], Density]) -> None:
        self.compiled, self._density_of = compiled, density_of
        self._effects, self._weights = compiled.parameters.mask(EFFECTS), compiled.parameters.mask(SHARED)
        self._top = ~(self._effects | self._weights)
        self.sizes = (
            int(self._top.sum()),
            len(compiled.spec.groups),
            len(compiled.spec.per_group),
            int(self._weights.sum()),
        )

    def level(self, top: Tensor) -> "GroupLevel":
        whole = top.new_zeros(len(top), len(self._top)).index_copy(-1, self._top.nonzero()[:, 0], top)
        return GroupLevel(self.compiled, *self.compiled.parameters.unpack(whole))

    def joined(self, top: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
        whole = top.new_empty(len(top), len(self._top))
        whole[:, self._top], whole[:, self._effects], whole[:, self._weights] = (
            top,
            effects.flatten(1),
            weights,
        )
        return whole

    def start(self, generator: torch.Generator) -> tuple[Tensor, bool]:
        """The constants that fit best when the groups are pooled, with all else at its prior's middle."""
        compiled, spec = self.compiled, self.compiled.spec
        whole = torch.zeros(len(self._top), dtype=torch.float64, device=compiled.device)
        if not (constants := compiled.parameters.mask("calibration")).any():
            return whole[self._top], True
        assert spec.measurements is not None
        most, rows = _POOLED_ROWS if spec.runs is None else _POOLED_ROWS_IF_EMULATED, len(spec.measurements)
        pooled = replace(
            spec.of_rows(np.arange(0, rows, math.ceil(rows / most))),
            group=None,
            biases=(),
            variables={name: replace(variable, per_group=None) for name, variable in spec.variables.items()},
            noise=(OutputNoise(stated=Noise()),) * len(spec.outputs),
        )
        model = compile_problem(pooled, compiled.simulator_model, compiled.device)
        survey = find_modes(self._density_of(model), _POOLED_STARTS, generator)
        best, found = survey.modes.centres[survey.modes.shares.argmax()], model.parameters.mask("calibration")
        by_name = dict(zip(model.parameters.labels(found), best[found].tolist(), strict=True))
        whole[constants] = whole.new_tensor([by_name[name] for name in compiled.parameters.labels(constants)])
        self._require_finite(whole)
        return whole[self._top], len(survey.sizeable) == 1

    def _require_finite(self, coordinates: Tensor) -> None:
        """The pooled fit saw only some of the rows."""
        grouping, measurements = self.compiled.grouping, self.compiled.spec.measurements
        assert grouping is not None and measurements is not None
        constants = self.compiled.parameters.unpack(coordinates[None])[0]["calibration"]
        failed = (
            ~grouping.simulated(constants.unsqueeze(-2))[0].isfinite() & grouping.observations.observed
        ).any(0)
        if failed.any():
            raise InputError(
                "The simulator gives NaN or infinity at "
                f"{list_rows(measurements.index[failed.cpu().numpy()])} of the measurements, with constants "
                "that suit the others. Mend it there, or drop those rows."
            )


@dataclass(frozen=True)
class GroupLevel:
    """A `Level`."""

    compiled: CompiledModel
    values: Values
    log_prior: Tensor
    _memo: dict[str, Tensor] = field(default_factory=dict)

    @cached_property
    def centre(self) -> Tensor:
        return self._shared.grouping.prior.centres(self.values)

    @cached_property
    def spread(self) -> Tensor:
        return self._shared.grouping.prior.spread(self.values)

    @property
    def constants(self) -> Tensor:
        return self.values["calibration"][..., self._common]

    @cached_property
    def root(self) -> Tensor:
        if not self.values[SHARED].shape[-1]:
            return self.log_prior.new_zeros(len(self.log_prior), 0, 0)
        return _block_diagonal(
            self._shared.root.expand(len(self.log_prior), len(self.compiled.spec.outputs), -1, -1)
        )

    def log_likelihoods(self, effects: Tensor, weights: Tensor) -> Tensor:
        return self._given(effects, weights).log_densities.sum(-2).nan_to_num(-math.inf, -math.inf, -math.inf)

    def normal_equations(self, effects: Tensor, weights: Tensor) -> Tensor:
        given, grouping = self._given(effects, weights), self._shared.grouping
        columns = [
            torch.linalg.solve_triangular(self.spread[:, None], self._slopes(given), upper=False, left=False)
        ]
        for step in _STEP * identity_like(given.constants)[self._common]:
            moved = grouping.simulated(given.constants + step)
            columns.append(((moved - given.simulated) / _STEP).nan_to_num(0.0, 0.0, 0.0).unsqueeze(-1))
        if weights.shape[-1]:
            own = identity_like(given.simulated[..., 0])[:, None, :, None]
            shared = (own * grouping.observations.interpolation.unsqueeze(-2)).flatten(-2)
            columns.append(shared.expand(len(effects), -1, -1, -1))
        return given.normal_equations(torch.cat(columns, -1))[0].sum(-4)

    def quadratic(self, effects: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The shared GPs reach a group through its own inducing points here, which keeps them out of the
        rows.
        """
        given, grouping = self._given(effects, weights), self._shared.grouping
        gram, left = given.normal_equations(self._slopes(given))
        if not weights.shape[-1]:
            return gram.sum(-4), gram.sum(-4)[..., :0], self.root
        carried = grouping.observations.interpolation[grouping.rows.inducing]
        cross = torch.einsum("cogmk,gma->cgkoa", left, carried).flatten(-2)
        shared = carried.flatten(0, 1).T @ torch.einsum("cogmn,gna->cogma", given.precision, carried).flatten(
            2, 3
        )
        return gram.sum(-4), cross, _block_diagonal(shared)

    def _slopes(self, given: GroupLikelihood) -> Tensor:
        """In each effect, `chains x outputs x rows x k`."""
        grouping, k = self._shared.grouping, given.effects.shape[-1]
        if not k:
            return given.simulated.unsqueeze(-1)[..., :0]
        steps = _STEP * identity_like(self.spread)[:, None, None, :]
        moved = grouping.simulated(grouping.prior.constants(self.values, given.effects + steps))
        return ((moved - given.simulated) / _STEP).nan_to_num(0.0, 0.0, 0.0).movedim(0, -1)

    @cached_property
    def _common(self) -> list[int]:
        spec = self.compiled.spec
        return [
            j for j, v in enumerate(spec.select(spec.calibration)) if v.per_group is None and v.high > v.low
        ]

    @cached_property
    def _shared(self) -> SharedLikelihood:
        likelihood = Conditional(self.compiled, self.values).given.likelihood
        assert isinstance(likelihood, SharedLikelihood)
        return likelihood

    def _given(self, effects: Tensor, weights: Tensor) -> GroupLikelihood:
        return GroupLikelihood(
            self._shared.grouping, self.values, effects, self._shared.shared(weights), self._memo
        )


def _block_diagonal(blocks: Tensor) -> Tensor:
    """From `chains x outputs x n x n`."""
    every = blocks.unsqueeze(-2) * identity_like(blocks[..., 0, 0])[:, None, :, None]
    return every.flatten(1, 2).flatten(2, 3)
