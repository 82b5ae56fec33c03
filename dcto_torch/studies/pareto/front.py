"""The whole front, and its uncertainty: each function drawn from the calibration has a front of its own."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.inference.decision import Decision, Futures
from dcto_torch.inference.levels import Levels, extreme
from dcto_torch.problem.problem import Problem
from dcto_torch.problem.scaling import Scaling
from dcto_torch.studies.calibration.prediction import STATISTICS
from dcto_torch.studies.pareto.sweep import Sweep

FUNCTIONS = 128
_LEVELS = 17


@dataclass(frozen=True)
class Front:
    """`bands` has a row for each level of a grid, and `points` for each undominated design of each draw."""

    bands: pd.DataFrame
    points: pd.DataFrame


def whole_front(
    decision: Decision, futures: Futures, sweep: Sweep, solved: Tensor, generator: torch.Generator
) -> Front:
    """The fronts of `futures`, from the best that the swept output can do to the best that the others can.

    `solved` holds the designs for the user's own levels.
    """
    space, problem = futures.space, futures.space.problem
    index = problem.outputs.index(sweep.output)
    sign, ends = _ends(decision, sweep, solved, generator)
    first, last = decision.futures.outcomes(ends.unsqueeze(1))[:, :, index].mean((1, 2))
    shares = torch.linspace(0, 1, _LEVELS, dtype=first.dtype, device=first.device)
    values = first.lerp(last, shares).unique()
    each = replace(decision, futures=futures)
    designs, reached = Levels(each, index, values, (sign,)).own(torch.cat([solved, ends]))
    outcomes = futures.outcomes(designs)

    levels = _physical(problem._output_scaling[index : index + 1], values).cpu().numpy()
    bands = statistics(problem, outcomes.masked_fill(~reached[..., None, None], torch.nan))
    bands.insert(0, sweep.column, levels)
    bands["probability"] = reached.double().mean(1).cpu().numpy()

    # With several aims the front is a surface, and the candidates fill in what lies beside the levels' path.
    designs = torch.cat([designs, futures.candidates.expand(-1, futures.count, -1)])
    outcomes = torch.cat([outcomes, futures.survey])
    draws, places = _undominated(each, designs, outcomes, index, sign).nonzero().T
    averages = problem._output_scaling.unscale(outcomes[places, draws].mean(-1))
    points = pd.DataFrame(
        torch.cat([space.physical(designs[places, draws]), averages], dim=1).cpu().numpy(),
        index=pd.Index(draws.cpu().numpy(), name="draw"),
        columns=[*problem.design, *problem.outputs],
    )
    return Front(bands, points.sort_values(["draw", sweep.output]))


def statistics(problem: Problem, outcomes: Tensor) -> pd.DataFrame:
    """The `predict` columns of each output's average, from `rows x functions x ...`, less any NaN."""
    averages = _physical(problem._output_scaling, outcomes.mean(-1))
    mean = averages.nanmean(1)
    sd = (averages - mean.unsqueeze(1)).square().nanmean(1).sqrt()
    numbers = torch.stack([mean, sd, *averages.nanquantile(mean.new_tensor([0.05, 0.95]), dim=1)], dim=-1)
    columns = [f"{output}_{name}" for output in problem.outputs for name in STATISTICS]
    return pd.DataFrame(numbers.flatten(1).cpu().numpy(), columns=columns)


def _physical(scaling: Scaling, scaled: Tensor) -> Tensor:
    """A standardised zero comes back as 1e-16, which would put a whole column in exponent form."""
    values = scaling.unscale(scaled)
    return values.masked_fill(scaling.scale_difference(values).abs() < 1e-13, 0.0)


def _ends(decision: Decision, sweep: Sweep, solved: Tensor, generator: torch.Generator) -> tuple[int, Tensor]:
    """Which way the swept output is better, and the designs at the two ends of the front."""
    futures = decision.futures
    index = futures.space.problem.outputs.index(sweep.output)
    free = decision.recommended(generator)
    held = futures.outcomes(torch.cat([free[None], solved]).unsqueeze(1))[:, :, index].mean((1, 2))
    # Unless the goals say, the trade is on the side of the free optimum where the user put the levels.
    asked = held[1:].mean().lerp(futures.reachable[:, :, index].mean(), 0.01)
    sign = sweep.sign or int(np.copysign(1, float(held[0] - asked)))
    return sign, torch.stack([extreme(decision, index, sign, generator), free])


def _undominated(decision: Decision, designs: Tensor, outcomes: Tensor, index: int, sign: int) -> Tensor:
    """`functions x designs`: which keep the limits, with no other design at least as good in every output."""
    # BoTorch takes longer to import than a small calibration takes to run.
    with warnings.catch_warnings():
        from botorch.utils.multi_objective.pareto import is_non_dominated

    wishes, measures = decision.wishes, decision.own(designs, outcomes)
    misses = outcomes[..., wishes.aimed, :] - wishes.targets
    losses = misses.square().mean(-1).where(wishes.signs == 0, wishes.signs * misses.mean(-1))
    gains = -torch.cat([losses, sign * outcomes[..., index : index + 1, :].mean(-1)], dim=-1)
    allowed = (measures[..., 1:] <= 0).all(-1) & measures.isfinite().all(-1) & gains.isfinite().all(-1)
    gains = gains.masked_fill(~allowed.unsqueeze(-1), -torch.inf)
    return torch.stack([is_non_dominated(one) for one in gains.unbind(1)]) & allowed.T
