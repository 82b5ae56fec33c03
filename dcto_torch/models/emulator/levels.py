"""The emulator of a simulator with several levels of fidelity."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.cokriging import CoKriging, LevelPrior
from dcto_torch.gp.model import BatchGP
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.training import LeftOut
from dcto_torch.problem.specification import Specification
from dcto_torch.words import in_words

FEWEST_ALONE = 3
"""The runs that a level needs for an emulator of its own, and for a check of one."""


class Step(NamedTuple):
    """The prior of a GP on a standardised scale, which `first` counts at that level."""

    form: Form
    gp: BatchGP
    first: int


class LevelRuns(NamedTuple):
    """Scaled `inputs` and `outputs x n` values sorted by `levels`, with each one's place in the problem."""

    inputs: Tensor
    outputs: Tensor
    levels: Tensor
    places: Tensor

    def where(self, kept: Tensor) -> "LevelRuns":
        return LevelRuns(self.inputs[kept], self.outputs[:, kept], self.levels[kept], self.places[kept])


@dataclass(frozen=True)
class LevelsEmulator:
    """A `SimulatorModel` of the best level. `loadings`, `centres` and `nuggets` are those of a `LevelPrior`.

    `helps`, `levels x outputs`, says whether a level's runs count for that output of the problem.
    """

    spec: Specification
    steps: tuple[Step, ...]
    loadings: Tensor
    centres: Tensor
    nuggets: Tensor
    helps: Tensor
    runs: LevelRuns

    gp_emulator: ClassVar[None] = None
    basis: ClassVar[None] = None
    variance_limits: ClassVar[None] = None
    scatter: ClassVar[None] = None

    @cached_property
    def source(self) -> CoKriging:
        steps = tuple(each.gp.prior(self.runs.inputs.shape[-1]) for each in self.steps)
        firsts = tuple(each.first for each in self.steps)
        prior = LevelPrior(steps, firsts, self.loadings, self.centres, self.nuggets)
        return CoKriging.of(prior, *self.runs[:3])

    @property
    def run_count(self) -> int:
        return len(self.runs.inputs)

    @property
    def description(self) -> str:
        assert self.spec.fidelity is not None
        counts = zip(self.spec.fidelity.levels, self.runs.levels.bincount().tolist(), strict=True)
        listed = in_words(f'{count:,} at "{level}"' for level, count in counts if count)
        return f"an emulator of {self.run_count:,} runs ({listed}, by {self.spec.fidelity.column})"

    @property
    def approximations(self) -> list[str]:
        return []

    def footprint(self, points: int, covariance: bool = True) -> int:
        size = self.run_count * points if covariance else self.run_count + points
        return len(self.steps) * len(self.runs.outputs) * size

    def left_out(self) -> LeftOut:
        assert self.spec.runs is not None
        errors, variances, _ = self.by_run()
        kept = errors.isfinite().any(0)
        return LeftOut(self.spec.runs[kept.cpu().numpy()], errors[:, kept], variances[:, kept])

    def by_run(self) -> tuple[Tensor, Tensor, None]:
        """Cross-validates the runs of the best level that has enough. Every other run is NaN."""
        runs, found = self.runs, torch.stack(self.source.left_out())
        judged = runs.levels == (runs.levels.bincount() >= FEWEST_ALONE).nonzero().max()
        count = self.spec.run_count if self.spec.axes or self.spec.runs is None else len(self.spec.runs)
        every = found.new_full((*found.shape[:2], count), torch.nan)
        every[..., runs.places[judged]] = found[..., judged]
        return every[0], every[1], None
