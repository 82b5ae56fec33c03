"""Solves the levels of a sweep, here or on an executor's workers."""

import pickle
from concurrent.futures import Executor
from functools import partial

import torch

from dcto_torch.design.decision import Decision, Found
from dcto_torch.design.levels import Levels
from dcto_torch.design.pareto.sweep import Sweep
from dcto_torch.design.solver import Solution, Solver
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.errors import InputError
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import Fit
from dcto_torch.simulation.executors import results_of

# Each job draws the functions again, which costs about as much as solving this many levels.
_JOB = 4


def solve_levels(
    solver: Solver, design_spec: DesignSpecification, sweep: Sweep, executor: Executor | None
) -> Solution:
    """Finds the best design at each level of the sweep, by the ε-constraint method (Haimes et al. 1971)."""

    def search(decision: Decision, asked: DesignSpecification) -> Found:
        # A search for shortfalls cannot be sent to a worker.
        if executor is None or decision.shortfalls is not None:
            return _solve(decision, sweep, solver.settings)
        return _solve_in_pieces(solver.fit, asked, sweep, solver.settings, executor)

    return solver.solve(design_spec, search)


def _solve(decision: Decision, sweep: Sweep, settings: Settings, piece: slice = slice(None)) -> Found:
    """Returns the design for each level, or for a `piece` of them, as `levels x d` fractions."""
    space = decision.paths.space
    index = space.quantities.names.index(sweep.output)
    values = space.spec.physical_scale(sweep.output).scale(space.at.new_tensor(sweep.levels[piece]))
    return Levels(decision, index, values, sweep.sides).shared(settings.generator("levels"))


def _solve_in_pieces(
    fit: Fit, design_spec: DesignSpecification, sweep: Sweep, settings: Settings, executor: Executor
) -> Found:
    job = partial(_solve_piece, fit, design_spec, sweep, settings)
    try:
        pieces = [partial(job, start) for start in range(0, len(sweep.levels), _JOB)]
        designs, unconverged = zip(*results_of(executor, pieces), strict=True)
        return Found(torch.cat(designs), any(unconverged))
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
    """Solves a few levels on a worker, which draws the same paths again since they cannot be pickled."""
    with torch.no_grad():
        return _solve(
            Solver(fit, settings).decision(design_spec), sweep, settings, slice(start, start + _JOB)
        )
