"""Importance sampling until its resampled draws have converged, or it is clear that chains must take over."""

import math
from collections.abc import Generator, Iterator

from torch import Tensor

from dcto_torch import clock
from dcto_torch.inference.chains import FEWEST_TO_DIAGNOSE, Chains, Task
from dcto_torch.inference.importance.pool import Pool, Weighted
from dcto_torch.inference.weights import pareto_shape, resample, truncated

# Past this k̂, no affordable number of draws gives a reliable estimate (Vehtari and others 2024).
_LARGEST_SHAPE = 0.7
# k̂ knows no scale, and is large for weights that are nearly equal. No share below this can move an interval.
_HARMLESS = 0.004
# If truncation takes this share of the weight, a few draws are the only sign of a region that the proposal
# missed, and fresh rounds must show how much lies there. After that many, it is too poor to trust.
_OUTLYING, _MOST_OUTLIERS = 0.15, 6
# With fewer effective draws than this, k̂ says little and R-hat seldom passes, whatever is asked for.
_LEAST_ESS = 200
# Weights that have this many times the ESS and still fail have a tail that will not mend.
_PATIENCE = 10
# The fewest chains that R-hat needs, and the draws in them for each effective one. Fewer would lose some.
_CHAINS, _DRAWS_FOR_EACH_EFFECTIVE = 4, 1.5


def adapting(task: Task, pool: Pool) -> Iterator[Chains]:
    """Extends the `pool` until it has adapted, and yields its draws on the way."""
    clock.stage("warming up")
    while not pool.is_adapted:
        pool.extend()
        if (draws := pool.draws).ess:
            yield _resampled(draws, pool, task)


def by_importance(task: Task, pool: Pool) -> Generator[Chains, None, Chains | None]:
    """Yields ever better draws from the `pool`, and returns the last if they converged or are at the cap."""
    needed, outliers = max(task.ess, _LEAST_ESS), 0
    while not pool.is_hopeless:
        draws = pool.draws
        yield (chains := _resampled(draws, pool, task))
        ess = draws.ess
        shortfall, is_full = needed / ess, chains.coordinates.shape[1] == task.most_draws
        is_enough = shortfall <= 1 or is_full
        if is_enough and draws.truncated_share > _OUTLYING:
            if (outliers := outliers + 1) > _MOST_OUTLIERS:
                break
            pool.forget_outlier()
            continue
        if is_enough and not _has_heavy_tail(draws.log_weights):
            yield (chains := chains.judged(task.report, task.ess, task.minor))
            assert chains.convergence is not None
            if chains.convergence.shortfall(task.ess) <= 1 or is_full:
                return chains
        if shortfall < 1 / _PATIENCE:
            break
        clock.stage(f"sampling, ESS {min(ess, 0.99 * task.ess):.0f} of {task.ess:.0f}")
        pool.extend(round(len(pool) * min(shortfall - 1, 2) / 4))
    return None


def _has_heavy_tail(log_weights: Tensor) -> bool:
    return float(log_weights.softmax(0).max()) > _HARMLESS and pareto_shape(log_weights) > _LARGEST_SHAPE


def _resampled(draws: Weighted, pool: Pool, task: Task) -> Chains:
    """Resamples in order, so that the copies of a draw are neighbours.

    They then look like a chain that stayed, and ESS and R-hat judge them as they would any other. The
    copies take the point's picks in turn, so what was integrated out gets more draws for nothing.
    """
    picks = draws.positions.shape[1]
    count = _DRAWS_FOR_EACH_EFFECTIVE * draws.ess * math.sqrt(picks)
    length = min(max(math.ceil(count / _CHAINS), FEWEST_TO_DIAGNOSE), task.most_draws)
    weights = truncated(draws.log_weights).softmax(0).repeat_interleave(picks)
    chosen = resample(weights, _CHAINS * length, task.generator).unflatten(0, (_CHAINS, -1))
    positions = draws.positions[chosen // picks, chosen % picks]
    return Chains(positions, None, "importance", proposal=pool.proposal)
