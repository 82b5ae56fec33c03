"""Traces the Pareto front and its uncertainty: each sample path has a front of its own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.design.decision import Decision
from dcto_torch.design.drawing import conditional_of, paths_of
from dcto_torch.design.exchange import Shortfalls, exchange
from dcto_torch.design.levels import Levels, extreme
from dcto_torch.design.pareto.sweep import Sweep
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.quantities import Quantities
from dcto_torch.design.solver import Solution, Solver
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.imports import importing
from dcto_torch.models.prediction import STATISTICS
from dcto_torch.problem.goals import Limit

# Each path is a search at every level, so there are fewer than for a design. Six still lie beyond each end of
# a 90% band.
_FUNCTIONS = 128
# Enough for the band to be drawn as a smooth curve. It is 4k + 1, so that one in `_EVERY` takes in both ends.
_LEVELS = 17
# Of an uncertain front, whose band is wider than the error between them, one level in so many is searched.
_EVERY = 4


@dataclass(frozen=True)
class Front:
    """Holds the Pareto fronts of the sample paths.

    `bands` has a row for each level of a grid, and `points` for each undominated design of each draw.
    `typical` holds a physical design from each of a few of the levels.
    """

    bands: pd.DataFrame
    points: pd.DataFrame
    typical: Tensor


def trace_front(solver: Solver, levels: Solution, sweep: Sweep) -> Front:
    """Traces the whole front. It passes designs that no level has, so their worst settings are sought too."""
    fit, settings = solver.fit, solver.settings

    def trace(design_spec: DesignSpecification, _: Shortfalls) -> tuple[Front, Tensor]:
        decision = levels.decision if design_spec is levels.design_spec else solver.decision(design_spec)
        few = paths_of(fit, decision.paths.space, settings, 1 if decision.paths.certain else _FUNCTIONS)
        front = _whole_front(decision, few, sweep, levels.found.designs, settings.generator("front"))
        return front, front.typical

    generator = settings.generator("worst on the front")
    return exchange(levels.design_spec, conditional_of(fit, settings), trace, generator).solution


def table_of_levels(levels: Solution, sweep: Sweep) -> pd.DataFrame:
    """Returns a row for each level: the level, its design, and the `predict` columns of each output."""
    paths, designs = levels.decision.paths, levels.found.designs
    table = pd.DataFrame(paths.space.physical(designs).cpu().numpy(), columns=list(paths.space.spec.design))
    table.insert(0, sweep.column, sweep.levels)
    return pd.concat(
        [table, _statistics(paths.space.quantities, paths.outcomes(designs.unsqueeze(1)))], axis=1
    )


def _whole_front(
    decision: Decision, paths: PosteriorPaths, sweep: Sweep, solved: Tensor, generator: torch.Generator
) -> Front:
    """Finds the fronts of `paths`, from the best that the swept output can do to the best the others can.

    `solved` holds the designs for the user's own levels.
    """
    space, spec = paths.space, paths.space.spec
    quantities = space.quantities
    index = quantities.names.index(sweep.output)
    sign, ends = _ends(decision, sweep, solved, generator)
    first, last = quantities.average(decision.paths.outcomes(ends.unsqueeze(1))[:, :, index]).mean(1)
    shares = torch.linspace(0, 1, _LEVELS, dtype=first.dtype, device=first.device)
    values = first.lerp(last, shares).unique()
    each = replace(decision, paths=paths)
    designs, reached = Levels(each, index, values, (sign,)).own(torch.cat([solved, ends]))
    outcomes, typical = (
        paths.outcomes(designs),
        space.physical(designs[:: 1 if paths.count == 1 else _EVERY, 0]),
    )

    levels = spec.physical_scale(sweep.output).unscale_to_show(values).cpu().numpy()
    bands = _statistics(quantities, outcomes.masked_fill(~reached[..., None, None], torch.nan))
    bands.insert(0, sweep.column, levels)
    bands["probability"] = reached.double().mean(1).cpu().numpy()

    # With several aims the front is a surface, and the candidates fill in what lies beside the levels' path.
    designs = torch.cat([designs, paths.candidates.expand(-1, paths.count, -1)])
    outcomes = torch.cat([outcomes, paths.survey])
    draws, places = _undominated(each, designs, outcomes, index, sign).nonzero().T
    names = [*spec.outputs, *spec.derived]
    averages = quantities.scaling.unscale(_averages(quantities, outcomes[places, draws]))[:, : len(names)]
    points = pd.DataFrame(
        torch.cat([space.physical(designs[places, draws]), averages], dim=1).cpu().numpy(),
        index=pd.Index(draws.cpu().numpy(), name="draw"),
        columns=[*spec.design, *names],
    )
    return Front(bands, points.sort_values(["draw", sweep.output]), typical)


def _averages(quantities: Quantities, outcomes: Tensor) -> Tensor:
    """Averages each row, over the settings of its aim if it has one."""
    aims = {
        quantities.row_of(name, goal): goal for name, goal in quantities.goals if not isinstance(goal, Limit)
    }
    return torch.stack(
        [quantities.average(row, aims.get(k)) for k, row in enumerate(outcomes.unbind(-2))], -1
    )


def _statistics(quantities: Quantities, outcomes: Tensor) -> pd.DataFrame:
    """Returns the `predict` columns of each output's average, from `rows x functions x ...`, less any NaN."""
    averages = quantities.scaling.unscale_to_show(_averages(quantities, outcomes))[
        ..., : len(quantities.names)
    ]
    mean = averages.nanmean(1)
    sd = (averages - mean.unsqueeze(1)).square().nanmean(1).sqrt()
    numbers = torch.stack([mean, sd, *averages.nanquantile(mean.new_tensor([0.05, 0.95]), dim=1)], dim=-1)
    columns = [f"{output}_{name}" for output in quantities.names for name in STATISTICS]
    return pd.DataFrame(numbers.flatten(1).cpu().numpy(), columns=columns)


def _ends(decision: Decision, sweep: Sweep, solved: Tensor, generator: torch.Generator) -> tuple[int, Tensor]:
    """Returns which way the swept output is better, and the designs at the two ends of the front."""
    paths = decision.paths
    index = paths.space.quantities.names.index(sweep.output)
    free = decision.recommended(generator)
    held = paths.outcomes(torch.cat([free[None], solved]).unsqueeze(1))[:, :, index]
    held = paths.space.quantities.average(held).mean(1)
    # Unless the goals say, the trade is on the side of the free optimum where the user put the levels.
    asked = held[1:].mean().lerp(paths.reachable[:, :, index].mean(), 0.01)
    sign = sweep.sign or int(np.copysign(1, float(held[0] - asked)))
    return sign, torch.stack([extreme(decision, index, sign, generator), free])


def _undominated(decision: Decision, designs: Tensor, outcomes: Tensor, index: int, sign: int) -> Tensor:
    """Marks, `functions x designs`, the designs that keep the limits and are Pareto optimal."""
    with importing():
        from botorch.utils.multi_objective.pareto import is_non_dominated

    objective, measures = decision.objective, decision.own(designs, outcomes)
    misses = outcomes[..., objective.aimed, :] - objective.targets
    losses = objective.average(misses.square()).where(
        objective.signs == 0, objective.signs * objective.average(misses)
    )
    gains = -torch.cat(
        [losses, sign * decision.paths.space.quantities.average(outcomes[..., index : index + 1, :])], dim=-1
    )
    allowed = (measures[..., 1:] <= 0).all(-1) & measures.isfinite().all(-1) & gains.isfinite().all(-1)
    gains = gains.masked_fill(~allowed.unsqueeze(-1), -torch.inf)
    return torch.stack([is_non_dominated(one) for one in gains.unbind(1)]) & allowed.T
