"""A Pyro kernel that advances many chains as one tensor."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from dcto_torch.inference.adaptation.step_size import StepSizeAdapter
from dcto_torch.inference.density import GRADIENT_COST
from dcto_torch.inference.kernels.hamiltonian import hamiltonian_step
from dcto_torch.inference.kernels.metropolis import Offer, jump, make_offers, walk
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Geometry

PATH_LENGTH = 1.7
"""In posterior standard deviations: a quarter turn of a Gaussian's orbit, and a little more."""
_JUMPS_AT_ONCE = 16
_FINER = 3


@dataclass(frozen=True)
class Tuning:
    """How the kernel moves.

    Every iteration offers each chain `tries` jumps, and every `period`-th runs an HMC trajectory of about
    `path_length` posterior standard deviations, in at most `most_steps` steps. With `careful`, some
    trajectories cover the same path in much finer steps, which frees a chain from a narrow arm. With
    `walks`, that many random-walk steps take the place of each trajectory.
    """

    geometry: Geometry
    step_size: float
    tries: int = 1
    period: int = 1
    path_length: float = PATH_LENGTH
    most_steps: int = 32
    careful: bool = False
    walks: int = 0

    @property
    def steps(self) -> int:
        return min(max(round(self.path_length / self.step_size), 1), self.most_steps)


class BatchedHMC(MCMCKernel):
    """HMC with a dense mass matrix pooled over the chains, and independent jumps between trajectories.

    The kernel keeps its state from one `MCMC` run to the next, so a run can be extended. During a run's
    warm-up steps it adapts the step size to the chains' mean acceptance. With `always`, every iteration has
    a full trajectory, however well the jumps do.
    """

    def __init__(
        self,
        target: TargetDensity,
        position: Tensor,
        tuning: Tuning,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.always = False
        self.target, self.tuning, self.generator = target, tuning, generator
        self.state = target.state(position)
        self.gradients = 0
        self._iteration = self._adapting = 0
        self._adapter = StepSizeAdapter()
        self._remaining = 0
        self._jumped: list[Tensor] = []
        self._offers: list[Offer] = []

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return {"position": self.state.position}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self.state = self.target.state(params["position"])

    @property
    def jump_rate(self) -> float:
        """The share of the last run's offers on which a chain jumped."""
        return float(torch.stack(self._jumped).double().mean()) if self._jumped else 0.0

    def run(self, draws: int, adapting: int = 0) -> Tensor:
        """Adapt for some iterations, then return `chains x draws x parameters` more."""
        self._remaining = adapting + draws
        chains = MCMC(self, draws, adapting, num_chains=1, transforms={}, disable_progbar=True)
        chains.run()
        return chains.get_samples()["position"].transpose(0, 1)

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._adapting, self._adapter = warmup_steps, StepSizeAdapter()
        self._jumped, self._offers = [], []

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        if self.tuning.tries:
            self._jump()
        if self.always or self._adapting or self._iteration % self.tuning.period == 0:
            self._walk() if self.tuning.walks else self._travel()
        self._iteration += 1
        self._remaining -= 1
        return {"position": self.state.position}

    def _jump(self) -> None:
        proposal = self.tuning.geometry.proposal
        if not self._offers:
            # Candidates do not depend on the chains, so many iterations' worth are evaluated in one call.
            shape = (self.tuning.tries, min(self._remaining, _JUMPS_AT_ONCE), len(self.state.position))
            self._offers = make_offers(self.target, proposal, shape, self.generator)
        self.state, jumped = jump(self.state, self._offers.pop(), proposal)
        self._jumped.append(jumped)

    def _walk(self) -> None:
        tuning = self.tuning
        for _ in range(tuning.walks):
            self.state, _ = walk(
                self.target, self.state, tuning.geometry.proposal, tuning.step_size, self.generator
            )
        self.gradients += math.ceil(tuning.walks / GRADIENT_COST)
        self._adapting = max(self._adapting - 1, 0)

    def _travel(self) -> None:
        tuning = self.tuning
        finer = _FINER if tuning.careful and not self._adapting and self._iteration % _FINER == 0 else 1
        step_size, steps = (
            tuning.step_size / finer,
            (replace(tuning, most_steps=Tuning.most_steps) if self.always else tuning).steps * finer,
        )
        self.gradients += steps + (self.state.gradient is None)
        self.state, probabilities = hamiltonian_step(
            self.target, self.state, tuning.geometry.factor, step_size, steps, self.generator
        )
        if self._adapting:
            self._adapting -= 1
            self.tuning = replace(
                tuning, step_size=self._adapter.adapted(tuning.step_size, float(probabilities.mean()))
            )
