"""The verb `Campaign`."""

import os
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch

from dcto_torch import limits
from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.calibration import calibration_density
from dcto_torch.models.reality import Reality
from dcto_torch.models.simulator import Emulated, emulate
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem
from dcto_torch.problem.tables import EmptyTable, TableLike, read_table
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.progress import progress_bar
from dcto_torch.simulation.run_table import unused
from dcto_torch.simulation.running import Runner
from dcto_torch.studies.calibration.calibrate import sampled
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.campaign import experiments
from dcto_torch.studies.campaign.ledger import Ledger, columns_of, read_results, settings_of
from dcto_torch.studies.campaign.placing import Bench, control_candidates
from dcto_torch.studies.campaign.population import SIZE, Population, follow
from dcto_torch.studies.campaign.rules import RULES, Wanted
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.design.dcto import design_for
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.result import load_module
from dcto_torch.studies.settings import Device, Settings

_LEAST_DRAWS = 32
_MOST_AT_ONCE = 500
_MOST_FAILURES_IN_A_ROW = 5


@dataclass(frozen=True)
class CampaignState:
    """All that decides what a campaign does next. It is replaced whole, so a failed step changes nothing.

    `at_given` says that the user named the control settings of the `brief`. `asks` counts the calls of `ask`.
    """

    ledger: Ledger
    brief: Brief
    at_given: bool
    rule: str | Callable[..., Any]
    settings: Settings
    asks: int = 0
    population: Population | None = None


class Campaign:
    """Chooses experiments, takes in their results, and recommends a design at any point.

    Args:
        problem: with or without measurements. Its ranges are held where they are now, and it gets a
            discrepancy unless it says `discrepancy=False`.
        goals: as for `dcto`.
        at: the control settings at which the goals apply. If given, experiments are made at these alone.
        rule: how the design of an experiment is chosen. "posterior" draws it from the DCTO posterior, and
            "optimum" from the posterior of the true optimum. Or a BoTorch acquisition class, or a function
            of the model that returns an acquisition function.
        gap: a `Gap`, as for `dcto`.
        ess: the bulk effective sample size of `result`.
        seed: the same seed and calls give the same experiments. With none, one is drawn and recorded.
        device: where the tensors live; the CPU by default.
        progress: show a bar. By default, only in a terminal or a notebook.
    """

    def __init__(
        self,
        problem: Problem,
        goals: Goals,
        at: TableLike | None = None,
        rule: str | Callable[..., Any] = "posterior",
        *,
        gap: Gap | None = None,
        ess: int = 400,
        seed: int | None = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Campaign takes a Problem, not {type(problem).__name__}.")
        ledger = Ledger.opened(problem)
        brief = Brief.checked(ledger.start, goals, at, gap)
        if isinstance(rule, str) or not callable(rule):
            require_choice("rule", rule, RULES)
        elif problem._series is not None:
            raise InputError('An acquisition function judges one point, not a series. Give rule="posterior".')
        settings = Settings.checked("dcto", seed, ess, device)
        self._resume(CampaignState(ledger, brief, at is not None, rule, settings), progress)

    @classmethod
    def _of(cls, state: CampaignState, emulated: Emulated | None = None) -> "Campaign":
        """The campaign in that state. With `emulated`, the emulator is not fitted again."""
        campaign = cls.__new__(cls)
        campaign._resume(state, None)
        if emulated is not None:
            campaign._emulated = emulated
        return campaign

    def _resume(self, state: CampaignState, progress: bool | None) -> None:
        self._state, self._progress, self._problem = state, progress, state.ledger.problem()

    @property
    def problem(self) -> Problem:
        """The problem with every measurement so far."""
        return self._problem

    @property
    def measurements(self) -> pd.DataFrame:
        """The problem's own measurements, then those told, in order."""
        return self._state.ledger.rows()

    @property
    def pending(self) -> pd.DataFrame:
        """The experiments that were asked for and have no result yet."""
        return self._state.ledger.pending.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """The experiments that gave no result, each with its `reason`."""
        ledger = self._state.ledger
        return ledger.failed.assign(**{unused("reason", list(ledger.failed)): list(ledger.reasons)})

    @property
    def seed(self) -> int:
        """The seed that repeats this campaign."""
        return self._state.settings.seed

    def ask(self, n: int = 1) -> pd.DataFrame:
        """A table of `n` experiments to make: the controls, then the design variables. They are pending."""
        n, state = checks.whole(n, "n", 1), self._state
        limits.require_within("experiments in one ask", n, _MOST_AT_ONCE)
        ledger, rows = state.ledger, len(self.measurements)
        # The count of rows keeps apart the streams of campaigns that are started afresh on a growing file.
        generator = state.settings.generator(f"ask {state.asks} after {rows}")
        with torch.no_grad():
            reality = self._reality()
            population = follow(state.population, calibration_density(reality), rows, generator)
            order = torch.randperm(SIZE, generator=generator, device=generator.device)
            picked = order.repeat(2 * n // SIZE + 1)[: max(2 * n, _LEAST_DRAWS)]
            values, _ = reality.layout.unpack(population.positions[picked])
            wanted = Wanted(reality, values, state.brief, generator)
            controls = control_candidates(ledger, state.brief.at if state.at_given else None, generator)
            for used in range(n):
                ledger = ledger.with_pending(wanted.experiment(state.rule, Bench(ledger, controls), used))
        self._state = replace(state, ledger=ledger, asks=state.asks + 1, population=population)
        return ledger.pending.tail(n).reset_index(drop=True)

    def tell(self, table: TableLike) -> None:
        """Take in results, whether asked for or not. A row with no output is an experiment that failed.

        If the table is refused, none of it is taken and the campaign is as it was.
        """
        try:
            rows = read_results(self._problem, read_table(table, "results"))
        except EmptyTable:
            return
        if repeats := len(rows.drop_duplicates().merge(self.measurements.drop_duplicates())):
            message = f"{repeats} rows equal earlier measurements and now count twice. Tell only new ones."
            warnings.warn(message, stacklevel=2)
        self._record(rows, "was told with no output")

    def run(
        self, experiment: Callable[..., Any], budget: int, *, batch: int = 1, executor: Any = None
    ) -> "Campaign":
        """Make `budget` more experiments, the pending ones first, and return the campaign.

        Args:
            experiment: takes one keyword float for each control and design variable, and returns a number or
                a dict by output. If it raises or returns NaN, a failure is recorded and the loop goes on.
            budget: the number of calls, failures included.
            batch: how many to ask for at once.
            executor: a `concurrent.futures` executor that makes a batch's experiments side by side.
        """
        left, batch = checks.whole(budget, "budget", 0), checks.whole(batch, "batch", 1)
        runner, streak = Runner(experiment, settings_of(self._problem), executor), 0
        known = len(self._state.ledger.reasons)
        with progress_bar(self._progress, "Measuring", left) as bar:
            while left:
                size = min(batch, left)
                planned = self.ask(size) if self.pending.empty else self.pending.head(size)
                left, faults = left - len(planned), []
                with closing(runner.run(dict(enumerate(planned.to_numpy().tolist())))) as outcomes:
                    for index, outcome in outcomes:
                        faults.append(self._take(planned.iloc[[index]], outcome))
                        streak = streak + 1 if experiments.gave_nothing(outcome) else 0
                        bar.update()
                # Raised only now, so that the rest of the batch is kept.
                if fault := next(filter(None, faults), None):
                    raise fault
                if streak >= _MOST_FAILURES_IN_A_ROW and left:
                    raise InputError(
                        f"{streak} experiments in a row failed, so the rest of the budget was not spent. "
                        f"The last {self._state.ledger.reasons[-1]}. Mend it and call run again: nothing "
                        "measured is lost."
                    )
        if reasons := self._state.ledger.reasons[known:]:
            message = f"{len(reasons)} of {budget} experiments failed: see failures. The last {reasons[-1]}."
            warnings.warn(message, stacklevel=2)
        return self

    def result(self) -> Design:
        """The design to build, given all the measurements. It is sampled to convergence, as by `dcto`."""
        state = self._state
        settings = replace(state.settings, method="modular")
        with progress_bar(self._progress, "Designing") as bar, torch.no_grad():
            fit = sampled(self._reality(), settings, bar.update)
            design = design_for(Calibration(fit), state.brief, state.settings, bar.update)
        design._findings = [*design._findings, *state.ledger.findings()]
        return design

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the campaign to one file. `load` gives back one that asks for the same next point."""
        load_module("saving").save(self, path)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file: the report of `result`, and the measured, pending and failed experiments."""
        load_module("presentation.reports").write_report(self, path)

    def __repr__(self) -> str:
        counts = len(self._state.ledger.measured()), len(self.pending), len(self.failures)
        return "Campaign({} measured, {} pending, {} failed)".format(*counts)

    @cached_property
    def _emulated(self) -> Emulated | None:
        return emulate(self._state.ledger.start, self._state.settings.device)

    def _reality(self) -> Reality:
        return Reality(self._problem, self._emulated, self._state.settings.device)

    def _record(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None = None) -> None:
        ledger = self._state.ledger.with_results(rows, reason, answers)
        self._resume(replace(self._state, ledger=ledger), self._progress)

    def _take(self, asked: pd.DataFrame, outcome: Outcome) -> Exception | None:
        """Record what the experiment `asked` gave, and return the fault that must end the loop, if any."""
        if outcome.interrupted:
            return RuntimeError(f"An experiment {outcome.failure}. It is still pending: call run again.")
        nothing = asked.reindex(columns=columns_of(self._problem))
        if experiments.gave_nothing(outcome):
            self._record(nothing, outcome.failure)
            return None
        try:
            columns = experiments.columns_from(self._problem, asked.iloc[0].to_dict(), outcome)
            rows = read_results(self._problem, read_table(columns, "Its result"))
        except InputError as fault:
            self._record(nothing, f"returned {experiments.shown(outcome)}, which could not be used")
            return InputError(f"The experiment's result cannot be used, and is kept in failures. {fault}")
        self._record(rows, outcome.failure or "gave no output", asked)
        return None
