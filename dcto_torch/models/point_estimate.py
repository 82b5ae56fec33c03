"""The MAP fit, and its uncertainty from refits to other versions of the measurements."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.randomness import normal
from dcto_torch.inference.density import Density
from dcto_torch.inference.search.bfgs import bfgs, curvature
from dcto_torch.inference.search.caveats import POOR_FIT
from dcto_torch.inference.search.modes import find_modes, is_poor_fit
from dcto_torch.models.blocks.base import Block
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.density import calibration_density
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.parameters import tied_names
from dcto_torch.simulation.executors import results_of

# The searches for modes, and the best of their ends that are followed to the top.
_SEARCHES, _STARTS = 64, 8
# In prior sds. An estimate further out is on a bound, where a refit's prior must not hold it.
_FARTHEST_CENTRE = 2.0
# Refits in one task of an executor, which must repay compiling the model again.
_JOB = 10
# In log density.
_TOLERANCE, _REFIT_TOLERANCE = 1e-5, 1e-4
# A cap for a ridge that rises without end. `benchmarks.ablations` switches the restarts off.
_MOST_RESTARTS = 8


# A worker applies it to its own model. A copy of the measurements would miss what that has cached for them.
Change = Callable[[Observations], Observations]


class Version(NamedTuple):
    """The `changes` to measurements, by the place of their block among those `measured`, and any `centre`.

    A refit to other measurements alone would stay where it started along any direction that they leave free.
    So the constants' priors are moved at random too (Oliver, He and Reynolds 1996).
    """

    changes: dict[int, Change]
    centre: Tensor | None = None


def maximise(
    compiled: Posterior, generator: torch.Generator, hint: Tensor | None = None
) -> tuple[Tensor, str | None]:
    """Returns the ends of BFGS from the best that a search for modes finds, best first, and any caveat."""
    density, posterior = _objective(compiled), calibration_density(compiled)
    search = find_modes(posterior, _SEARCHES, generator, hint)
    best = search.ends[density(search.ends).argsort(descending=True)[:_STARTS]]
    ends, values = bfgs(density, torch.cat([best, search.modes.centres]), _TOLERANCE, 300)
    ends = ends[values.argsort(descending=True)]
    ends = torch.cat([_restarted(density, ends[:1]), ends[1:]])
    return ends, POOR_FIT if is_poor_fit(posterior, search, ends[0]) else None


def bootstrap(
    compiled: Posterior, ends: Tensor, count: int, generator: torch.Generator, executor: Executor | None
) -> Tensor:
    """Refits to measurements simulated from the fitted model, with a fresh discrepancy and noise each time.

    Resampling rows instead would repeat some exactly, which a learned noise reads as no noise at all.
    """
    values = compiled.values_at(ends[:1])
    simulated: list[list[Change]] = [
        [partial(replace, values=rows) for rows in block.given(block.view(values)).simulate(count, generator)]
        for block in compiled.measured
    ]
    others = [dict(enumerate(each)) for each in zip(*simulated, strict=True)]
    return _refits(compiled, _versions(compiled, others, ends[0], 1.0, generator), ends, executor)


def jackknife(
    compiled: Posterior, ends: Tensor, generator: torch.Generator, executor: Executor | None
) -> Tensor:
    """Returns refits that each leave out one row, spread so that their variance is the jackknife's."""
    others = _less_each_row(compiled)
    stretch = math.sqrt(len(others) - 1)
    refits = _refits(compiled, _versions(compiled, others, ends[0], 1 / stretch, generator), ends, executor)
    return ends[0] + stretch * (refits - refits.mean(0))


def without_each_row(compiled: Posterior, ends: Tensor) -> Tensor:
    """Returns the estimate without each row of the measurements in turn."""
    return _refits(compiled, list(map(Version, _less_each_row(compiled))), ends, None)


def _less_each_row(compiled: Posterior) -> list[dict[int, Change]]:
    return [
        {place: methodcaller("without", row)}
        for place, block in enumerate(compiled.measured)
        for row in range(len(block.observations.site_of_row))
    ]


def _versions(
    compiled: Posterior,
    others: list[dict[int, Change]],
    estimate: Tensor,
    sd: float,
    generator: torch.Generator,
) -> list[Version]:
    """Centres the constants' priors about the `estimate`, at random with that `sd` in prior sds."""
    centres = estimate.clamp(-_FARTHEST_CENTRE, _FARTHEST_CENTRE) + sd * normal(
        (len(others), len(estimate)), generator
    )
    are_constants = torch.stack(list(map(compiled.parameters.mask, compiled.constant_groups))).any(0)
    return list(map(Version, others, centres * are_constants))


def _refits(compiled: Posterior, versions: list[Version], ends: Tensor, executor: Executor | None) -> Tensor:
    # A refit starts at the estimate, and at the ends least like it, in case another mode now wins.
    others = (ends - ends[0]).norm(dim=-1).argsort(descending=True)[:2]
    refit = partial(_refit, compiled, torch.cat([ends[:1], ends[others]]))
    if executor is None:
        return refit(versions)
    pieces = [partial(refit, versions[start : start + _JOB]) for start in range(0, len(versions), _JOB)]
    return torch.cat(results_of(executor, pieces))


def _refit(compiled: Posterior, starts: Tensor, versions: list[Version]) -> Tensor:
    best = []
    for version in versions:
        changed: dict[Block, Block] = {
            block: replace(block, observations=version.changes[j](block.observations))
            for j, block in enumerate(compiled.measured)
            if j in version.changes
        }
        model = replace(compiled, blocks=tuple(changed.get(each, each) for each in compiled.blocks))
        density = _objective(model) if version.centre is None else _recentred(model, version.centre)
        ends, values = bfgs(density, starts, _REFIT_TOLERANCE, 60, _covariance(density, starts[0]))
        best.append(_restarted(density, ends[values.argmax()].unsqueeze(0))[0])
    return torch.stack(best)


def _recentred(model: Posterior, centre: Tensor) -> Density:
    """Returns the log posterior, with the standard normal prior of the coordinates moved to the `centre`."""
    return Density(lambda at: model.log_density(at) + at @ centre, len(centre), work=model.work)


def _restarted(density: Density, end: Tensor) -> Tensor:
    """Restarts BFGS from the true curvature while that gains. In a thin valley it stalls far from the top."""
    value = density(end)
    for _ in range(_MOST_RESTARTS):
        end, reached = bfgs(density, end, _REFIT_TOLERANCE, 60, _covariance(density, end[0]))
        if not reached - value > 10 * _REFIT_TOLERANCE:
            break
        value = reached
    return end


def _covariance(density: Density, centre: Tensor) -> Tensor:
    curvatures, axes = curvature(density, centre)
    return axes / curvatures @ axes.T


def _objective(compiled: Posterior) -> Density:
    """Returns the log posterior with θ_c in physical units.

    Its mode then does not depend on our coordinates.
    """
    spec, constants = compiled.spec, compiled.parameters.mask("calibration")
    names = [name for name in spec.calibration if name not in compiled.fields]
    scaling, variables = (
        spec.scaling_of(names),
        spec.select([name for name in names if name not in tied_names(spec)]),
    )

    def log_posterior(coordinates: Tensor) -> Tensor:
        values, _ = compiled.parameters.unpack(coordinates)
        total = compiled.parameters.log_prior(coordinates, ~constants) + compiled.log_likelihood(values)
        physical = dict(zip(names, scaling.unscale(values["calibration"]).unbind(-1), strict=True))
        for variable in variables:
            total = total + variable.log_prior(physical[variable.name])
        for tie in spec.ties:
            total = total + tie.log_prior(torch.stack([physical[name] for name in tie.names], -1))
        # A trace of the prior stops an estimate on a bound, whose coordinate is infinite, from running off.
        return total - 1e-4 * coordinates[..., constants].square().sum(-1)

    return Density(log_posterior, compiled.parameters.dimensions, work=compiled.work)
