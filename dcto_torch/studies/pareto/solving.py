"""Solve the levels, here or on an executor's workers."""

import pickle
from concurrent.futures import Executor
from functools import partial

import torch
from torch import Tensor

from dcto_torch.design.decision import Decision, Found
from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.drawing import paths_of
from dcto_torch.design.exchange import Shortfalls
from dcto_torch.design.levels import Levels
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.errors import InputError
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import Fit
from dcto_torch.simulation.executors import results_of
from dcto_torch.studies.pareto.sweep import Sweep

# Each job draws the functions again, which costs about as much as solving this many levels.
_JOB = 4


def decision_for(
    fit: Fit, design_spec: DesignSpecification, settings: Settings, shortfalls: Shortfalls = None
) -> Decision:
    """A σ_d² with a prior is taken at the prior's middle, so that every level weighs the goals alike."""
    space = design_spec.space(fit.spec, settings.device)
    paths = paths_of(fit, space, settings)
    objective = paths.objective(design_spec.goals)
    variances = DesignPosterior(fit.compiled, space, objective, design_spec.gap).typical_variances()
    return Decision(paths, objective, variances, shortfalls)


def solve_levels(
    fit: Fit,
    sweep: Sweep,
    settings: Settings,
    executor: Executor | None,
    design_spec: DesignSpecification,
    shortfalls: Shortfalls,
) -> tuple[tuple[Decision, Found], Tensor]:
    """One round of the `exchange`. A search for shortfalls cannot be sent to a worker."""
    decision = decision_for(fit, design_spec, settings, shortfalls)
    if executor is None or shortfalls is not None:
        found = solve(decision, sweep, settings)
    else:
        found = solve_in_pieces(fit, design_spec, sweep, settings, executor)
    return (decision, found), decision.paths.space.physical(found.designs)


def solve(decision: Decision, sweep: Sweep, settings: Settings, piece: slice = slice(None)) -> Found:
    """The design for each level, or for a `piece` of them, as `levels x d` fractions."""
    space = decision.paths.space
    index = space.quantities.names.index(sweep.output)
    values = space.spec.physical_scale(sweep.output).scale(space.at.new_tensor(sweep.levels[piece]))
    return Levels(decision, index, values, sweep.sides).shared(settings.generator("levels"))


def solve_in_pieces(
    fit: Fit, design_spec: DesignSpecification, sweep: Sweep, settings: Settings, executor: Executor
) -> Found:
    job = partial(_solve_piece, fit, design_spec, sweep, settings)
    try:
        pieces = [partial(job, start) for start in range(0, len(sweep.levels), _JOB)]
        designs, doubts = zip(*results_of(executor, pieces), strict=True)
        return Found(torch.cat(designs), any(doubts))
    except (pickle.PicklingError, AttributeError, TypeError) as fault:
        if not isinstance(fault, pickle.PicklingError) and not any(
            w in str(fault) for w in ("pickle", "local object")
        ):
            raise
        raise InputError(
            f"The problem cannot be sent to the executor's workers: {fault}. Define its functions at the top "
            "level of a module, or leave the executor out."
        ) from fault


def _solve_piece(
    fit: Fit, design_spec: DesignSpecification, sweep: Sweep, settings: Settings, start: int
) -> Found:
    """A worker draws the same functions again, since they cannot be pickled."""
    with torch.no_grad():
        return solve(decision_for(fit, design_spec, settings), sweep, settings, slice(start, start + _JOB))
