"""Plans as tables: the next experiments, and the next steps for a budget."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from dcto_torch.active.planning import answers
from dcto_torch.active.planning.answers import Answer
from dcto_torch.active.planning.candidates import Allowed, run_settings
from dcto_torch.active.planning.choosing import MOST_STEPS, BatchSearch, Pick, within_budget
from dcto_torch.active.planning.offers import MeasurementOffer, OnOffer, RunOffer
from dcto_torch.active.planning.outlook import Experiment, Outlook
from dcto_torch.digits import percent
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.limits import require_within
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.problem import checks
from dcto_torch.problem.signals import RECORD
from dcto_torch.simulation.run_table import unused

RUN, MEASUREMENT = RunOffer.kind, MeasurementOffer.kind
OWN_COLUMNS = ("kind", "cost", "gain")
"""Of a table of steps. A variable with one of these names gains an underscore."""

# Shares of the variance. A plan must remove the first to be worth making. A step must gain at a rate that
# would remove the second, if the whole budget went that way.
_WORTH_A_PLAN, _WORTH_A_STEP = 0.02, 0.005
_NOTHING = 1e-6
# Measurements by which the candidates are refined, before any run is weighed.
_FIRST = 6
_SPANNING = 64


@dataclass(frozen=True)
class Planner:
    """Plans from the draws of a `fit`. The same fit gives the same plan."""

    fit: PosteriorSample
    outlook: Outlook
    generator: torch.Generator

    @classmethod
    def of(cls, fit: PosteriorSample) -> "Planner":
        generator = fit.settings.generator("plan")
        return cls(fit, Outlook.of_fit(fit, generator), generator)

    @property
    def own(self) -> Experiment:
        """The experiment of a fit that has only one."""
        assert isinstance(self.fit, Fit)
        return self.outlook.experiment_of(self.fit)

    def usual_answer(self) -> Answer:
        """The constants or, if none is free, the predictions over the ranges."""
        return usual_answer(self.outlook, self.own if isinstance(self.fit, Fit) else None)

    def experiments(
        self, answer: Answer, count: int, at: Mapping[Experiment, pd.DataFrame | None]
    ) -> pd.DataFrame:
        """Returns the best `count` measurements, among those allowed `at` each experiment."""
        require_within("experiments to choose at once", count := checks.whole(count, "n", 1), MOST_STEPS)
        allowed = {each: Allowed.of(each.spec, each.spec.sites, rows) for each, rows in at.items()}
        offers, steps = BatchSearch(self.outlook, answer, allowed, self.generator).batch(count)
        table = self._table(offers, steps, not isinstance(self.fit, Fit))
        table.attrs["expected_gain"] = sum(step.gain for step in steps)
        return table

    def steps(self, answer: Answer, costs: Any, budget: Any, is_choosy: bool = True) -> pd.DataFrame:
        """Returns the runs and measurements that say most for the `budget`, the best for its cost first.

        If it `is_choosy`, it leaves out what is not worth its cost.
        """
        outlook, budget = self.outlook, checks.positive(budget, "budget")
        measuring, running = self._costs(costs)
        allowed = {each: Allowed.of(each.spec, each.spec.sites, None) for each in measuring}
        search = BatchSearch(outlook, answer, allowed, self.generator)
        measurements, first = search.batch(_FIRST) if allowed else ([], [])
        offers: list[OnOffer] = list(measurements)
        prices = [measuring[each.experiment] for each in offers]
        for experiment, levels in running.items():
            likely = [
                offers[s.place].settings.iloc[[s.row]]
                for s in first
                if offers[s.place].experiment is experiment
            ]
            pools = _pools(experiment, answer, likely)
            settings = run_settings(
                outlook, experiment, pools, max(search.count_for(experiment) // 2, 96), self.generator
            )
            offers, prices = (
                offers + [RunOffer(experiment, settings, level) for level in range(len(levels))],
                prices + levels,
            )
        if budget < min(prices):
            raise InputError(f"budget is {budget:g}, and the cheapest step costs {min(prices):g}. Raise it.")
        steps = within_budget(
            search.belief(offers), prices, budget, (_WORTH_A_STEP if is_choosy else _NOTHING) / budget
        )
        total = sum(step.gain for step in steps)
        steps = sorted(
            steps * (total >= _WORTH_A_PLAN or not is_choosy),
            key=lambda step: -step.gain / prices[step.place],
        )
        table = self._table(offers, steps, len(outlook.experiments) > 1)
        table = table.rename(columns={name: unused(name, table.columns) for name in OWN_COLUMNS})
        table.insert(0, "kind", pd.array([offers[step.place].kind for step in steps], dtype=str))
        table["cost"] = pd.array([prices[step.place] for step in steps], dtype=float)
        table["gain"] = pd.array([step.gain for step in steps], dtype=float)
        table.attrs["findings"] = [] if steps else [_not_worth_it(total)]
        return table

    def _costs(self, costs: Any) -> tuple[dict[Experiment, float], dict[Experiment, list[float]]]:
        """Returns by experiment the cost of a measurement, and that of a run at each level."""
        if not isinstance(costs, Mapping) or not costs:
            raise InputError('costs must be a dict such as {"run": 1, "measurement": 40}.')
        experiments = self.outlook.experiments
        levels = [
            str(n) for each in experiments.values() if each.spec.fidelity for n in each.spec.fidelity.levels
        ]
        known = [RUN, MEASUREMENT, *filter(None, experiments), *levels]
        checks.require_known(map(str, costs), known, "costs", "a kind of step")
        given = {str(name): checks.positive(cost, f'The cost of "{name}"') for name, cost in costs.items()}
        measuring = {
            each: cost
            for name, each in experiments.items()
            if (cost := given.get(name, given.get(MEASUREMENT)))
        }
        running = {}
        for each in (each for each in experiments.values() if each.spec.runs is not None or each.spec.model):
            fidelity = each.spec.fidelity
            prices = (
                {RUN: 1.0}
                if fidelity is None
                else dict(zip(map(str, fidelity.levels), fidelity.prices.tolist(), strict=True))
            )
            if given.keys() & {RUN, *prices}:
                running[each] = [
                    given.get(name, price * given.get(RUN, math.inf)) for name, price in prices.items()
                ]
        if not measuring and not running:
            raise InputError("costs names only runs, but the simulator is called directly and needs none.")
        return measuring, running

    def _table(self, offers: Sequence[OnOffer], steps: list[Pick], is_named: bool) -> pd.DataFrame:
        """Has a column for every setting of the `offers`, which is empty for a step that lacks it."""
        tables = [_shown(offers[step.place].of_rows([step.row]), is_named) for step in steps]
        columns = dict.fromkeys(name for offer in offers for name in _shown(offer.of_rows([0]), is_named))
        return pd.DataFrame([each.iloc[0].to_dict() for each in tables], range(len(tables)), list(columns))


def usual_answer(outlook: Outlook, experiment: Experiment | None = None) -> Answer:
    """Returns the constants of the `experiment`, or of all. If none is free, its predictions."""
    spec = outlook.posterior.spec if experiment is None else experiment.spec
    if names := [v.name for v in spec.select(spec.calibration) if v.low < v.high]:
        return answers.of_constants(outlook, names)
    experiment = experiment or next(iter(outlook.experiments.values()))
    return answers.of_predictions(experiment, _spanning(experiment))


def _spanning(experiment: Experiment) -> pd.DataFrame:
    spec = experiment.spec
    return pd.DataFrame(
        spec.sample(spec.sites)[: _SPANNING if spec.sites else 1].numpy(), columns=list(spec.sites)
    )


def _pools(experiment: Experiment, answer: Answer, likely: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Returns settings where the emulator counts: anywhere, `likely`, measured, or in the answer."""
    spec, felt = experiment.spec, answer.felt
    pools = [
        _spanning(experiment),
        *([pd.concat(likely)] if likely else []),
        *([] if spec.measurements is None else [spec.measurements]),
    ]
    if felt is None or felt.experiment is not experiment or not len(felt.sites):
        return pools
    return [
        *pools,
        pd.DataFrame(spec.scaling_of(spec.sites).unscale(felt.sites).cpu().numpy(), columns=list(spec.sites)),
    ]


def _shown(offer: OnOffer, is_named: bool) -> pd.DataFrame:
    spec = offer.experiment.spec
    table = offer.settings.drop(columns=[RECORD, *spec.unsimulated], errors="ignore")
    if isinstance(offer, RunOffer) and spec.fidelity is not None:
        table = table.assign(**{spec.fidelity.column: offer.level})
    table = spec.reading.named(table)
    if is_named:
        table.insert(0, "experiment", offer.experiment.name)
    return table


def _not_worth_it(total: float) -> Finding:
    share = percent(total) if total > _WORTH_A_STEP else f"under {percent(_WORTH_A_STEP)}"
    message = (
        f"Nothing is worth its cost: the whole budget would remove {share} of the uncertainty that matters. "
        "Either the answer is settled, or what is left is a bias that these measurements cannot tell from "
        "the constants. If so, mend the simulator, or make another kind of experiment."
    )
    return Finding("nothing-to-gain", message)
