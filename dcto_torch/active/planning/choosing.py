"""Chooses among offers greedily, by the gain of each for its cost."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.active.planning.answers import Answer
from dcto_torch.active.planning.belief import Belief
from dcto_torch.active.planning.candidates import Allowed, Candidates
from dcto_torch.active.planning.offers import MeasurementOffer, OnOffer
from dcto_torch.active.planning.outlook import Experiment, Outlook
from dcto_torch.errors import InputError
from dcto_torch.inference.parameters import count_of

MOST_STEPS = 500
"""Each step is set against all those before it, so the cost grows as the square."""

# In numbers, for all the candidates of one experiment; and the bounds on their count.
_WORK, _CANDIDATES = 30_000_000, (48, 512)
# The first choices are refined so many times, by so many of them.
_REFINEMENTS, _REFINED = 2, 12
# Values that a batch may share, each tried for the whole batch.
_SHARED = 12


class Pick(NamedTuple):
    """One `row` of the offer at that `place`, and the share of the variance that it removes in its turn."""

    place: int
    row: int
    gain: float


def in_turn(
    belief: Belief,
    costs: Sequence[float],
    budget: float,
    least: float = -1.0,
    open_: Sequence[Tensor] | None = None,
) -> tuple[list[Pick], Belief]:
    """Takes the best step that the `budget` allows, until none gains more than `least` for each unit of cost.

    `open_` marks the candidates of each offer that may be taken.
    """
    steps: list[Pick] = []
    open_ = (
        [torch.ones_like(each).bool() for each in belief.gains]
        if open_ is None
        else [each.clone() for each in open_]
    )
    while len(steps) < MOST_STEPS:
        clock.check()
        bests = [
            each.masked_fill(~own, -math.inf).max(0) for each, own in zip(belief.gains, open_, strict=True)
        ]
        rates = [
            float(best.values) / cost if cost <= budget * (1 + 1e-9) else -math.inf
            for best, cost in zip(bests, costs, strict=True)
        ]
        if not max(rates) > least:
            break
        place = rates.index(max(rates))
        steps.append(Pick(place, row := int(bests[place].indices), float(bests[place].values)))
        belief, budget = belief.after(place, row), budget - costs[place]
        open_[place][row] = belief.offers[place].is_worth_repeating
    return steps, belief


def within_budget(belief: Belief, costs: Sequence[float], budget: float, least: float) -> list[Pick]:
    """Chooses `in_turn`, or with one more of the dearest kind first if cheap steps would crowd that out."""
    plain, after = in_turn(belief, costs, budget, least)
    dearest = max((cost for cost in costs if cost <= budget), default=0.0)
    count = 1 + sum(costs[step.place] == dearest for step in plain)
    if not plain or count * dearest > budget:
        return plain
    are_dear = [
        torch.full_like(each, cost == dearest).bool() for each, cost in zip(belief.gains, costs, strict=True)
    ]
    best = max(float(each.max()) for each, cost in zip(after.gains, costs, strict=True) if cost == dearest)
    if best / dearest <= min(step.gain / costs[step.place] for step in plain):
        return plain
    first, after = in_turn(belief, costs, count * dearest, least, are_dear)
    other = first + in_turn(after, costs, budget - len(first) * dearest, least)[0]
    return max(plain, other, key=lambda steps: sum(step.gain for step in steps))


@dataclass(frozen=True)
class BatchSearch:
    """Looks for the measurements that say most of an `answer`, among those `allowed` for each experiment.

    Those that are `pending` count as made, and `is_open` says which settings may be asked for.
    """

    outlook: Outlook
    answer: Answer
    allowed: Mapping[Experiment, Allowed]
    generator: torch.Generator
    pending: Sequence[OnOffer] = ()
    is_open: Callable[[pd.DataFrame], np.ndarray] | None = None

    def belief(self, offers: Sequence[OnOffer]) -> Belief:
        """Returns what is known once the pending are in. Those come last among its offers, and are closed."""
        belief = Belief.of(self.outlook, self.answer, [*offers, *self.pending])
        for place, offer in enumerate(self.pending, len(offers)):
            for row in range(len(offer.settings)):
                belief = belief.after(place, row)
        return belief

    def batch(self, count: int, same: Sequence[str] = ()) -> tuple[list[MeasurementOffer], list[Pick]]:
        """Returns refined offers, and the best `count` of them that have one value of each name in `same`."""
        if same:
            return self._sharing(count, same)
        candidates = {
            each: own.spanning(self.count_for(each), self.generator) for each, own in self.allowed.items()
        }
        for refinement in range(_REFINEMENTS + 1):
            offers = self._offers(candidates)
            is_last = refinement == _REFINEMENTS or all(
                set(own.names) <= set(own.rows) for own in self.allowed.values()
            )
            steps = self._chosen(self.belief(offers), count if is_last else min(count, _REFINED))
            if is_last:
                break
            for place, offer in enumerate(offers):
                own, rows = (
                    candidates[offer.experiment],
                    offer.settings.index[[s.row for s in steps if s.place == place]],
                )
                if len(rows):
                    half = self.count_for(offer.experiment) // 2
                    kept = own.taken(rows.tolist()).with_neighbours(half, self.generator)
                    candidates[offer.experiment] = kept + self.allowed[offer.experiment].spanning(
                        half, self.generator
                    )
        return offers, steps

    def count_for(self, experiment: Experiment) -> int:
        """Returns how many candidates can be afforded."""
        spec, values = experiment.spec, self.outlook.few.values
        width = 1 + sum(values[name].shape[-1] for name in self.outlook.posterior.constant_groups)
        numbers = count_of(values) * (width * experiment.compiled.footprint(1) + 16 * len(spec.outputs) ** 2)
        # Every time of one setting comes from one solve.
        is_slow = spec.is_called_singly and (len(spec.sites) > 1 or not spec.has_curve)
        return min(max(0 if is_slow else _WORK // numbers, _CANDIDATES[0]), _CANDIDATES[1])

    def _sharing(self, count: int, same: Sequence[str]) -> tuple[list[MeasurementOffer], list[Pick]]:
        """Tries the values of a free batch, and others over their ranges, and then searches with the best."""
        ((experiment, allowed),), ((free,), steps) = self.allowed.items(), self.batch(count)
        rows = [*(step.row for step in steps[: _SHARED // 2]), *range(len(free.settings) - 1, -1, -1)]
        values = free.settings.iloc[rows][list(same)].drop_duplicates().head(_SHARED).to_dict("records")
        options = [allowed.holding(each) for each in values]
        tables = [
            self._settings(each, each.spanning(self.count_for(experiment) // 4, self.generator))
            for each in options
        ]
        every = pd.concat(tables, keys=range(len(tables)))
        belief, owners = self.belief([MeasurementOffer(experiment, every)]), every.index.get_level_values(0)
        totals = [
            sum(
                step.gain
                for step in self._chosen(
                    belief, min(count, _REFINED), torch.tensor(owners == j, device=self.generator.device)
                )
            )
            for j in range(len(options))
        ]
        return replace(self, allowed={experiment: options[totals.index(max(totals))]}).batch(count)

    def _chosen(self, belief: Belief, count: int, rows: Tensor | bool = True) -> list[Pick]:
        offered = len(belief.offers) - len(self.pending)
        open_ = [
            torch.full_like(each, j < offered).bool() & (j < offered and rows)
            for j, each in enumerate(belief.gains)
        ]
        return in_turn(belief, [1.0] * len(open_), count, open_=open_)[0]

    def _offers(self, candidates: Mapping[Experiment, Candidates]) -> list[MeasurementOffer]:
        tables = {each: self._settings(self.allowed[each], own) for each, own in candidates.items()}
        if not (offers := [MeasurementOffer(each, table) for each, table in tables.items() if len(table)]):
            raise InputError(
                "at leaves no setting that keeps the constraints, and that is clear of any failed "
                "experiments. Allow others."
            )
        return offers

    def _settings(self, allowed: Allowed, candidates: Candidates) -> pd.DataFrame:
        table = allowed.settings(candidates)
        return table if self.is_open is None or table.empty else table[self.is_open(table)]
