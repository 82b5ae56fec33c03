"""The verb `Campaign`."""

import math
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.active.experiments import results as experiments
from dcto_torch.active.experiments.journal import CampaignJournal
from dcto_torch.active.experiments.log import ExperimentLog, columns_of, read_results, settings_of
from dcto_torch.active.experiments.placing import Bench, NothingNew
from dcto_torch.active.experiments.rules import RULES
from dcto_torch.active.experiments.state import CampaignState
from dcto_torch.active.experiments.strategy import Asking
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.errors import InputError, require_choice
from dcto_torch.imports import importing
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.input_scales import with_chosen_scales
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.fit import sampled
from dcto_torch.problem import checks
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem, problem_with, specification_of
from dcto_torch.simulation.journal import JournalPath
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.simulation.progress import is_shown, progress_bar
from dcto_torch.simulation.running import Runner
from dcto_torch.simulation.timing import working
from dcto_torch.storage import archive
from dcto_torch.storage.atomic import checked_path
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.campaign import saving
from dcto_torch.studies.campaign.wording import gain_in_words
from dcto_torch.studies.design.dcto import design_for
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.result import Design
from dcto_torch.tables import EmptyTable, Table, TableLike, read_table

_MOST_AT_ONCE = 500
_MOST_FAILURES_IN_A_ROW = 5


class Campaign:
    """Chooses experiments, takes in their results, and recommends a design at any point.

    Args:
        problem: with or without measurements. Its ranges are held where they are now, and it gets
            `discrepancy="robust"` unless it states one.
        goals: as for `dcto`.
        at: the control settings at which the goals apply. If given, experiments are made at these alone.
        rule: how the design of an experiment is chosen. "knowledge" takes the one that is expected to
            improve the recommendation most. "posterior" draws it from the DCTO posterior, and "optimum" from
            the posterior of the true optimum. Or a BoTorch acquisition class, or a function of the model that
            returns an acquisition function.
        journal: a file that takes each experiment as it is asked for and told. A campaign that is made again
            on it has them all.
        gap: a `Gap`, as for `dcto`.
        ess: the bulk effective sample size of `result`.
        seed: the same seed and calls give the same experiments. With none, one is drawn and recorded.
        device: where the tensors live; the CPU by default.
        progress: show a bar. By default, only in a terminal or a notebook.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, calibration={"k": (0, 3)}, outputs="y", simulator=lambda d, k: k * d,
        ...     measurements={"d": [0.2, 0.5, 0.9], "y": [0.4, 1.0, 1.8]}, noise_sd=0.01, discrepancy=False,
        ... )
        >>> campaign = dt.Campaign(problem, {"y": dt.Target(1.5)}, seed=0)
        >>> asked = campaign.ask(2)
        >>> campaign.tell(asked.assign(y=2 * asked["d"]))
        >>> campaign
        Campaign(5 measured, 0 pending, 0 failed)
    """

    def __init__(
        self,
        problem: Problem,
        goals: Goals,
        at: TableLike | None = None,
        rule: str | Callable[..., Any] = "knowledge",
        *,
        journal: JournalPath = None,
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
            raise InputError('An acquisition function judges one point, not a series. Give rule="knowledge".')
        settings = Settings.checked("dcto", seed, ess, device)
        log = replace(log, start=with_chosen_scales(log.start, settings.device))
        self._journal = CampaignJournal(journal, CampaignState(log, design_spec, rule, settings))
        settings = settings if seed is not None else replace(settings, seed=self._journal.seed)
        self._resume(replace(self._journal.state, settings=settings), progress)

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
        """A table of `n` experiments to make: the controls, then the design variables. They are pending.

        Its `attrs["expected_gain"]` is that of `expected_gain`, before the ask.
        """
        n = checks.whole(n, "n", 1)
        limits.require_within("experiments in one ask", n, _MOST_AT_ONCE)
        self._commit((asking := self._asking()).after(n))
        asked = self.pending.tail(n).reset_index(drop=True)
        asked.attrs["expected_gain"] = asking.gain
        if is_shown(self._progress):
            print(expected_in_words(self), file=sys.stderr)
        return asked

    def expected_gain(self) -> float:
        """By how much one more experiment, well chosen, is expected to improve the recommendation.

        With one aim it is in that quantity's units, and otherwise in those of the loss. Pending experiments
        are not counted. It looks one step ahead, so several together may gain more than their sum.
        """
        return self._asking().gain

    def tell(self, table: TableLike) -> None:
        """Take in results, whether asked for or not. A row with no output is an experiment that failed.

        If the table is refused, none of it is taken and the campaign is as it was.
        """
        try:
            rows = read_results(self._state.log.start, read_table(table, "results"))
        except EmptyTable:
            return
        if repeats := len(rows.drop_duplicates().merge(self._state.log.rows().drop_duplicates())):
            message = f"{repeats} rows repeat earlier measurements exactly. Tell only new ones."
            warnings.warn(message, stacklevel=2)
        self._record(rows, "was told with no output")

    def run(
        self,
        experiment: Callable[..., Any],
        budget: int,
        *,
        batch: int = 1,
        executor: Any = None,
        min_gain: float | None = None,
    ) -> "Campaign":
        """Make `budget` more experiments, the pending ones first, and return the campaign.

        Args:
            experiment: takes one keyword float, or name, for each control and design variable, and returns a
                number or a dict by output. If it raises or returns NaN, a failure is recorded and the loop
                goes on.
            budget: the number of calls, failures included.
            batch: how many to ask for at once.
            executor: a `concurrent.futures` executor that makes a batch's experiments side by side.
            min_gain: stop early, once `expected_gain` has been below this at two asks in a row.
        """
        left, batch = checks.whole(budget, "budget", 0), checks.whole(batch, "batch", 1)
        least = -math.inf if min_gain is None else checks.positive(min_gain, "min_gain")
        runner, streak = Runner(experiment, settings_of(self._spec), executor), 0
        known = len(self._state.log.reasons)
        with progress_bar(self._progress, "Measuring", left) as bar:
            while left:
                size = min(batch, left)
                if self.pending.empty and not self._asked_for_more(size, least, bar):
                    break
                planned, named = self._state.log.pending.head(size), self.pending.head(size)
                left, faults = left - len(planned), []
                runner.require_runnable(named.to_numpy().tolist()[:1])
                pairs = zip(planned.to_numpy().tolist(), named.to_numpy().tolist(), strict=True)
                made = pd.DataFrame([runner.rounded(*each) for each in pairs], planned.index, planned.columns)
                with closing(runner.run(dict(enumerate(named.to_numpy().tolist())), proven=True)) as outcomes:
                    for index, outcome in outcomes:
                        faults.append(self._take(planned.iloc[[index]], made.iloc[[index]], outcome))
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
        """Write the campaign to one file. `load` gives back one that asks for the same next point.

        That one goes on writing to the journal, if it still lies at the same place from this file.
        """
        mark = self._journal.mark(checked_path(path).resolve().parent)
        # An emulator that no step has needed yet is not fitted just to be saved.
        archive.write(
            path, "campaign", saving.pack(self._state, vars(self).get("_simulator_model")) | {"journal": mark}
        )

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file: the report of `result`, and the measured, pending and failed experiments."""
        with importing():
            from dcto_torch.studies.campaign.report import campaign_report
            from dcto_torch.studies.report import write_report

        write_report(lambda: campaign_report(self._state, self._design(), self.expected_gain()), path)

    def __repr__(self) -> str:
        counts = len(self._state.log.measured()), len(self.pending), len(self.failures)
        return "Campaign({} measured, {} pending, {} failed)".format(*counts)

    @cached_property
    def _simulator_model(self) -> SimulatorModel:
        return simulator_model_for(self._state.log.start, self._state.settings.device)

    def _asking(self) -> Asking:
        return Asking(self._state, self._compiled())

    def _commit(self, state: CampaignState) -> None:
        """Take on the state after an ask."""
        self._journal.asked(state.log.pending[len(self._state.log.pending) :], state.gains[-1])
        self._state = state

    def _asked_for_more(self, size: int, least_gain: float, bar: Any) -> bool:
        asking, earlier = self._asking(), self._state.gains
        bar.set_postfix_str(f"expected gain {asking.gain:.3g}")
        # One low value may be the draws' luck, or a model that has yet to be surprised.
        if earlier and max(asking.gain, earlier[-1][1]) < least_gain:
            return False
        for count in range(size, 0, -1):
            try:
                self._commit(asking.after(count))
                return True
            except NothingNew as fault:
                cause = str(fault)
        warnings.warn(f"{cause} The rest of the budget was not spent.", stacklevel=3)
        return False

    def _design(self) -> DesignRecord:
        state = self._state
        settings = replace(state.settings, method="modular")
        with working("Designing", self._progress):
            fit = sampled(self._compiled(), settings)
            design = design_for(CalibrationRecord(fit), state.design_spec, state.settings)
        best = np.array([list(design.recommended.values())])
        is_risky = Bench(state.log, pd.DataFrame()).near_failure(best).item()
        return replace(design, findings=[*design.findings, *state.log.findings(is_risky)])

    def _compiled(self) -> CompiledModel:
        return compile_problem(self._spec, self._simulator_model, self._state.settings.device)

    def _record(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None = None) -> None:
        log = self._state.log.with_results(rows, reason, answers)
        self._resume(replace(self._state, log=log), self._progress)
        try:
            self._journal.told(rows, reason, answers)
        except (OSError, InputError) as fault:
            shown = self._spec.reading.named(rows).to_csv(index=False)
            fault.add_note(f"The campaign has taken these results, but its journal has not:\n{shown}")
            raise

    def _take(self, asked: pd.DataFrame, made: pd.DataFrame, outcome: Outcome) -> Exception | None:
        """Record what the experiment `asked` gave as it was `made`. Returns any fault that ends the loop."""
        if outcome.interrupted:
            return RuntimeError(f"An experiment {outcome.failure}. It is still pending: call run again.")
        nothing = asked.reindex(columns=columns_of(self._spec))
        if experiments.gave_nothing(outcome):
            self._record(nothing, outcome.failure)
            return None
        try:
            columns = experiments.columns_from(
                self._spec, self._spec.reading.named(made).iloc[0].to_dict(), outcome
            )
            rows = read_results(self._spec, read_table(columns, "Its result"))
        except InputError as fault:
            self._record(nothing, f"returned {experiments.shown(outcome)}, which could not be used")
            return InputError(f"The experiment's result cannot be used, and is kept in failures. {fault}")
        self._record(rows, outcome.failure or "gave no output", asked)
        return None


def resumed(
    state: CampaignState,
    simulator_model: SimulatorModel | None,
    mark: dict[str, Any] | None = None,
    folder: Path = Path(),
) -> Campaign:
    """The campaign that was saved in `folder`. With a `simulator_model`, the emulator is not fitted again."""
    campaign = Campaign.__new__(Campaign)
    campaign._journal = CampaignJournal.reopened(mark, folder, state)
    campaign._resume(campaign._journal.state, None)
    if simulator_model is not None:
        campaign._simulator_model = simulator_model
    return campaign


def await_results(campaign: Campaign, experiments: Table) -> None:
    """Take those as pending, though another campaign asked for them."""
    spec, state = campaign._spec, campaign._state
    rows = spec.reading.complete(experiments, settings_of(spec)).drop_duplicates()
    campaign._state = replace(state, log=state.log.with_pending(rows))


def expected_in_words(campaign: Campaign) -> str:
    """The gain at its last ask."""
    return gain_in_words(campaign._state.design_spec, campaign._state.gains[-1][1])
