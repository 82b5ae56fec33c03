"""The verb `Campaign`."""

import os
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch

from dcto_torch import limits
from dcto_torch.errors import InputError, require_choice
from dcto_torch.imports import importing
from dcto_torch.inference.following import SIZE, follow
from dcto_torch.models.emulator.belief import Belief
from dcto_torch.models.emulator.choice import believe
from dcto_torch.models.emulator.input_scales import with_chosen_scales
from dcto_torch.models.posterior import calibration_density
from dcto_torch.models.reality import Reality
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem, problem_with, specification_of
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.progress import progress_bar
from dcto_torch.simulation.running import Runner
from dcto_torch.storage import archive
from dcto_torch.studies.calibration.fit import sampled
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.campaign import experiments, saving
from dcto_torch.studies.campaign.log import ExperimentLog, columns_of, read_results, settings_of
from dcto_torch.studies.campaign.placing import Bench, control_candidates
from dcto_torch.studies.campaign.rules import RULES, Wanted
from dcto_torch.studies.campaign.state import CampaignState
from dcto_torch.studies.design.dcto import design_for
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.design.specification import DesignSpecification
from dcto_torch.studies.settings import Device, Settings
from dcto_torch.studies.timing import working
from dcto_torch.tables import EmptyTable, TableLike, read_table

_LEAST_DRAWS = 32
_MOST_AT_ONCE = 500
_MOST_FAILURES_IN_A_ROW = 5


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
        if problem.group is not None:
            raise InputError("A Campaign cannot go with group. Drop the group, or calibrate and call dcto.")
        if specification_of(problem).expensive is not None:
            raise InputError(
                "A Campaign cannot go with an Expensive simulator. Its experiments move the posterior, so "
                "the runs must span the ranges: make them with simulate, and give them as runs=."
            )
        log = ExperimentLog.opened(specification_of(problem))
        design_spec = DesignSpecification.checked(log.start, goals, at, gap)
        if isinstance(rule, str) or not callable(rule):
            require_choice("rule", rule, RULES)
        elif log.start.series is not None:
            raise InputError('An acquisition function judges one point, not a series. Give rule="posterior".')
        settings = Settings.checked("dcto", seed, ess, device)
        log = replace(log, start=with_chosen_scales(log.start, settings.device))
        self._resume(CampaignState(log, design_spec, at is not None, rule, settings), progress)

    def _resume(self, state: CampaignState, progress: bool | None) -> None:
        self._state, self._progress, self._spec = state, progress, state.log.spec()
        self._problem = problem_with(self._spec)

    @property
    def problem(self) -> Problem:
        """The problem with every measurement so far."""
        return self._problem

    @property
    def measurements(self) -> pd.DataFrame:
        """The problem's own measurements, then those told, in order."""
        return self._spec.reading.named(self._state.log.rows())

    @property
    def pending(self) -> pd.DataFrame:
        """The experiments that were asked for and have no result yet."""
        return self._spec.reading.named(self._state.log.pending.copy())

    @property
    def failures(self) -> pd.DataFrame:
        """The experiments that gave no result, each with its `reason`."""
        return self._state.log.failures()

    @property
    def seed(self) -> int:
        """The seed that repeats this campaign."""
        return self._state.settings.seed

    def ask(self, n: int = 1) -> pd.DataFrame:
        """A table of `n` experiments to make: the controls, then the design variables. They are pending."""
        n, state = checks.whole(n, "n", 1), self._state
        limits.require_within("experiments in one ask", n, _MOST_AT_ONCE)
        log, rows = state.log, len(self.measurements)
        # The count of rows keeps apart the streams of campaigns that are started afresh on a growing file.
        generator = state.settings.generator(f"ask {state.asks} after {rows}")
        with torch.no_grad():
            reality = self._reality()
            population = follow(state.population, calibration_density(reality), rows, generator)
            order = torch.randperm(SIZE, generator=generator, device=generator.device)
            picked = order.repeat(2 * n // SIZE + 1)[: max(2 * n, _LEAST_DRAWS)]
            values, _ = reality.parameters.unpack(population.positions[picked])
            wanted = Wanted(reality, values, state.design_spec, generator)
            controls = control_candidates(
                log, state.design_spec.settings(log.start) if state.at_given else None, generator
            )
            for used in range(n):
                log = log.with_pending(wanted.experiment(state.rule, Bench(log, controls), used))
        self._state = replace(state, log=log, asks=state.asks + 1, population=population)
        return self.pending.tail(n).reset_index(drop=True)

    def tell(self, table: TableLike) -> None:
        """Take in results, whether asked for or not. A row with no output is an experiment that failed.

        If the table is refused, none of it is taken and the campaign is as it was.
        """
        try:
            rows = read_results(self._spec, read_table(table, "results"))
        except EmptyTable:
            return
        if repeats := len(rows.drop_duplicates().merge(self._state.log.rows().drop_duplicates())):
            message = f"{repeats} rows equal earlier measurements and now count twice. Tell only new ones."
            warnings.warn(message, stacklevel=2)
        self._record(rows, "was told with no output")

    def run(
        self, experiment: Callable[..., Any], budget: int, *, batch: int = 1, executor: Any = None
    ) -> "Campaign":
        """Make `budget` more experiments, the pending ones first, and return the campaign.

        Args:
            experiment: takes one keyword float, or name, for each control and design variable, and returns a
                number or
                a dict by output. If it raises or returns NaN, a failure is recorded and the loop goes on.
            budget: the number of calls, failures included.
            batch: how many to ask for at once.
            executor: a `concurrent.futures` executor that makes a batch's experiments side by side.
        """
        left, batch = checks.whole(budget, "budget", 0), checks.whole(batch, "batch", 1)
        runner, streak = Runner(experiment, settings_of(self._spec), executor), 0
        known = len(self._state.log.reasons)
        with progress_bar(self._progress, "Measuring", left) as bar:
            while left:
                size = min(batch, left)
                if self.pending.empty:
                    self.ask(size)
                planned, named = self._state.log.pending.head(size), self.pending.head(size)
                left, faults = left - len(planned), []
                runner.require_runnable(named.to_numpy().tolist()[:1])
                with closing(runner.run(dict(enumerate(named.to_numpy().tolist())), proven=True)) as outcomes:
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
                        f"The last {self._state.log.reasons[-1]}. Mend it and call run again: nothing "
                        "measured is lost."
                    )
        if reasons := self._state.log.reasons[known:]:
            message = f"{len(reasons)} of {budget} experiments failed: see failures. The last {reasons[-1]}."
            warnings.warn(message, stacklevel=2)
        return self

    def result(self) -> Design:
        """The design to build, given all the measurements. It is sampled to convergence, as by `dcto`."""
        return Design(self._design())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the campaign to one file. `load` gives back one that asks for the same next point."""
        # An emulator that no step has needed yet is not fitted just to be saved.
        archive.write(path, "campaign", saving.pack(self._state, vars(self).get("_belief")))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file: the report of `result`, and the measured, pending and failed experiments."""
        with importing():
            from dcto_torch.studies.campaign.report import campaign_report
            from dcto_torch.studies.report import write_report

        write_report(lambda: campaign_report(self._state, self._design()), path)

    def __repr__(self) -> str:
        counts = len(self._state.log.measured()), len(self.pending), len(self.failures)
        return "Campaign({} measured, {} pending, {} failed)".format(*counts)

    @cached_property
    def _belief(self) -> Belief:
        return believe(self._state.log.start, self._state.settings.device)

    def _design(self) -> DesignRecord:
        state = self._state
        settings = replace(state.settings, method="modular")
        with working("Designing", self._progress):
            fit = sampled(self._reality(), settings)
            design = design_for(CalibrationRecord(fit), state.design_spec, state.settings)
        return replace(design, findings=[*design.findings, *state.log.findings()])

    def _reality(self) -> Reality:
        return Reality(self._spec, self._belief, self._state.settings.device)

    def _record(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None = None) -> None:
        log = self._state.log.with_results(rows, reason, answers)
        self._resume(replace(self._state, log=log), self._progress)

    def _take(self, asked: pd.DataFrame, outcome: Outcome) -> Exception | None:
        """Record what the experiment `asked` gave, and return the fault that must end the loop, if any."""
        if outcome.interrupted:
            return RuntimeError(f"An experiment {outcome.failure}. It is still pending: call run again.")
        nothing = asked.reindex(columns=columns_of(self._spec))
        if experiments.gave_nothing(outcome):
            self._record(nothing, outcome.failure)
            return None
        try:
            columns = experiments.columns_from(
                self._spec, self._spec.reading.named(asked).iloc[0].to_dict(), outcome
            )
            rows = read_results(self._spec, read_table(columns, "Its result"))
        except InputError as fault:
            self._record(nothing, f"returned {experiments.shown(outcome)}, which could not be used")
            return InputError(f"The experiment's result cannot be used, and is kept in failures. {fault}")
        self._record(rows, outcome.failure or "gave no output", asked)
        return None


def resumed(state: CampaignState, belief: Belief | None) -> Campaign:
    """The campaign in that state. With a `belief`, the emulator is not fitted again."""
    campaign = Campaign.__new__(Campaign)
    campaign._resume(state, None)
    if belief is not None:
        campaign._belief = belief
    return campaign
