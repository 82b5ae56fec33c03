"""The local moves of a population, each of which tunes itself as it goes."""

import math
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.randomness import lent_to_global
from dcto_torch.inference.adaptation.step_size import StepSizeAdapter
from dcto_torch.inference.density import Density
from dcto_torch.inference.kernels.batched import PATH_LENGTH
from dcto_torch.inference.kernels.hamiltonian import hamiltonian_step
from dcto_torch.inference.kernels.metropolis import walk
from dcto_torch.inference.kernels.state import State, TargetDensity
from dcto_torch.inference.kernels.stock import KernelFactory, TunedKernel, kernel_name
from dcto_torch.inference.mixture import Geometry

_POOR_JUMP_RATE, _AMPLE_JUMP_RATE = 0.3, 0.6
_MOST_STEPS = 8


class Mover(Protocol):
    """A local move that leaves each chain's density invariant."""

    @property
    def name(self) -> str:
        """What has moved the chains so far."""

    def move(
        self,
        target: TargetDensity,
        state: State,
        factor: Tensor,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        """Also returns the correlation left with `state`. `factor` is that of the chains' covariance."""


class Trajectories:
    """A `Mover`: one HMC trajectory for each chain. Unless `always`, it is cut short if jumps do well."""

    def __init__(self, always: bool = False) -> None:
        self.always, self.name = always, "hmc" if always else "jumps"
        self._step_size: float | None = None
        self._adapter = StepSizeAdapter()

    def move(
        self,
        target: TargetDensity,
        state: State,
        factor: Tensor,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        if jump_rate > _AMPLE_JUMP_RATE and not self.always:
            return state, 1.0
        step_size = self._step_size or 0.7 / len(factor) ** 0.25
        most = _MOST_STEPS if self.always or jump_rate < _POOR_JUMP_RATE else 1
        steps = min(max(round(PATH_LENGTH / step_size), 1), most)
        state, probabilities = hamiltonian_step(target, state, factor, step_size, steps, generator)
        acceptance = float(probabilities.mean())
        self.name, self._step_size = "hmc", self._adapter.adapted(step_size, acceptance)
        # A trajectory of length t leaves a correlation of about cos t.
        return state, 1 - acceptance * (1 - math.cos(min(step_size * steps, math.pi / 2)))


_WALK_ACCEPTANCE = 0.3
_TRAJECTORY_STEPS = 5
# The local move that is not in use is tried again after this many sweeps.
_RETRY_AFTER = 24


class LocalMoves:
    """A random walk or a short HMC trajectory: whichever has lately gone further for its cost."""

    def __init__(self, density: Density) -> None:
        self.walk_size, self.step_size = 1.5 / density.dimensions**0.5, 0.5 / density.dimensions**0.25
        self._trajectory_cost = (_TRAJECTORY_STEPS + 1) * density.gradient_cost
        self._gains = {True: 0.0, False: 0.0}
        self._sweeps = 0

    @property
    def gradients_pay(self) -> bool:
        return self._gains[True] > self._gains[False]

    def move(
        self, target: TargetDensity, state: State, geometry: Geometry, generator: torch.Generator
    ) -> State:
        self._sweeps += 1
        # No trajectory can do better than to forget everything, which gains two.
        is_trial = self._sweeps % _RETRY_AFTER == 4 and self._gains[False] < 2 / self._trajectory_cost
        by_gradient = self.gradients_pay != is_trial
        if by_gradient:
            end, accepted = hamiltonian_step(
                target, state, geometry.factor, self.step_size, _TRAJECTORY_STEPS, generator
            )
            self.step_size = StepSizeAdapter().adapted(self.step_size, float(accepted.mean()))
        else:
            end, accepted = walk(target, state, geometry.proposal, self.walk_size, generator)
            self.walk_size *= math.exp(2 * (float(accepted.double().mean()) - _WALK_ACCEPTANCE))
            self.walk_size = min(self.walk_size, 3.0)
        moved = torch.linalg.solve_triangular(geometry.factor, (end.position - state.position).T, upper=False)
        self._gains[by_gradient] = float(moved.square().mean()) / (
            self._trajectory_cost if by_gradient else 1
        )
        return end


class StockMover:
    """A `Mover`: one transition of a stock kernel for each chain. It is tuned once, on a typical chain."""

    def __init__(self, factory: KernelFactory) -> None:
        self.factory, self.name = factory, kernel_name(factory)
        self._kernel: TunedKernel | None = None

    def move(
        self,
        target: TargetDensity,
        state: State,
        factor: Tensor,
        jump_rate: float,
        generator: torch.Generator,
    ) -> tuple[State, float]:
        density, before = target.density, state.position
        with lent_to_global(generator):
            if self._kernel is None:
                order = state.log_density.argsort(descending=True)
                typical = int(order[int(state.log_density.isfinite().sum()) // 2])
                self._kernel = TunedKernel(self.factory, density.of_chain(typical), before[typical], factor)
            after = torch.cat(
                [self._kernel.run(density.of_chain(i), each, 1) for i, each in enumerate(before)]
            )
        proposal = torch.cosine_similarity(before - before.mean(0), after - after.mean(0), dim=0)
        return target.state(after), float(proposal.max().clamp(min=0))
