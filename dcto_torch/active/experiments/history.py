"""The history of a campaign's experiments.

People round the settings, and tell results that nobody asked for, so an experiment is known by its settings
and not by a number. The journal's records are {"pending": table, "gain": [measured, gain]} and
{"told": table, "reason": text, "answers": table or null}. A table is its columns by name, with null for NaN.
"""

import warnings
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag

from dcto_torch.active.experiments.results import (
    columns_from,
    columns_of,
    gave_nothing,
    levels_of,
    read_results,
    settings_of,
    shown,
)
from dcto_torch.active.history import History, Suggestion
from dcto_torch.design.space import is_searched_by_decades
from dcto_torch.errors import InputError
from dcto_torch.problem.counts import trials_column
from dcto_torch.problem.reading import censoring_column
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify
from dcto_torch.simulation.journal import JournalFile, JournalPath, Request, require_bookmarked
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.run_table import unused
from dcto_torch.simulation.running import Runner
from dcto_torch.tables import Table, read_table

# As a share of each range. A rig is set to round numbers, so a result this near answers a pending experiment.
ROUNDING = 0.02
# A real experiment is too dear to repeat as a test of the rig, so this many failures in a row stop the loop.
_LONGEST_STREAK = 5


class Experiments(History[int]):
    """Keeps the rows that were `told` in one table. An experiment's result is how many of them it gave.

    `start` is the problem before anything was told, and `spec` the problem with every measurement so far.
    `asks` counts the batches. `gains` has, for each, the experiments measured and the gain expected of one
    more. `saved` is what `to_plain` gave.
    """

    def __init__(self, start: Specification, saved: Mapping[str, Any] | None = None) -> None:
        super().__init__(settings_of(start), {})
        self.start, self.told, self.asks = start, _stacked(start), 0
        self.gains: list[tuple[int, float]] = []
        self.journal, self._streak = JournalFile(None, {}, 0, self._replay), 0
        if saved is not None:
            self._take(saved["told"], "")
            failed = self._add(saved["failed"][self.names].to_numpy(float), "given")
            self.failures = dict(zip(failed, saved["reasons"], strict=True))
            self.expect(saved["pending"])
            self.asks, self.gains = saved["asks"], list(saved["gains"])
        self.spec = self._problem(self.told)

    def to_plain(self) -> dict[str, Any]:
        tables = {"told": self.told, "pending": self.settings(self.pending), "failed": self.failed}
        counts = {"reasons": tuple(self.failures.values()), "asks": self.asks, "gains": tuple(self.gains)}
        return tables | counts

    def restate(self, start: Specification) -> None:
        """Takes the same problem with another simulator, such as a longer table of runs."""
        self.start = start
        self.spec = self._problem(self.told)

    def open_journal(self, path: JournalPath, seed: int, known: int | None = None) -> None:
        """Takes in the file's records, and writes there from now on. They serve any goals and any model.

        A history that was saved already has the first `known` records.
        """
        study = {
            "kind": "campaign",
            "variables": sorted(self.names),
            "outputs": sorted(self.start.outputs),
            "categories": dict(self.start.reading.categories),
        }
        self.journal = JournalFile(path, study, seed, self._replay, any_seed=True, known=known or 0)
        if known is None:
            self._drop_the_problems_own()
        self.spec = self._problem(self.told)

    def with_journal(self, bookmark: Mapping[str, Any], folder: Path) -> "Experiments":
        """Returns this history with all that its journal has gained since it was saved in `folder`."""
        path, later = folder / bookmark["path"], Experiments(self.start, self.to_plain())
        try:
            require_bookmarked(path, bookmark)
            later.open_journal(path, 0, bookmark["records"])
        except (InputError, OSError) as fault:
            warnings.warn(f'The campaign goes on without its journal, "{path}". {fault}', stacklevel=4)
            return self
        return later

    def settings(self, runs: list[int]) -> pd.DataFrame:
        return self.table(runs).reset_index(drop=True)

    @property
    def failed(self) -> pd.DataFrame:
        return self.settings(list(self.failures))

    def failure_table(self) -> pd.DataFrame:
        """Returns the failed experiments as the user knows them, each with its reason."""
        reasons = {unused("reason", self.names): list(self.failures.values())}
        return self.start.reading.named(self.failed).assign(**reasons)

    def rows(self) -> pd.DataFrame:
        """Returns every measurement: the problem's own, and then those told."""
        return _stacked(self.start, self.start.measurements, self.told)

    def read(self, table: Table) -> pd.DataFrame:
        """Reads results as rows of measurements, in the units that the problem's own tables stated."""
        return read_results(self.start, table, self.rows())

    def measured(self) -> pd.DataFrame:
        """Returns the settings of each experiment that gave a result."""
        rows = self.rows()[[*self.names, *levels_of(self.start)]]
        return (rows if self.start.series is None else rows.drop_duplicates())[self.names]

    def fractions(self, settings: pd.DataFrame) -> np.ndarray:
        """Returns each column as a share of its variable's range, or of its decades if those are searched."""
        shares = torch.tensor(settings.to_numpy(float), device="cpu")
        for column, variable in zip(shares.T, self.start.select(list(settings.columns)), strict=True):
            by_decades = is_searched_by_decades(self.start, variable.name)
            own = variable.decades_of(column) if by_decades else variable.fraction_of(column)
            column[:] = column if variable.categories else own.nan_to_num(-1.0, 2.0, -1.0)
        return shares.numpy()

    def expect(self, settings: pd.DataFrame) -> None:
        """Takes experiments as pending that were asked for elsewhere. The journal is not told."""
        self._add(settings[self.names].to_numpy(float), "given")

    def ask(self, suggestion: Suggestion) -> list[int]:
        pending = _plain(pd.DataFrame(suggestion.points, columns=self.names))
        self.journal.append(record := {"pending": pending, "gain": [len(self.measured()), suggestion.gain]})
        return self._take_ask(record)

    def tell(self, rows: pd.DataFrame, reason: str, run: int | None = None) -> None:
        """Takes all the `rows` or none. An experiment among them that has no output failed for that `reason`.

        They are the result of the pending experiment `run`, if that is known.
        """
        answers = None if run is None else self.settings([run])
        rows = self._with_groups(rows, answers)
        # This is the one step that can refuse them, so it comes before anything changes.
        self.spec = self._problem(_stacked(self.start, self.told, rows[self._gave(rows)]))
        self._take(rows, reason, answers)
        try:
            answered = None if answers is None else _plain(answers)
            self.journal.append({"told": _plain(rows), "reason": reason, "answers": answered})
        except (OSError, InputError) as fault:
            text = self.start.reading.named(rows).to_csv(index=False)
            fault.add_note(f"The campaign has taken these results, but its journal has not:\n{text}")
            raise

    def make(self, runner: Runner, runs: list[int]) -> Generator[int, None, None]:
        inputs, faults = {run: self.requests[run].inputs for run in runs}, []
        runner.require_runnable([inputs[runs[0]]])
        with closing(runner.run(inputs, proven=True)) as outcomes:
            for run, outcome in outcomes:
                if outcome.interrupted:
                    self.interruption = outcome.failure
                else:
                    faults.append(self._read(run, runner.named(runner.rounded(inputs[run])), outcome))
                yield run
        # Raised only now, so that the rest of the batch is kept.
        for fault in filter(None, faults):
            raise InputError(f"The experiment's result cannot be used, and is kept in failures. {fault}")

    def require_working(self, runner: Runner) -> None:
        if (streak := self._streak) >= _LONGEST_STREAK:
            self._streak = 0
            raise InputError(
                f"{streak} experiments in a row failed, so the rest of the budget was not spent. The last "
                f"{next(reversed(self.failures.values()))}. Mend it and call run again: nothing measured is "
                "lost."
            )

    def _read(self, run: int, made: dict[str, Any], outcome: Outcome) -> InputError | None:
        """Tells what an experiment gave at the settings `made`, and returns why that cannot be used."""
        nothing = self.settings([run]).reindex(columns=columns_of(self.start))
        self._streak = self._streak + 1 if gave_nothing(outcome) else 0
        if self._streak:
            self.tell(nothing, outcome.failure, run)
            return None
        try:
            rows = self.read(read_table(columns_from(self.spec, made, outcome), "Its result"))
        except InputError as fault:
            self.tell(nothing, f"returned {shown(outcome)}, which could not be used", run)
            return fault
        self.tell(rows, outcome.failure or "gave no output", run)
        return None

    def _replay(self, record: dict[str, Any]) -> None:
        if "pending" in record:
            self._take_ask(record)
            return
        columns = columns_of(self.start)
        rows = pd.DataFrame(dict.fromkeys(columns, np.nan) | record["told"])
        answers = record["answers"] and pd.DataFrame(record["answers"], dtype=float)[self.names]
        rows = self._with_groups(rows.astype(dict.fromkeys(columns, float)), answers)
        self._take(rows, str(record["reason"]), answers)

    def _take_ask(self, record: dict[str, Any]) -> list[int]:
        (measured, gain), self.asks = record["gain"], self.asks + 1
        self.gains.append((int(measured), float(gain)))
        return self._add(pd.DataFrame(record["pending"])[self.names].to_numpy(float), f"ask {self.asks}")

    def _add(self, points: np.ndarray, stage: str) -> list[int]:
        requests = {request.run: request for request in self.numbered(points, stage)}
        self.requests |= requests
        return list(requests)

    def _take(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None = None) -> None:
        gave, experiments = self._gave(rows), self._experiments(rows, answers)
        settings = rows[self.names].iloc[[places[0] for places in experiments]]
        answered = self._answered(settings if answers is None else answers)
        self.told = _stacked(self.start, self.told, rows[gave])
        for k, (places, inputs) in enumerate(zip(experiments, settings.to_numpy().tolist(), strict=True)):
            run = answered.get(k, len(self.requests))
            self.requests[run] = Request(run, inputs, self.requests[run].stage if k in answered else "given")
            if gave[places].any():
                self.results[run] = int(gave[places].sum())
            else:
                self.failures[run] = reason

    def _gave(self, rows: pd.DataFrame) -> np.ndarray:
        return rows[list(self.start.outputs)].notna().to_numpy().any(-1)

    def _experiments(self, rows: pd.DataFrame, answers: pd.DataFrame | None) -> list[np.ndarray]:
        """Returns the places of each experiment's rows. Those of a series share their settings and group."""
        places = np.arange(len(rows))
        if answers is not None:
            return [places]
        if self.start.series is None:
            return list(places[:, None])
        keys = [name for name in (*self.names, *levels_of(self.start)) if name in rows]
        return sorted(rows.groupby(keys).indices.values(), key=min)

    def _answered(self, settings: pd.DataFrame) -> dict[int, int]:
        """Pairs rows of `settings` with the pending experiments that they answer, the nearest pairs first."""
        pending, pairs = self.pending, {}
        gaps = np.abs(self.fractions(self.table(pending))[:, None] - self.fractions(settings)).max(-1)
        while gaps.size and gaps.min() <= ROUNDING:
            waiting, told = np.unravel_index(gaps.argmin(), gaps.shape)
            pairs[int(told)], gaps[waiting], gaps[:, told] = pending[waiting], np.inf, np.inf
        return pairs

    def _with_groups(self, rows: pd.DataFrame, answers: pd.DataFrame | None) -> pd.DataFrame:
        """Gives each experiment new groups, from the innermost level out to the first that it names."""
        gave = self._gave(rows)
        unnamed = [places for places in self._experiments(rows, answers) if gave[places].any()]
        for level in reversed(levels_of(self.start)):
            names = (
                rows[level].to_numpy(object, copy=True) if level in rows else np.full(len(rows), "", object)
            )
            unnamed, taken = (
                [places for places in unnamed if not names[places[0]]],
                {*self.rows()[level], *names},
            )
            fresh = (name for k in count(1) if (name := f"new {k}") not in taken)
            for places in unnamed:
                names[places] = next(fresh)
            rows = rows.assign(**{level: names})
        return rows

    def _drop_the_problems_own(self) -> None:
        """Drops the rows told that the problem was given too, each as often as it has them."""
        if self.start.measurements is None or self.told.empty:
            return
        names = [*self.start.sites, *self.start.outputs]
        own, told = (
            rows[names].assign(**{unused("n", names): rows.groupby(names, dropna=False).cumcount()})
            for rows in (self.start.measurements, self.told)
        )
        are_new = ~pd.concat([own, told]).duplicated().to_numpy()[len(own) :]
        self.told = self.told[are_new].reset_index(drop=True)

    def _problem(self, told: pd.DataFrame) -> Specification:
        start = self.start
        if told.empty:
            return start
        # A matrix describes the first measurements. Later ones are independent, with their average variance.
        matrices = {
            name: block_diag(noise.covariance, noise.sd**2 * np.eye(len(told)))
            for name, noise in zip(start.outputs, start.noise, strict=True)
            if noise.covariance is not None and noise.sd is not None
        }
        rows = start.reading.named(_stacked(start, start.measurements, told))
        spec = respecify(start, measurements=rows, noise_covariance=matrices or None)
        dropped = [f for f in start.findings if f.code == "rows-dropped" and f not in spec.findings]
        # The emulator and the particles live on these scales, so the new rows must not move them.
        spec = spec.on_scales(start.variables, start.input_scaling, start.output_scaling, start.spreads)
        return replace(spec, findings=(*spec.findings, *dropped))


def _stacked(spec: Specification, *tables: pd.DataFrame | None) -> pd.DataFrame:
    """Stacks tables of measurements. A column that marks censored cells is there once any table has it."""
    given = [table for table in tables if table is not None and len(table)]
    flags = [name for name in map(censoring_column, spec.outputs) if any(name in each for each in given)]
    numbers, levels = [*columns_of(spec), *flags, *map(trials_column, spec.reading.counts)], levels_of(spec)
    frames = [each.reindex(columns=numbers + levels, fill_value=0.0) for each in given]
    rows = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=numbers + levels)
    return rows.astype(dict.fromkeys(numbers, float) | dict.fromkeys(levels, str))


def _plain(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): [None if pd.isna(x) else x for x in table[name].tolist()] for name in table}
