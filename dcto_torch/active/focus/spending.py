"""How an `Expensive` simulator's budget went: each wave's posterior, the failures, and why it ended."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch.active.focus.pilot import NEGLIGIBLE_GAP, Pilot
from dcto_torch.active.focus.purpose import Wanted
from dcto_torch.active.focus.uncertain_region import UncertainRegion
from dcto_torch.models.emulator_shares import DRAWS, EmulatorShares, spanning_sites
from dcto_torch.problem.specification import Specification

# The emulator's share of a variance at which it no longer matters. A mean then errs by its root, in sds.
_OF_PARAMETERS, _OF_PREDICTIONS = 0.002, 0.02
# In widths of a 90% interval. The particles' own error is about 0.03.
_STILL = 0.1
# Of the draws: about three particles, which chance can put anywhere.
_FEW_UNCERTAIN = 0.01
# In log density. A candidate mode that gains this much on the posterior may yet hold part of it.
_GAINING = 2.0


@dataclass(frozen=True)
class WaveSummary:
    """After that many `runs`: θ_c's 5%, 50% and 95% `quantiles`, and the emulator's largest shares.

    The best candidate mode lies `gap` below the posterior, in log density. The `uncertain_share` of the draws
    lie where the emulator is uncertain. The quantiles of a `Varying` parameter are of its measured average.
    A purpose that judges the emulator itself says whether it `suits_purpose`.
    """

    runs: int
    quantiles: np.ndarray
    of_parameters: float
    of_predictions: float
    gap: float
    uncertain_share: float
    suits_purpose: bool | None = None

    @classmethod
    def of(cls, pilot: Pilot, runs: int, wanted: Wanted | None) -> "WaveSummary":
        compiled, spec = pilot.compiled, pilot.compiled.spec
        pools = [spanning_sites(compiled)]
        if wanted is not None:
            pools.append(pools[0].clone())
            columns = [j for j, name in enumerate(spec.sites) if name not in spec.axes]
            pools[1][:, columns] = wanted.points[
                torch.linspace(0, len(wanted.points) - 1, len(pools[0]), device=compiled.device).long(),
                : len(columns),
            ]
        clouds = [mode.cloud[:: len(mode.cloud) // DRAWS + 1] for mode in pilot.modes if mode.share]
        shares = [
            EmulatorShares.of(compiled, compiled.values_at(cloud), pool) for cloud in clouds for pool in pools
        ]
        response = compiled.response(pilot.values(pilot.draws))
        constants = response.calibration_at(response.inducing).mean(-2)
        return cls(
            runs,
            np.quantile(pilot.physical(constants).cpu().numpy(), [0.05, 0.5, 0.95], axis=0),
            max(max(each.of_parameters.tolist(), default=0.0) for each in shares),
            max(float(each.that_matter.max()) for each in shares),
            min((mode.gap for mode in pilot.candidate_modes), default=math.inf),
            UncertainRegion.of(pilot).share,
            wanted and wanted.is_sharp,
        )

    @property
    def is_sharp(self) -> bool:
        if self.suits_purpose is not None:
            return self.suits_purpose and self.of_parameters < _OF_PREDICTIONS
        return self.of_parameters < _OF_PARAMETERS and self.of_predictions < _OF_PREDICTIONS

    def moved_from(self, earlier: "WaveSummary") -> float:
        """Returns how far the ends of an interval moved, in its widths. A median may jump between modes."""
        widths = self.quantiles[2] - self.quantiles[0]
        moves = np.abs(self.quantiles - earlier.quantiles)[::2].mean(0)
        return float(np.max(moves[widths > 0] / widths[widths > 0], initial=0.0))

    @property
    def has_open_region(self) -> bool:
        return self.uncertain_share > _FEW_UNCERTAIN or self.gap < NEGLIGIBLE_GAP


def are_settled(waves: Sequence[WaveSummary]) -> bool:
    """True if a wave of fresh runs bore out that the emulator's error no longer matters."""
    if len(waves) < 2 or waves[-1].has_open_region:
        return False
    # A true mode gains on the posterior as runs sharpen it. False ones come and go, and stay far below.
    if waves[-1].gap < max(wave.gap for wave in waves[-3:-1]) - _GAINING:
        return False
    return waves[-1].is_sharp and waves[-2].is_sharp and waves[-1].moved_from(waves[-2]) < _STILL


@dataclass(frozen=True)
class Spending:
    """`ended` is `SETTLED`, `BUDGET`, `EXHAUSTED`, a cause of the clock's, or what broke the executor.

    `given` runs came with the problem. `failed` holds the inputs of runs that failed, the first for `fault`.
    `failures` has a row for each of them that was made here: its inputs by name, and the reason. With levels
    of fidelity, the budget is for the calls' `cost`.
    """

    budget: int
    calls: int
    given: int
    ended: str
    failed: np.ndarray
    fault: str
    waves: list[WaveSummary]
    failures: list[dict[str, Any]] = field(default_factory=list)
    cost: float | None = None

    @property
    def is_for_one_answer(self) -> bool:
        """True if the runs were not meant to predict over the whole of the ranges."""
        return self.waves[-1].suits_purpose is not None


def failed_among(spec: Specification, points: np.ndarray, stated: Specification) -> Tensor:
    """Returns the `points`, and the rows of the `stated` problem's table, that are not runs of `spec`."""
    assert spec.runs is not None
    names = list(spec.run_columns)
    if (table := stated.arguments["runs"]) is not None:
        points = np.vstack([stated.reading.columns(table, names).dropna().drop_duplicates(), points])
    made = set(map(tuple, spec.runs[names].drop_duplicates().to_numpy(float)))
    return torch.tensor(
        points[[tuple(each) not in made for each in points]], dtype=torch.float64, device="cpu"
    )
