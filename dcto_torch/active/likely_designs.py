"""The designs that may yet be chosen, so that some of a simulator's runs can be spent near them."""

from functools import partial

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.purpose import Wanted
from dcto_torch.active.next_runs import next_runs
from dcto_torch.design.drawing import conditional_of
from dcto_torch.design.exchange import Shortfalls, exchange
from dcto_torch.design.solver import Solver
from dcto_torch.design.space import DesignSpace
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.gp.randomness import integers, normal
from dcto_torch.inference.settings import Device, Settings
from dcto_torch.models.emulator.input_scales import with_chosen_scales
from dcto_torch.models.fit import Fit
from dcto_torch.problem.goals import Goals
from dcto_torch.problem.options import Gap
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.simulation.timing import working
from dcto_torch.tables import TableLike

# The sites only steer runs, so a rough picture of where the optimum may lie is enough.
_FUNCTIONS, _SITES = 24, 512
# As a share of each range. It takes runs on both sides to place an optimum.
_BLUR = 0.04


def likely_designs(design_spec: DesignSpecification, settings: Settings, pilot: Pilot) -> Wanted:
    """Returns the optimum of each of a few sample paths, blurred, at the goals' settings."""
    fit, generator = (
        Fit.at_coordinates(pilot.compiled, settings, pilot.draws[None]),
        settings.generator("prospects"),
    )
    spec = fit.spec

    def solve(asked: DesignSpecification, _: Shortfalls) -> tuple[tuple[DesignSpace, Tensor], Tensor]:
        decision = Solver(fit, settings, _FUNCTIONS).decision(asked)
        paths, space = decision.paths, decision.paths.space
        optima = decision.optima(paths.candidates[:1, 0], generator)
        return (space, optima), space.physical(optima[:1])

    space, optima = exchange(
        design_spec, conditional_of(fit, settings), solve, generator, is_rough=True
    ).solution
    near = optima[integers(len(optima), (_SITES,), generator)]
    designs = space.physical((near + _BLUR * normal(near.shape, generator)).clamp(0, 1 - 1e-12))
    at = space.at[integers(len(space.at), (_SITES,), generator)]
    controls = at[:, [j for j, name in enumerate(spec.controls) if name not in spec.axes]]
    return Wanted(torch.cat([controls, designs], -1))


def runs_for(
    problem: Problem,
    count: int,
    seed: int,
    goals: Goals | None = None,
    at: TableLike | None = None,
    gap: Gap | None = None,
    device: Device = None,
) -> pd.DataFrame:
    """Chooses runs as `Calibration.next_runs` does, for a problem alone and any goals."""
    spec, settings = specification_of(problem), Settings.checked("modular", seed, 1, device)
    designs = (
        None
        if goals is None
        else partial(likely_designs, DesignSpecification.checked(spec, goals, at, gap), settings)
    )
    with working("Choosing runs", None):
        return next_runs(with_chosen_scales(spec, settings.device), count, settings, None, designs)
