"""Spend an `Expensive` simulator's budget in waves, each placed by the posterior that the last one left."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.refocusing import first_pilot, recentred, refocused
from dcto_torch.active.focus.spending import (
    BUDGET,
    EXHAUSTED,
    SETTLED,
    Spending,
    WaveSummary,
    are_settled,
    failed_among,
)
from dcto_torch.active.focus.variance_reduction import next_wave
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import generator_for
from dcto_torch.problem.expensive import FEWEST_RUNS
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify
from dcto_torch.simulation.designs import space_filling
from dcto_torch.simulation.ledger import Ledger

DesignSites = Callable[[Pilot], Tensor]
"""The settings, physical and without the series' time, at which a design may be judged."""

# For each input that varies. The first wave takes no more than a share of the budget.
_FIRST_RUNS, _FIRST_SHARE, _WAVE_RUNS = 10, 0.3, 4
# A wave is at least this share of the runs so far, and at most that of the budget.
_GROWTH, _LARGEST_SHARE = 0.2, 0.15
# Of a time budget. The rest is for a last pilot posterior, and for sampling.
_TIME_SHARE = 0.75


class Waves:
    """A journal's waves are replayed in turn, with a refit after each, so that a resumed call ends as an
    unbroken one does.
    """

    def __init__(
        self, spec: Specification, seed: int, device: torch.device, designs: DesignSites | None
    ) -> None:
        self._spec, self._device, self._designs = spec, device, designs
        self._ledger, self._summaries, self._seen = Ledger(spec, seed), list[WaveSummary](), -1
        self._pilot: Pilot | None = None
        self._sites: Tensor | None = None
        self._varied = sum(v.low < v.high for v in spec.select(spec.timeless_inputs))
        self._given = 0 if spec.runs is None else len(spec.runs.drop_duplicates(list(spec.timeless_inputs)))

    def spend(self) -> tuple[Pilot, Spending]:
        ledger, ended = self._ledger, None
        with ledger.locked(), clock.share(_TIME_SHARE), clock.stoppable() as stop:
            while ended is None:
                if (ended := self._advance()) is None and self._made >= FEWEST_RUNS:
                    self._refit()
        ledger.take_the_rest()
        if self._made < FEWEST_RUNS:
            raise self._too_few(stop.cause)
        if self._seen != self._made:
            # No run that was paid for is left out, however late it is.
            self._refit()
        assert self._pilot is not None
        fault = next(iter(ledger.faults.values()), "lacks too much of its series")
        ended, failed = stop.cause or ended or BUDGET, self._failed().cpu().numpy()
        return self._pilot, Spending(
            ledger.budget, ledger.calls, self._given, ended, failed, fault, self._summaries, ledger.failures()
        )

    @property
    def _made(self) -> int:
        return self._given + len(self._ledger.table())

    def _advance(self) -> str | None:
        """Make a wave of runs, or say why not."""
        ledger = self._ledger
        if ledger.has_earlier_waves:
            ledger.replay()
            return None
        if ledger.broken or not ledger.left:
            return ledger.broken or BUDGET
        if are_settled(self._summaries):
            return SETTLED
        first = max(int(_FIRST_SHARE * (ledger.budget + self._given)), 2 * FEWEST_RUNS)
        first = min(_FIRST_RUNS * self._varied, first)
        if self._pilot is not None:
            points = self._aimed(self._pilot)
        elif self._made >= max(first, FEWEST_RUNS):
            return None
        elif ledger.calls >= (2 * first if self._made else 1):
            raise self._too_few(None)
        else:
            count = min(max(first - self._given, FEWEST_RUNS), ledger.left)
            points = spread_over(self._spec, count, ledger.seed + ledger.calls, ledger.points)
        if not len(points):
            return EXHAUSTED
        ledger.run(points)
        return None

    def _aimed(self, pilot: Pilot) -> np.ndarray:
        ledger = self._ledger
        size = min(
            max(_WAVE_RUNS * self._varied, _GROWTH * self._made), max(_LARGEST_SHARE * ledger.budget, 2)
        )
        count = ledger.left if ledger.left < 1.4 * size else int(size)
        return next_wave(pilot, count, self._failed(), self._sites, self._generator("wave")).cpu().numpy()

    def _refit(self) -> None:
        ledger, earlier, generator = self._ledger, self._pilot, self._generator("look")
        clock.stage(f"looking at the posterior, after {ledger.calls} of {ledger.budget} runs")
        now = _with_runs(self._spec, ledger.table())
        found = (
            first_pilot(now, self._device, generator)
            if earlier is None
            else refocused(now, earlier, generator)
        )
        found = found if ledger.left else recentred(found, generator)
        sites = None if self._designs is None or clock.seconds_left() <= 0 else self._designs(found)
        self._summaries.append(WaveSummary.of(found, self._given + ledger.calls, sites))
        self._pilot, self._sites, self._seen = found, sites, self._made

    def _generator(self, purpose: str) -> torch.Generator:
        return generator_for(self._ledger.seed, f"{purpose} {len(self._summaries)}", self._device)

    def _failed(self) -> Tensor:
        assert self._pilot is not None
        return failed_among(self._pilot.compiled.spec, self._ledger.points, self._spec).to(self._device)

    def _too_few(self, cause: str | None) -> BaseException:
        ledger = self._ledger
        if cause == clock.INTERRUPT:
            return KeyboardInterrupt()
        if cause == clock.TIME:
            return InputError(
                f"max_seconds ran out after {ledger.calls} runs, too few for an emulator. Raise it."
            )
        fault = next(iter(ledger.faults.values()), None)
        is_kept = self._spec.arguments["simulator"].journal and not ledger.broken and fault
        return InputError(
            f"{len(ledger.table())} of {ledger.calls} runs of the simulator gave every output, and an "
            f"emulator needs {FEWEST_RUNS}."
            + f" The first {fault}." * bool(fault)
            + " Once that is put right, call again." * bool(is_kept)
        )


def spread_over(spec: Specification, count: int, seed: int, tried: np.ndarray) -> np.ndarray:
    """Runs that span the priors. Where all the inputs are listed values, there may be fewer that are new."""
    cube = space_filling(count, len(spec.timeless_inputs), seed=seed)
    points = np.unique(spec.sample(spec.timeless_inputs, torch.tensor(cube, device="cpu")).numpy(), axis=0)
    points = points[~(points[:, None] == tried).all(-1).any(-1)]
    # In order of size, a failing corner would come first and pass for a simulator that always fails.
    return np.random.default_rng(seed).permutation(points)


def _with_runs(spec: Specification, made: list[pd.DataFrame]) -> Specification:
    given = [] if spec.runs is None else [spec.runs.sort_index()]
    runs = spec.reading.named(pd.concat(given + made, ignore_index=True))
    # A range that the data gave must not move with the runs.
    roles = {
        role: {
            name: (spec.variables[name].low, spec.variables[name].high) if stated is None else stated
            for name, stated in spec.arguments[role].items()
        }
        for role in ("controls", "design", "calibration")
    }
    if spec.series is not None:
        roles["controls"][spec.series] = spec.arguments["controls"][spec.series]
    return replace(respecify(spec, simulator=None, runs=runs, **roles), findings=spec.findings)
