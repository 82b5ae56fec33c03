"""Sets a limit's margin from the exact mixture, and not from the sample paths that chose the design.

A search leans on the chance errors of its functions, so its design keeps a limit less often than they say.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.evolution import ranking
from dcto_torch.design.importance import importance_sample
from dcto_torch.design.objective import Objective
from dcto_torch.design.parts import Parts
from dcto_torch.design.search import Search
from dcto_torch.design.space import DesignSpace
from dcto_torch.gp.randomness import generator_for
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import LEAST_VARIANCE, Conditional
from dcto_torch.problem.variables import sobol

# Quasi-random outcomes for each mixture, and the most numbers that they may take. Sobol points are balanced
# in powers of two, and these keep their error well below that of the draws.
_SAMPLES, _MOST_NUMBERS = 2**15, 2**21
# Paths to draw from a fit that has one draw of its parameters: as many as a larger fit's mixture may have.
_FUNCTIONS = 1_000
# In standard deviations of a limit's excess. A design ends up to twice this on the safe side: 0.2% at 90%.
_CUSHION = 0.005
# In the same units, four times the error of a quantile of 200 functions.
_NEAR_MISS = 0.5
# Each round is a search, and each secant step and near miss an exact excess. They stop when the margin is
# met, so these only bound the time of a margin that will not settle.
_MOST_ROUNDS, _MOST_SECANTS, _MOST_NEAR_MISSES = 7, 3, 12
# In fractions of a range, from coarse to fine: the steps of a compass search on the exact excess.
_STEPS = (0.4, 0.15, 0.05)


@dataclass(frozen=True)
class Mixtures:
    """Holds reality at a design as Gaussian mixtures, one for each of some sets of draws.

    The most cautious set decides.
    """

    space: DesignSpace
    conditionals: Sequence[Conditional]
    _known: dict[tuple[float, ...], Tensor] = field(default_factory=dict, repr=False)

    def assured_excess(self, objective: Objective, designs: Tensor) -> Tensor:
        """Returns the exact `Objective.assured_excess`, `designs x limits`, for `designs x d` fractions."""
        return torch.stack([self._at(objective, design) for design in self.space.physical(designs)])

    @cached_property
    def parts(self) -> Parts:
        """Returns many parts, on functions that the search has not seen, for what is not Gaussian."""
        conditional, space = self.conditionals[-1], self.space
        count = draws if (draws := count_of(conditional.values)) > 1 or space.spec.is_exact else _FUNCTIONS
        path = conditional.draw(
            generator_for(0, "margins", space.at.device), count, smooth=not all(space.counts)
        )
        return Parts(space, conditional, path, count).many()

    def _at(self, objective: Objective, design: Tensor) -> Tensor:
        """Returns the exact excess of each limit at one physical design.

        Each is kept, since the search, the table and the checks all ask about the same design.
        """
        asked = (
            objective.limits,
            objective.limit_signs,
            objective.probabilities,
            objective.limited_at[:, 0],
            design,
        )
        if (key := (*objective.limited, *torch.cat(asked).tolist())) in self._known:
            return self._known[key]
        quantities, excess = self.space.quantities, torch.empty_like(objective.limits)
        outputs = 0 if quantities.parts_differ else len(self.space.spec.outputs)
        if gaussian := [place for place, row in enumerate(objective.limited) if row < outputs]:
            excess[gaussian] = self._of_gaussians(objective.only_limits(gaussian), design)
        names = len(quantities.names)
        if averages := [place for place, row in enumerate(objective.limited) if outputs <= row < names]:
            excess[averages] = objective.only_limits(averages).assured_excess(
                self.parts.outcomes(design[None])
            )
        if shares := [place for place, row in enumerate(objective.limited) if row >= names]:
            excess[shares] = self._of_shares(objective.only_limits(shares), design)
        return self._known.setdefault(key, excess)

    def _of_shares(self, objective: Objective, design: Tensor) -> Tensor:
        quantities = self.space.quantities
        tails = [quantities.tails[row - len(quantities.names)] for row in objective.limited]
        levels = torch.stack(importance_sample(self.parts, design, tails).levels(design, tails), -1)
        outcomes = (objective.limit_signs * levels).unsqueeze(-1).expand(-1, -1, len(self.space.at))
        return replace(objective, limited=list(range(len(tails)))).assured_excess(outcomes)

    def _of_gaussians(self, objective: Objective, design: Tensor) -> Tensor:
        own = replace(objective, limited=list(range(len(objective.limited))))
        spec, sites, excesses = self.space.spec, self.space.sites(design[None]), []
        limited = (
            spec.output_scaling.select(objective.limited),
            spec.physical_scaling.select(objective.limited),
        )
        for conditional, normals in zip(self.conditionals, self._normals, strict=True):
            mean, covariance = (part[:, objective.limited] for part in conditional.joint(sites))
            # A draw at which the simulator fails counts as breaking the limit.
            mean = mean.where(mean.isfinite(), objective.limit_signs.unsqueeze(-1) * 1e100)
            variances, axes = torch.linalg.eigh(covariance.nan_to_num(0.0, 0.0, 0.0))
            root = (axes * (variances - 2 * LEAST_VARIANCE).clamp(min=0).sqrt().unsqueeze(-2)).flip(-1)
            outcomes = mean.unsqueeze(1) + torch.einsum("nkpq,nsq->nskp", root, normals)
            # The means alone say how to go on past the last of the draws.
            for each in (outcomes.flatten(0, 1), mean):
                physical = each if limited[0].is_linear else limited[1].scale(limited[0].unscale(each.mT)).mT
                excesses.append(own.assured_excess(physical.clamp(-1e100, 1e100)))
        return torch.stack(excesses).amax(0)

    @cached_property
    def _normals(self) -> list[Tensor]:
        """Returns standard normal points, `draws x samples x settings`, for each mixture.

        Each draw gets a whole block of Sobol points, which is balanced.
        """
        settings, each = len(self.space.at), []
        for conditional in self.conditionals:
            draws = count_of(conditional.values)
            samples = 2 ** max(round(math.log2(min(_SAMPLES, _MOST_NUMBERS / settings) / draws)), 0)
            points = sobol(draws * samples, settings, self.space.at.device)
            each.append(torch.special.ndtri(points).reshape(draws, samples, settings))
        return each


class Tried:
    """Keeps the designs tried, each `problems x d`, with measures in which the limits' excesses are `exact`.

    `limits` picks those columns, and `sds`, `problems x limits`, holds the sd of each excess.
    """

    def __init__(self, search: Search, limits: slice, exact: Callable[[Tensor], Tensor], sds: Tensor) -> None:
        self.search, self.limits, self.exact, self.sds = search, limits, exact, sds
        self._designs: list[Tensor] = []
        self._measures: list[Tensor] = []

    def add(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """Adds designs, and returns their excesses by the search's own functions, and the exact ones."""
        value = self.search.measure(designs[None])[0].clone()
        drawn, value[:, self.limits] = value[:, self.limits].clone(), self.exact(designs)
        self._designs.append(designs)
        self._measures.append(value)
        return drawn, value[:, self.limits]

    def best(self) -> tuple[Tensor, Tensor]:
        """Returns the best design of each problem so far, and its measures."""
        return self._picked(ranking(*self.search.scores(torch.stack(self._measures)))[0])

    def beyond(self) -> tuple[Tensor, Tensor, Tensor]:
        """Finds the design that beats the best by breaking a limit, and comes nearest to keeping it.

        Returns it, its measures, and whether there is one.
        """
        loss, violation = self.search.scores(torch.stack(self._measures))
        least, broken = self.search.scores(self.best()[1])
        violation = violation.masked_fill((loss >= least) | (violation == 0) | (broken > 0), math.inf)
        return *self._picked(violation.argmin(0)), violation.amin(0).isfinite()

    def _picked(self, index: Tensor) -> tuple[Tensor, Tensor]:
        designs, measures = (
            torch.stack(each).take_along_dim(index[None, :, None], 0)[0]
            for each in (self._designs, self._measures)
        )
        return designs, measures


def with_exact_margins(tried: Tried, designs: Tensor, solve: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Moves the designs until each keeps its limits by the exact excess, and no further.

    `solve` takes shifts to add to the search's measures, and the designs to start from.
    """
    cushion, used = _CUSHION * tried.sds, torch.zeros_like(tried.sds)
    for attempt in range(_MOST_ROUNDS):
        drawn, exact = tried.add(designs)
        spare, is_idle = drawn + used - exact, torch.maximum(drawn + used, exact) < -cushion
        is_settled = (is_idle | ((spare >= 0) & (spare <= 2 * cushion))).all(-1)
        if is_settled.all() or clock.expired():
            return tried.best()[0]
        if attempt and (is_settled | tried.beyond()[2]).all():
            break
        # Where the designs keep falling just short, the cushion grows.
        used = (exact - drawn + cushion * 2 ** max(attempt - 2, 0)).nan_to_num(0.0, 0.0, 0.0)
        shifts = torch.zeros_like(tried.best()[1])
        shifts[:, tried.limits] = used
        designs = solve(shifts, designs)
    # The functions' errors differ from design to design, so the last of the way is by the secant.
    for _ in range(_MOST_SECANTS * bool(tried.search.free)):
        (inside, kept), (outside, broken, exists) = tried.best(), tried.beyond()
        room, over = -kept[:, tried.limits] - cushion, broken[:, tried.limits] + cushion
        shares = (room / (room + over)).where(over > cushion, 1.0).nan_to_num(0.0).amin(-1).clamp(0, 1)
        if not (exists & (room > cushion).all(-1)).any():
            break
        tried.add(inside.lerp(outside, (shares * exists).unsqueeze(-1)))
    return tried.best()[0]


def try_near_misses(tried: Tried, seeds: Tensor, seen: Tensor) -> None:
    """Adds the best listed designs that the functions may have ruled out wrongly, until one will do."""
    hopeful = seen.clone()
    hopeful[..., tried.limits] -= _NEAR_MISS * tried.sds
    for index in ranking(*tried.search.scores(hopeful))[:_MOST_NEAR_MISSES]:
        tried.add(seeds[index, 0])
        if not tried.search.scores(tried.best()[1])[1].any():
            return


def least_broken(tried: Tried) -> Tensor:
    """Reduces the breach of a limit that stays broken, by a compass search on the exact excess.

    Until now, the functions' errors chose what seemed nearest.
    """
    for step, axis, sign in product(_STEPS, tried.search.free, (1, -1)):
        design, measures = tried.best()
        if not tried.search.scores(measures)[1].any() or clock.expired():
            break
        moved = design.clone()
        moved[:, axis] = (moved[:, axis] + sign * step).clamp(0, 1)
        tried.add(moved)
    return tried.best()[0]
