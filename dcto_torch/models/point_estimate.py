"""The MAP fit, and its uncertainty from refits to other versions of the measurements."""

import math
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.search.bfgs import bfgs, curvature
from dcto_torch.inference.search.modes import scattered_starts
from dcto_torch.models.blocks.base import Block
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.density import calibration_density
from dcto_torch.models.observations.reduction import Observations
from dcto_torch.models.parameters import tied_names
from dcto_torch.simulation.executors import results_of

# Of BFGS, and of the far cheaper least squares, whose best few join them.
_STARTS, _LEAST_SQUARES_STARTS = 24, 128
# Refits in one task of an executor, which must repay compiling the model again.
_JOB = 10
# In log density.
_TOLERANCE, _REFIT_TOLERANCE = 1e-5, 1e-4
# A cap for a ridge that rises without end. `benchmarks.ablations` switches the restarts off.
_MOST_RESTARTS = 8


Version = dict[int, Observations]
"""Other measurements, by the place of their block among those `measured`."""


def maximise(compiled: Posterior, generator: torch.Generator, hint: Tensor | None = None) -> Tensor:
    """Returns the ends of BFGS from scattered starts and from any `hint`, best first."""
    density = _objective(compiled)
    starts = scattered_starts(density, _STARTS, generator)
    starts = starts if hint is None else torch.cat([starts, hint])
    posterior = calibration_density(compiled)
    if posterior.scan is not None:
        starts = torch.cat([starts, posterior.scan(starts[density(starts).argmax()])])
    if (search := posterior.least_squares) is not None:
        fitted = search(_LEAST_SQUARES_STARTS, generator)[0]
        starts = torch.cat([starts, fitted[density(fitted).argsort(descending=True)[: _STARTS // 4]]])
    ends, values = bfgs(density, starts, _TOLERANCE, 300)
    ends = ends[values.argsort(descending=True)]
    return torch.cat([_restarted(density, ends[:1]), ends[1:]])


def bootstrap(
    compiled: Posterior, ends: Tensor, count: int, generator: torch.Generator, executor: Executor | None
) -> Tensor:
    """Refits to measurements simulated from the fitted model, with a fresh discrepancy and noise each time.

    Resampling rows instead would repeat some exactly, which a learned noise reads as no noise at all.
    """
    values = compiled.values_at(ends[:1])
    simulated = [
        [
            replace(block.observations, values=rows)
            for rows in block.given(block.view(values)).simulate(count, generator)
        ]
        for block in compiled.measured
    ]
    return _refits(compiled, [dict(enumerate(each)) for each in zip(*simulated, strict=True)], ends, executor)


def without_each_row(compiled: Posterior, ends: Tensor, executor: Executor | None = None) -> Tensor:
    """Refits that each leave out one row of the measurements."""
    versions = [
        {place: block.observations.without(row)}
        for place, block in enumerate(compiled.measured)
        for row in range(len(block.observations.site_of_row))
    ]
    return _refits(compiled, versions, ends, executor)


def jackknife(estimate: Tensor, refits: Tensor) -> Tensor:
    """Spreads the refits about the estimate so that their variance is the jackknife's."""
    return estimate + math.sqrt(len(refits) - 1) * (refits - refits.mean(0))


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
            compiled.measured[j]: replace(compiled.measured[j], observations=rows)
            for j, rows in version.items()
        }
        density = _objective(
            replace(compiled, blocks=tuple(changed.get(each, each) for each in compiled.blocks))
        )
        ends, values = bfgs(density, starts, _REFIT_TOLERANCE, 60, _covariance(density, starts[0]))
        best.append(_restarted(density, ends[values.argmax()].unsqueeze(0))[0])
    return torch.stack(best)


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
