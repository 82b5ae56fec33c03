"""The experiments on offer to the knowledge gradient, and the gain expected of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from dcto_torch.active.experiments.history import ROUNDING
from dcto_torch.active.experiments.placing import Placer
from dcto_torch.design.expected_loss import ExpectedLoss
from dcto_torch.design.knowledge_gradient import DesignKnowledgeGradient
from dcto_torch.design.space import DesignSpace
from dcto_torch.gp.randomness import uniform
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.terms.robust import MODEL, MODELS
from dcto_torch.problem.options import Gap

MOST_PENDING = 16
"""Those that are allowed for. Each makes the next cost more, and the forecast of its result less sure."""

# Random designs on offer, and measured ones that may be the best: each adds a row to the covariances.
_ANYWHERE, _MOST_MEASURED = 12, 24
# As a share of the ranges. A design this near the best one would teach the same.
_ALIKE = 0.01
# The probability of doing without the simulator from which the first experiments are spread, and how many.
_BLIND, _FOR_EACH_VARIABLE, _MOST_COVERING, _COVERED = 0.45, 3, 20, 256
# Of one experiment's results: the outputs, a series' times, and both together.
_MOST_OUTPUTS, _MOST_TIMES, _MOST_RESULTS = 16, 6, 16
# In numbers, for one design over all the draws; and the fewest draws, whatever they cost.
_WORK, _FEWEST_DRAWS = 400_000, 24


@dataclass(frozen=True)
class Ranked:
    """Physical `designs`, the best to measure first. `gain` is the best one's with nothing pending."""

    designs: np.ndarray
    gain: float


class DesignRanking:
    """Ranks experiments by the knowledge gradient (Frazier, Powell and Dayanik 2009), given draws."""

    def __init__(
        self,
        compiled: CompiledModel,
        values: Values,
        space: DesignSpace,
        gap: Gap,
        placer: Placer,
        generator: torch.Generator,
    ) -> None:
        self._space, self._generator = space, generator
        cost = compiled.footprint(len(space.at)) // 4 + 64 * len(space.at) * len(self._times)
        cost *= 8 if space.quantities.parts_differ or space.quantities.tails else 1
        draws = min(count_of(values), max(_WORK // cost, _FEWEST_DRAWS))
        expected_loss = ExpectedLoss(Conditional(compiled, select(values, slice(draws))), space, gap)
        measured = placer.measured[list(space.spec.design)].drop_duplicates().tail(_MOST_MEASURED)
        alternatives = expected_loss.alternatives(space.at.new_tensor(measured.to_numpy(float)), generator)
        self._knowledge = DesignKnowledgeGradient(
            expected_loss, alternatives, self._outputs(expected_loss.outputs)
        )
        self._is_blind = MODEL in values and bool(
            (values[MODEL][:, expected_loss.outputs] == list(MODELS).index("ignored")).double().mean(0).max()
            > _BLIND
        )

    @property
    def best(self) -> Tensor:
        """The design that would be recommended now, `1 x d` and physical."""
        return self._knowledge.expected_loss.physical(self._knowledge.alternatives.cube[:1])

    def ranked(self, placer: Placer) -> Ranked:
        """Ranks the designs on offer, at the control setting that comes next."""
        knowledge, space, fractions = self._knowledge, self._space, placer.history.fractions
        cube = knowledge.alternatives.cube
        cube = torch.cat([cube[:1], cube[(cube - cube[0]).abs().amax(-1) > _ALIKE]])
        cube = torch.cat([cube, uniform((_ANYWHERE, space.dimensions), self._generator)])
        physical = knowledge.expected_loss.physical(cube)
        designs = physical[space.violation(physical) <= 1e-9].cpu().numpy()
        offered, pending = (
            placer.experiments(placer.spread_controls[0], designs),
            placer.pending.tail(MOST_PENDING),
        )
        settings = space.at.new_tensor(np.concatenate([pending, offered]))
        alone, gains = (each.cpu().numpy() for each in knowledge.gains(self._sites(settings), len(pending)))
        # A rig is set to round numbers, and then results so near could not be told apart.
        crowds = (cdist(fractions(offered), fractions(placer.pending), "chebyshev") < 2 * ROUNDING).any(-1)
        order = np.lexsort((-gains, crowds))
        is_open = ~placer.near_failure(designs)
        best = np.concatenate([self._covering(placer), designs[order[gains[order] >= 0]]])
        return Ranked(best, knowledge.in_units(alone[is_open].max(initial=0.0)))

    def _covering(self, placer: Placer) -> np.ndarray:
        """Returns space-filling designs, while the simulator seems no guide and experiments are few.

        A GP alone knows least in the corners, and would spend its first experiments there. They tell it
        little of how much the output varies inside, and it then settles for the first dip that it finds.
        """
        space, names = self._space, list(self._space.spec.design)
        tried = np.concatenate([each[names].to_numpy(float) for each in (placer.measured, placer.pending)])
        if not self._is_blind or len(tried) > min(_FOR_EACH_VARIABLE * space.dimensions, _MOST_COVERING):
            return tried[:0]
        designs = space.drawn(uniform((_COVERED, space.dimensions), self._generator))[0]
        designs = designs[space.violation(designs) <= 1e-9]
        places, known = (space.fractions_of(each) for each in (designs, designs.new_tensor(tried)))
        apart = torch.cdist(places, torch.cat([places, known]))
        if len(known):
            apart = apart[:, : len(places)].minimum(apart[:, len(places) :].amin(-1, keepdim=True))
        return designs[apart.square().sum(0).argsort()[:_ANYWHERE]].cpu().numpy()

    def _sites(self, settings: Tensor) -> Tensor:
        """Returns the unit-scaled sites, `experiments x times x inputs`."""
        spec, sites = self._space.spec, settings.unsqueeze(1).expand(-1, len(self._times), -1)
        if spec.series is not None:
            place, times = spec.sites.index(spec.series), self._times.expand(len(sites), -1).unsqueeze(-1)
            sites = torch.cat([sites[..., :place], times, sites[..., place:]], -1)
        return spec.scaling_of(spec.sites).scale(sites)

    @cached_property
    def _times(self) -> Tensor:
        """A few times that stand for a series. Its errors are alike, so more would tell little more."""
        spec, at = self._space.spec, self._space.at
        if spec.series is None:
            return at.new_zeros(1)
        if spec.measurements is None:
            times = spec.sample([spec.series]).to(at).unique()
        else:
            times = at.new_tensor(spec.measurements[spec.series].unique())
        count = min(max(_MOST_RESULTS // len(spec.outputs), 2), _MOST_TIMES)
        return times.quantile(at.new_tensor(np.linspace(0.1, 1, count)), interpolation="nearest").unique()

    def _outputs(self, wanted: list[int]) -> list[int]:
        """Returns the outputs that the rig has given so far, or else all. The `wanted` come first."""
        spec = self._space.spec
        every = dict.fromkeys([*wanted, *range(len(spec.outputs))])
        given = [k for k in every if spec.measurements is None or spec.is_measured(spec.outputs[k])]
        return given[:_MOST_OUTPUTS]
