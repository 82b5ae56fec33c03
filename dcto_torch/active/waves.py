"""Spend an `Expensive` simulator's budget in waves, each placed by the posterior that the last one left."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.expensive import with_runs
from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.purpose import Purpose, Wanted
from dcto_torch.active.focus.refocusing import first_pilot, recentred, refocused
from dcto_torch.active.focus.spending import Spending, WaveSummary, are_settled, failed_among
from dcto_torch.active.focus.variance_reduction import next_wave
from dcto_torch.active.history import Suggestion
from dcto_torch.active.loop import BUDGET, EXHAUSTED, SETTLED, spend
from dcto_torch.active.runs import Runs
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import generator_for
from dcto_torch.models.emulator.levels import FEWEST_ALONE
from dcto_torch.problem.expensive import FEWEST_RUNS
from dcto_torch.problem.specification import Specification
from dcto_torch.simulation.designs import space_filling
from dcto_torch.simulation.run_table import unused
from dcto_torch.simulation.running import Runner

# Runs for each input that varies: in the first wave, by the rule of Loeppky, Sacks and Welch (2009), and in
# a later one. The first takes no more than a share of the budget, so that most runs can follow the posterior.
_FIRST_RUNS, _FIRST_SHARE, _WAVE_RUNS = 10, 0.3, 4
# A wave is at least this share of the runs so far, so that refits are few. It is at most that share of the
# budget, so that there are several chances to correct a posterior that was wrong.
_GROWTH, _LARGEST_SHARE = 0.2, 0.15
# Of the first wave, if the simulator may be random: replicates, which show whether it is, and how much.
_REPEATED_SHARE = 0.25
# With levels of fidelity. Past this many runs a refit takes many seconds, and waves are kept small.
_MOST_OF_LEVELS = 400
# Of a time budget. The rest is for a last pilot posterior, and for sampling.
_TIME_SHARE = 0.75


class Waves:
    """The strategy for learning the constants: a space-filling wave, and then waves about the posterior.

    It refits after each wave of the history in turn, so a resumed call ends as an unbroken one does.
    """

    _with_no_runs = EXHAUSTED

    def __init__(self, spec: Specification, device: torch.device, purpose: Purpose | None) -> None:
        assert spec.expensive is not None
        self._spec, self._budget, self._device, self._purpose = spec, spec.expensive.budget, device, purpose
        self._varied = sum(v.low < v.high for v in spec.select(spec.run_inputs))
        self._given = spec.run_count
        share = max(int(_FIRST_SHARE * (self._budget + self._given)), 2 * FEWEST_RUNS)
        self._first = min(_FIRST_RUNS * self._varied, share)
        self._may_be_random = bool(spec.emulator.stochastic)
        self._pilot: Pilot | None = None
        self._wanted: Wanted | None = None
        # The waves that have been followed by a refit, and the good runs of the history that it rests on.
        self._summaries, self._waves, self._seen = list[WaveSummary](), 0, -1

    def spend(self, history: Runs[pd.DataFrame], runner: Runner) -> tuple[Pilot, Spending]:
        """Runs the loop, and returns the pilot posterior given all the runs, with how the budget went."""
        self._may_be_random |= runner.seeded
        with clock.share(_TIME_SHARE):
            ended = spend(history, self, runner, self._budget, partial(show_runs, self._budget))
            with clock.stoppable() as stop:
                self._catch_up(history)
        ended = stop.cause or ended
        if not self._can_emulate(history, history.finished):
            raise too_few_runs(history, ended)
        if self._seen != len(history.results):
            # No run that was paid for is left out, however late it is.
            self._refit(history, history.finished)
        assert self._pilot is not None
        reasons = dict(sorted(history.failures.items()))
        column = unused("failure", [*self._spec.inputs, *self._spec.outputs])
        return self._pilot, Spending(
            self._budget,
            len(history.finished),
            self._given,
            ended,
            self._failed(history, self._pilot).cpu().numpy(),
            next(iter(reasons.values()), "lacks too much of its series"),
            self._summaries,
            [runner.named(history.requests[run].inputs) | {column: why} for run, why in reasons.items()],
            None if self._spec.fidelity is None else history.spent,
        )

    def suggest(self, history: Runs[pd.DataFrame], most: float) -> Suggestion | str:
        self._catch_up(history)
        # More runs always sharpen a random simulator's mean and scatter, which a pilot does not follow.
        if are_settled(self._summaries) and not (self._pilot and self._pilot.compiled.spec.is_stochastic):
            return SETTLED
        made = self._given + len(history.results)
        if self._pilot is not None:
            count, allowance = self._next_size(made, most)
            failed, generator = self._failed(history, self._pilot), self._generator(history, "wave")
            points = next_wave(self._pilot, count, failed, self._wanted, generator, allowance).cpu().numpy()
        elif len(history.finished) >= (2 * self._first if made else 1):
            raise too_few_runs(history)
        else:
            points = self._first_wave(history, most)
        return Suggestion(points, f"wave {len(history.batches) + 1}") if len(points) else self._with_no_runs

    def _first_wave(self, history: Runs[pd.DataFrame], most: float) -> np.ndarray:
        count = min(max(self._first - self._given, FEWEST_RUNS), int(most))
        repeats = int(_REPEATED_SHARE * count) * self._may_be_random
        points = spread_over(self._spec, count - repeats, history)
        return np.concatenate([points, points[:repeats]])

    def _next_size(self, made: int, most: float) -> tuple[int, float]:
        """Returns the most runs in the next wave, and the most that they may cost."""
        size = min(max(_WAVE_RUNS * self._varied, _GROWTH * made), max(_LARGEST_SHARE * self._budget, 2))
        # A few runs that would be left over are not worth a refit of their own.
        return int(most if most < 1.4 * size else size), most

    def _can_emulate(self, history: Runs[pd.DataFrame], runs: list[int]) -> bool:
        return self._given + len(history.results.keys() & runs) >= FEWEST_RUNS

    def _catch_up(self, history: Runs[pd.DataFrame]) -> None:
        if self._pilot is None and self._given >= self._first and self._can_emulate(history, []):
            self._refit(history, [])
        for wave in history.batches[self._waves :]:
            runs = [run for run in history.finished if run <= wave[-1]]
            if self._can_emulate(history, runs):
                self._refit(history, runs)
            self._waves += 1

    def _refit(self, history: Runs[pd.DataFrame], runs: list[int]) -> None:
        clock.stage(f"looking at the posterior, after {len(runs)} runs")
        clock.check()
        made = [history.results[run] for run in runs if run in history.results]
        spec, earlier, generator = with_runs(self._spec, made), self._pilot, self._generator(history, "look")
        pilot = (
            first_pilot(spec, self._device, generator)
            if earlier is None
            else refocused(spec, earlier, generator)
        )
        if sum(map(history.cost, runs)) + history.journal.checks >= self._budget:
            pilot = recentred(pilot, generator)
        wanted = None if self._purpose is None or clock.seconds_left() <= 0 else self._purpose(pilot)
        self._summaries.append(WaveSummary.of(pilot, self._given + len(runs), wanted))
        self._pilot, self._wanted, self._seen = pilot, wanted, len(made)

    def _generator(self, history: Runs[pd.DataFrame], purpose: str) -> torch.Generator:
        """Returns a stream of random numbers, from the seed of the call that began the journal."""
        return generator_for(history.journal.seed, f"{purpose} {len(self._summaries)}", self._device)

    def _failed(self, history: Runs[pd.DataFrame], pilot: Pilot) -> Tensor:
        return failed_among(pilot.compiled.spec, history.points(history.finished), self._spec).to(
            self._device
        )


class WavesOfLevels(Waves):
    """The same with levels of fidelity. The budget counts costs, and each run's level is chosen too."""

    _with_no_runs = BUDGET

    def _first_wave(self, history: Runs[pd.DataFrame], most: float) -> np.ndarray:
        return spread_over_levels(self._spec, _FIRST_SHARE * self._budget, most, history)

    def _next_size(self, made: int, most: float) -> tuple[int, float]:
        assert self._spec.fidelity is not None
        dearest = self._spec.fidelity.prices.max()
        count = min(max(_WAVE_RUNS * self._varied, int(_GROWTH * made)), max(_MOST_OF_LEVELS - made, 2))
        return count, min(most, max(_LARGEST_SHARE * self._budget, 1.5 * dearest))

    def _can_emulate(self, history: Runs[pd.DataFrame], runs: list[int]) -> bool:
        counts = runs_by_level(self._spec, history, runs)
        return bool(counts[-1] and counts.max() >= FEWEST_ALONE)


def waves_for(spec: Specification, device: torch.device, purpose: Purpose | None) -> Waves:
    return (Waves if spec.fidelity is None else WavesOfLevels)(spec, device, purpose)


def runs_by_level(spec: Specification, history: Runs[pd.DataFrame], runs: list[int]) -> np.ndarray:
    """Counts the problem's own runs, and those of the `runs` that worked."""
    assert spec.fidelity is not None
    own = (
        np.empty(0)
        if spec.runs is None
        else spec.runs.drop_duplicates(list(spec.run_columns))[spec.fidelity.column]
    )
    levels = np.r_[own, history.points(history.results.keys() & runs)[:, -1]]
    return np.bincount(levels.round().astype(int), minlength=len(spec.fidelity.levels))


def spread_over_levels(
    spec: Specification, wanted: float, most: float, history: Runs[pd.DataFrame]
) -> np.ndarray:
    """Returns runs that span the priors at every level, for about the `wanted` cost and at `most` that one.

    Each level's settings are run at those below too, which shows the step between them most plainly.
    The dear levels may get one run each, since they teach far more once the posterior can place them.
    """
    assert spec.fidelity is not None
    prices, varied = spec.fidelity.prices, sum(v.low < v.high for v in spec.select(spec.run_inputs))
    fewest = np.r_[FEWEST_RUNS + varied, [1] * (len(prices) - 1)]
    made = runs_by_level(spec, history, history.finished)
    counts = np.maximum(np.minimum(wanted / len(prices) // prices, _FIRST_RUNS * varied), fewest) - made
    counts = counts.clip(min=0).astype(int)
    needed = (np.r_[FEWEST_RUNS, [0] * (len(prices) - 2), 1] - made).clip(min=0)
    while counts @ prices > most and (spare := counts > needed).any():
        counts[(counts * prices * spare).argmax()] -= 1
    points, waves = np.empty((0, len(spec.run_inputs))), list[np.ndarray]()
    for level in reversed(range(len(prices))):
        if counts[level] > len(points):
            points = np.vstack([points, spread_over(spec, counts[level] - len(points), history)])
        own = np.array(list(dict.fromkeys(map(tuple, points[: counts[level]])))).reshape(-1, points.shape[1])
        waves.insert(0, np.column_stack([own, np.full(len(own), level)]))
    return np.vstack(waves) if counts @ prices <= most else np.vstack(waves)[:0]


def show_runs(budget: int, spent: float) -> None:
    clock.stage(f"running the simulator, {spent:g} of {budget}")


def too_few_runs(history: Runs[pd.DataFrame], ended: str | None = None) -> BaseException:
    calls = len(history.finished)
    if ended == clock.INTERRUPT:
        return KeyboardInterrupt()
    if ended == clock.TIME:
        return InputError(f"max_seconds ran out after {calls} runs, too few for an emulator. Raise it.")
    return InputError(
        f"{len(history.results)} of {calls} runs of the simulator gave every output, and an emulator needs "
        f"{FEWEST_RUNS}.{history.first_failure()}"
    )


def spread_over(spec: Specification, count: int, history: Runs[pd.DataFrame]) -> np.ndarray:
    """Returns new runs that span the priors. There may be fewer, where all the inputs are listed values."""
    seed, tried = (
        history.journal.seed + len(history.finished),
        history.points(history.requests)[:, : len(spec.run_inputs)],
    )
    cube = space_filling(count, len(spec.run_inputs), seed=seed)
    points = np.unique(spec.sample(spec.run_inputs, torch.tensor(cube, device="cpu")).numpy(), axis=0)
    points = points[~(points[:, None] == tried).all(-1).any(-1)]
    # In order of size, a failing corner would come first and pass for a simulator that always fails.
    return np.random.default_rng(seed).permutation(points)
