"""The local moves of a population, each of which tunes itself as it goes."""

import math
from typing import Protocol

import torch

from dcto_torch.gp.randomness import lent_to_global
from dcto_torch.inference.adaptation.step_size import StepSizeAdapter
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.hamiltonian import PATH_LENGTH, hamiltonian_step
from dcto_torch.inference.kernels.metropolis import walk
from dcto_torch.inference.kernels.state import State, TargetDensity, correlation
from dcto_torch.inference.kernels.stock import KernelFactory, TunedKernel, kernel_name
from dcto_torch.inference.mixture import Geometry

POOR_JUMP_RATE = 0.3
"""Below this rate of jumps, local moves must do the work."""

# Above this rate, three rounds of jumps leave under a tenth of the chains in place, with no local move.
_AMPLE_JUMP_RATE = 0.6
# A step moves hundreds of chains, so trajectories are short: the most in the cut, and the length in SMC.
_MOST_STEPS, _SMC_STEPS = 8, 5
# Between the optima for a random walk in many dimensions and in one (Gelman, Roberts and Gilks 1996).
_WALK_ACCEPTANCE = 0.3
# The move that is not in use is tried once in this many rounds, first when the walk has had three to settle.
_TRIAL_PERIOD, _FIRST_TRIAL = 24, 4


class Mover(Protocol):
    """A local move that leaves each chain's density invariant."""

    @property
    def name(self) -> str:
        """What has moved the chains so far."""

    def move(
        self,
        target: TargetDensity,
        state: State,
        geometry: Geometry,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        """Returns the new state, and about what correlation it has with the old one."""


class Trajectories:
    """A `Mover` that runs one HMC trajectory. Unless `always`, that is cut short if jumps do well."""

    def __init__(self, always: bool = False) -> None:
        self.always, self.name = always, "hmc" if always else "jumps"
        self._step_size: float | None = None
        self._adapter = StepSizeAdapter()

    def move(
        self,
        target: TargetDensity,
        state: State,
        geometry: Geometry,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        if jump_rate > _AMPLE_JUMP_RATE and not self.always:
            return state, 1.0
        # About half of a Gaussian's step, since each chain's density is narrower than the population.
        step_size = self._step_size or 0.7 / len(geometry.factor) ** 0.25
        most = _MOST_STEPS if self.always or jump_rate < POOR_JUMP_RATE else 1
        steps = min(max(round(PATH_LENGTH / step_size), 1), most)
        state, trajectory = hamiltonian_step(target, state, geometry.factor, step_size, steps, generator)
        acceptance = float(trajectory.acceptance.mean())
        self.name, self._step_size = "hmc", self._adapter.adapted(step_size, acceptance)
        # A trajectory of length t leaves a correlation of about cos t.
        return state, 1 - acceptance * (1 - math.cos(min(step_size * steps, math.pi / 2)))


class LocalMoves:
    """A `Mover`: a random walk or a short trajectory, whichever has lately gone further for its cost."""

    name = "smc"

    def __init__(self, density: Density) -> None:
        # Both start short of what suits a Gaussian, since a step that is too long teaches nothing.
        self.walk_size, self.step_size = 1.5 / density.dimensions**0.5, 0.5 / density.dimensions**0.25
        self._trajectory_cost = (_SMC_STEPS + 1) * density.gradient_cost
        self._gains = {True: 0.0, False: 0.0}
        self._rounds = 0

    @property
    def gradients_pay(self) -> bool:
        return self._gains[True] > self._gains[False]

    def move(
        self,
        target: TargetDensity,
        state: State,
        geometry: Geometry,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        self._rounds += 1
        # No trajectory can do better than to forget everything, which is a mean squared jump of two.
        may_pay = self._gains[False] < 2 / self._trajectory_cost
        by_gradient = self.gradients_pay != (may_pay and self._rounds % _TRIAL_PERIOD == _FIRST_TRIAL)
        if by_gradient:
            end, trajectory = hamiltonian_step(
                target, state, geometry.factor, self.step_size, _SMC_STEPS, generator
            )
            self.step_size = StepSizeAdapter().adapted(self.step_size, float(trajectory.acceptance.mean()))
        else:
            end, accepted = walk(target, state, geometry.proposal, self.walk_size, generator)
            change = math.exp(2 * (float(accepted.double().mean()) - _WALK_ACCEPTANCE))
            self.walk_size = min(self.walk_size * change, 3.0)
        moved = torch.linalg.solve_triangular(geometry.factor, (end.position - state.position).T, upper=False)
        squared_jump = float(moved.square().mean())
        self._gains[by_gradient] = squared_jump / (self._trajectory_cost if by_gradient else 1)
        return end, max(1 - squared_jump / 2, 0.0)


class StockMover:
    """A `Mover` that makes one transition of a Pyro kernel. That is tuned once, on a typical chain."""

    def __init__(self, factory: KernelFactory) -> None:
        self.factory, self.name = factory, kernel_name(factory)
        self._kernel: TunedKernel | None = None

    def move(
        self,
        target: TargetDensity,
        state: State,
        geometry: Geometry,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        of_chain, before = target.density.of_chain, state.position
        with lent_to_global(generator):
            if self._kernel is None:
                order = state.log_density.argsort(descending=True)
                typical = int(order[int(state.log_density.isfinite().sum()) // 2])
                self._kernel = TunedKernel(self.factory, of_chain(typical), before[typical], geometry.factor)
            after = torch.cat([self._kernel.run(of_chain(i), each, 1)[0] for i, each in enumerate(before)])
        return target.state(after), correlation(before, after)
