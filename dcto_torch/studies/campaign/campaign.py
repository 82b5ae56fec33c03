"""The verb `Campaign`."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dcto_torch import limits
from dcto_torch.active.emulation import after_waves
from dcto_torch.active.experiments.conditions import Conditions
from dcto_torch.active.experiments.constants_score import ConstantsScore
from dcto_torch.active.experiments.design_score import RULES, DesignScore
from dcto_torch.active.experiments.history import Experiments
from dcto_torch.active.experiments.results import settings_of
from dcto_torch.active.experiments.run_budget import RunBudget
from dcto_torch.active.experiments.strategy import Experimenting, UntilNoGain
from dcto_torch.active.likely_designs import likely_designs
from dcto_torch.active.loop import EXHAUSTED, spend
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.diagnostics.campaign import CHECKS, CampaignSubject
from dcto_torch.diagnostics.checks import run_checks
from dcto_torch.errors import InputError, require_choice
from dcto_torch.imports import importing
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.models.emulator.input_scales import with_chosen_scales
from dcto_torch.models.fit import Fit
from dcto_torch.problem import checks
from dcto_torch.problem.forms import Varying
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem, problem_with, specification_of
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import ROLES, respecify
from dcto_torch.simulation.journal import JournalPath
from dcto_torch.simulation.progress import is_shown, progress_bar
from dcto_torch.simulation.running import Runner
from dcto_torch.simulation.timing import working
from dcto_torch.storage import archive
from dcto_torch.storage.atomic import checked_path
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.campaign import saving
from dcto_torch.studies.campaign.wording import gain_in_words
from dcto_torch.studies.design.dcto import design_for
from dcto_torch.studies.design.result import Design
from dcto_torch.tables import EmptyTable, Table, TableLike, read_table

# Each experiment of a batch is placed against all those before it, so the cost grows as the square.
_MOST_AT_ONCE = 500
_NOTHING_NEW = "Every experiment has been asked for, and with no noise a repeat would tell nothing."


class Campaign:
    """Chooses experiments, takes in their results, and recommends a design at any point.

    With no goals it learns the constants, by the rule of `Calibration.next_experiments`.

    Args:
        problem: with or without measurements. Its ranges are held where they are now. With goals it gets
            `discrepancy="robust"`, unless it states one or cannot have that. Half the budget of an
            `Expensive` simulator is spent now, and `result` spends what it needs of the rest.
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

    _budget: RunBudget | None = None

    def __init__(
        self,
        problem: Problem,
        goals: Goals | None = None,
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
        start = _held(specification_of(problem), goals is not None)
        if start.records is not None:
            raise InputError(
                "A campaign cannot go with signals, since it chooses settings and not how a signal "
                "runs. State "
                "the signal as a formula of some design variables, inside the simulator."
            )
        score = _score(start, goals, at, rule, gap)
        settings = Settings.checked("dcto", seed, ess, device)
        self._history, self._progress = Experiments(with_chosen_scales(start, settings.device)), progress
        self._history.open_journal(journal, settings.seed)
        settings = settings if seed is not None else replace(settings, seed=self._history.journal.seed)
        self._strategy = Experimenting(score, settings)
        if start.expensive is not None:
            with working("Simulating", progress):
                self._budget = RunBudget(start, settings.seed)
                self._take_runs(self._budget)

    @property
    def problem(self) -> Problem:
        """The problem with every measurement so far."""
        return problem_with(self._history.spec)

    @property
    def measurements(self) -> pd.DataFrame:
        """The problem's own measurements, then those told, in order."""
        return self._history.start.reading.named(self._history.rows())

    @property
    def pending(self) -> pd.DataFrame:
        """The experiments that were asked for and have no result yet."""
        return self._history.start.reading.named(self._history.settings(self._history.pending))

    @property
    def failures(self) -> pd.DataFrame:
        """The experiments that gave no result, each with its `reason`."""
        return self._history.failure_table()

    @property
    def seed(self) -> int:
        """The seed that repeats this campaign."""
        return self._strategy.settings.seed

    def ask(
        self, n: int = 1, at: Mapping[str, Any] | None = None, same: str | Sequence[str] = ()
    ) -> pd.DataFrame:
        """Returns `n` experiments to make, which are then pending: the controls, then the design variables.

        Its `attrs["expected_gain"]` is that of `expected_gain`, before the ask.

        Args:
            n: how many.
            at: by name, the value of each setting that cannot be chosen today.
            same: the settings of which all these experiments must have one value, such as an oven's heat.
        """
        n = checks.whole(n, "n", 1)
        limits.require_within("experiments in one ask", n, _MOST_AT_ONCE)
        suggestion = self._strategy.suggest(
            self._history, n, Conditions.checked(self._history.start, at, same)
        )
        if isinstance(suggestion, str) or len(suggestion.points) < n:
            raise InputError(_NOTHING_NEW)
        self._history.ask(suggestion)
        asked = self.pending.tail(n).reset_index(drop=True)
        asked.attrs["expected_gain"] = suggestion.gain
        if is_shown(self._progress):
            print(expected_in_words(self), file=sys.stderr)
        return asked

    def expected_gain(self) -> float:
        """Says by how much one more experiment, well chosen, is expected to improve the recommendation.

        With one aim it is in that quantity's units, and with several in those of the loss. With no goals it
        is a share of the constants' variance. Pending experiments are not counted. It looks one step ahead,
        so several together may gain more than their sum.
        """
        return self._strategy.gain(self._history)

    def tell(self, table: TableLike) -> None:
        """Takes in results, whether asked for or not. A row with no output is an experiment that failed.

        If the table is refused, none of it is taken and the campaign is as it was.
        """
        try:
            rows = self._history.read(read_table(table, "results"))
        except EmptyTable:
            return
        if repeats := len(rows.drop_duplicates().merge(self._history.rows().drop_duplicates())):
            message = f"{repeats} rows repeat earlier measurements exactly. Tell only new ones."
            warnings.warn(message, stacklevel=2)
        self._history.tell(rows, "was told with no output")

    def run(
        self,
        experiment: Callable[..., Any],
        budget: int,
        *,
        batch: int = 1,
        executor: Any = None,
        min_gain: float | None = None,
    ) -> "Campaign":
        """Makes `budget` more experiments, the pending ones first, and returns the campaign.

        Args:
            experiment: takes one keyword float, or name, for each control and design variable, and returns a
                number or a dict by output. If it raises or returns NaN, a failure is recorded and the loop
                goes on.
            budget: the number of calls, failures included.
            batch: how many to ask for at once.
            executor: a `concurrent.futures` executor that makes a batch's experiments side by side.
            min_gain: stop early, once `expected_gain` has been below this at two asks in a row.
        """
        budget, batch = checks.whole(budget, "budget", 0), checks.whole(batch, "batch", 1)
        least = -math.inf if min_gain is None else checks.positive(min_gain, "min_gain")
        history, strategy = self._history, self._strategy
        runner = Runner(experiment, history.names, executor, None, history.start.reading.categories)
        before, known = history.spent, len(history.failures)

        def show(spent: int) -> None:
            bar.set_postfix_str(f"expected gain {history.gains[-1][1]:.3g}" if history.gains else "")
            bar.update(spent - before - bar.n)

        with progress_bar(self._progress, "Measuring", budget) as bar:
            ended = spend(history, UntilNoGain(strategy, least), runner, before + budget, show, batch)
        if history.interruption is not None:
            raise RuntimeError(f"An experiment {ended}. It is still pending: call run again.")
        if ended == EXHAUSTED:
            warnings.warn(f"{_NOTHING_NEW} The rest of the budget was not spent.", stacklevel=2)
        if reasons := list(history.failures.values())[known:]:
            message = f"{len(reasons)} of {budget} experiments failed: see failures. The last {reasons[-1]}."
            warnings.warn(message, stacklevel=2)
        return self

    def result(self) -> Any:
        """Returns the `Design` that `dcto` would give now, or with no goals the `Calibration`."""
        history, strategy = self._history, self._strategy
        with working("Concluding", self._progress):
            record = CalibrationRecord(self._fit())
            if (design_spec := strategy.score.design_spec) is None:
                findings = run_checks(CHECKS, CampaignSubject(history, None))
                return Calibration(replace(record, saved_findings=[*record.findings, *findings]))
            design = design_for(record, design_spec, strategy.settings)
        findings = run_checks(CHECKS, CampaignSubject(history, design.recommended))
        return Design(replace(design, findings=[*design.findings, *findings]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the campaign to one file. `load` gives back one that asks for the same next point.

        That one goes on writing to the journal, if it still lies at the same place from this file.
        """
        bookmark = self._history.journal.bookmark(checked_path(path).resolve().parent)
        archive.write(path, "campaign", saving.pack(self._history, self._strategy) | {"journal": bookmark})

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one HTML file: the report of `result`, and the measured, pending and failed experiments."""
        with importing():
            from dcto_torch.studies.campaign.report import campaign_report
            from dcto_torch.studies.report import write_report

        write_report(lambda: campaign_report(self._history, self._strategy, self.result()), path)

    def __repr__(self) -> str:
        counts = len(self._history.measured()), len(self.pending), len(self.failures)
        return "Campaign({} measured, {} pending, {} failed)".format(*counts)

    def _take_runs(self, budget: RunBudget) -> None:
        self._history.restate(with_chosen_scales(budget.problem, self._strategy.settings.device))
        self._strategy.simulator_model = self._strategy.particles = None

    def _fit(self) -> Fit:
        history, strategy = self._history, self._strategy
        settings = replace(strategy.settings, method="modular")
        if self._budget is None:
            return Fit.sampled(strategy.compiled(history), settings)
        design_spec = strategy.score.design_spec
        purpose = None if design_spec is None else partial(likely_designs, design_spec, settings)
        try:
            pilot, spending = self._budget.focus(history.spec, settings.device, purpose)
        finally:
            self._take_runs(self._budget)
        ready = after_waves(pilot, spending, settings)
        return replace(Fit.sampled(ready.compiled, settings, ready.hint), spending=spending)


def _score(
    spec: Specification, goals: Goals | None, at: TableLike | None, rule: Any, gap: Gap | None
) -> DesignScore | ConstantsScore:
    if goals is None:
        if rule != RULES[0] or gap is not None:
            raise InputError("rule and gap are for choosing a design. Give goals, or leave them out.")
        if not (names := settings_of(spec)):
            raise InputError(
                "The problem has no controls and no design variables, so there is nothing to choose."
            )
        return ConstantsScore(None if at is None else spec.reading.some(read_table(at, "at"), names))
    design_spec = DesignSpecification.checked(spec, goals, at, gap)
    if isinstance(rule, str) or not callable(rule):
        require_choice("rule", rule, RULES)
    elif spec.series is not None:
        raise InputError('An acquisition function judges one point, not a series. Give rule="knowledge".')
    return DesignScore(design_spec, rule)


def _held(spec: Specification, has_goals: bool) -> Specification:
    """Holds the ranges where they are now. For goals, it adds a discrepancy unless one is stated."""
    changes: dict[str, Any] = {
        role: {name: _held_range(spec, name, given) for name, given in spec.arguments[role].items()}
        for role in ROLES
    }
    if spec.arguments["discrepancy"] is not None or not has_goals:
        return respecify(spec, **changes)
    # A problem that cannot have the robust one gets the bias that measurements would give it.
    with suppress(InputError):
        return respecify(spec, **changes, discrepancy="robust")
    return respecify(spec, **changes, discrepancy=True)


def _held_range(spec: Specification, name: str, given: Any) -> Any:
    variable = spec.variables[name]
    span = (variable.low, variable.high) if variable.low < variable.high else None
    if isinstance(given, Varying) and given.prior is None:
        return replace(given, prior=span)
    return span if given is None else given


def resumed(history: Experiments, strategy: saving.Strategy) -> Campaign:
    """Returns the campaign that goes on from a saved state."""
    campaign = Campaign.__new__(Campaign)
    campaign._history, campaign._strategy, campaign._progress = history, strategy, None
    return campaign


def await_results(campaign: Campaign, experiments: Table) -> None:
    """Takes those experiments as pending, though another campaign asked for them."""
    history = campaign._history
    history.expect(history.spec.reading.complete(experiments, history.names).drop_duplicates())


def expected_in_words(campaign: Campaign) -> str:
    """Says what gain was expected at the last ask."""
    return gain_in_words(campaign._strategy.score.design_spec, campaign._history.gains[-1][1])
