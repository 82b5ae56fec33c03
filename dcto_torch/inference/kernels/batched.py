"""Our HMC: a Pyro kernel that advances many chains as one tensor."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from dcto_torch.inference.adaptation.step_size import StepSizeAdapter
from dcto_torch.inference.coordinates import Bijection, TransformedProposal, pushed_forward
from dcto_torch.inference.density import GRADIENT_COST
from dcto_torch.inference.driver import SHORTER, Segment
from dcto_torch.inference.kernels.hamiltonian import PATH_LENGTH, hamiltonian_step
from dcto_torch.inference.kernels.metropolis import Offer, jump, make_offers, walk
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Geometry, Proposal

# Candidates for jumps do not depend on the chains, so one call evaluates those of this many iterations.
_JUMPS_AT_ONCE = 16
# The cap on a full trajectory. A posterior that needs more is better served by a new geometry.
_MOST_STEPS = 32


@dataclass(frozen=True)
class Tuning:
    """Says how the kernel moves.

    Every iteration offers each chain `tries` jumps, and every `period`-th runs an HMC trajectory of about
    `path_length` posterior standard deviations, in at most `most_steps` steps. With `careful`, some
    trajectories cover the same path in shorter steps, which frees a chain from a narrow arm. With `walks`,
    that many random-walk steps take the place of each trajectory.
    """

    geometry: Geometry
    step_size: float
    tries: int = 1
    period: int = 1
    path_length: float = PATH_LENGTH
    most_steps: int = _MOST_STEPS
    careful: bool = False
    walks: int = 0


class BatchedHMC(MCMCKernel):
    """HMC with a dense mass matrix pooled over the chains, and independence jumps between trajectories.

    It keeps its state from one `MCMC` run to the next, so it is a `Kernel` for the driver too. During a run's
    warm-up steps it adapts the step size. With `always`, every iteration has a full trajectory, however well
    the jumps do. The `target` is in the working coordinates of any `bijection`.
    """

    def __init__(
        self,
        target: TargetDensity,
        position: Tensor,
        tuning: Tuning,
        generator: torch.Generator,
        bijection: Bijection | None = None,
    ) -> None:
        super().__init__()
        self.target, self.tuning, self.generator, self.bijection = target, tuning, generator, bijection
        self.name, self.always, self.gradients = "hmc", False, 0
        self.state = target.state(position)
        self._iteration, self._remaining, self._shortening = 0, 0, 1
        self.setup(0)

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return {"position": self.state.position}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self.state = self.target.state(params["position"])

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._adapting, self._adapter = warmup_steps, StepSizeAdapter()
        self._jumped: list[Tensor] = []
        self._divergent: list[Tensor] = []
        self._offers: list[Offer] = []

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        self._divergent.append(torch.full_like(self.state.log_density, math.nan))
        if self.tuning.tries:
            self._jump()
        if self.always or self._adapting or self._iteration % self.tuning.period == 0:
            self._walk() if self.tuning.walks else self._integrate()
        self._iteration += 1
        self._remaining, self._adapting = self._remaining - 1, max(self._adapting - 1, 0)
        return {"position": self.state.position}

    def run(self, draws: int, adapting: int = 0) -> Tensor:
        """Adapts for some iterations, then returns `chains x draws x parameters` working coordinates."""
        self._remaining = adapting + draws
        chains = MCMC(self, draws, adapting, num_chains=1, transforms={}, disable_progbar=True)
        chains.run()
        return chains.get_samples()["position"].transpose(0, 1)

    def advance(self, draws: int) -> Segment:
        working = self.run(draws)
        coordinates = working if self.bijection is None else pushed_forward(working, self.bijection)
        return Segment(coordinates, torch.stack(self._divergent, 1))

    def shorten_steps(self) -> None:
        """Shortens the steps, and gives every iteration a trajectory.

        Only those can reach what was missed.
        """
        self.always, self._shortening = True, SHORTER * self._shortening

    @property
    def proposal(self) -> Proposal:
        mixture = self.tuning.geometry.proposal
        return mixture if self.bijection is None else TransformedProposal(mixture, self.bijection)

    @property
    def jump_rate(self) -> float:
        """The share of the last run's offers on which a chain jumped."""
        return float(torch.stack(self._jumped).double().mean()) if self._jumped else 0.0

    def _jump(self) -> None:
        proposal = self.tuning.geometry.proposal
        if not self._offers:
            iterations = min(max(self._remaining, 1), _JUMPS_AT_ONCE)
            shape = (self.tuning.tries, iterations, len(self.state.position))
            self._offers = make_offers(self.target, proposal, shape, self.generator)
        self.state, jumped = jump(self.state, self._offers.pop(), proposal)
        self._jumped.append(jumped)

    def _walk(self) -> None:
        shapes, size = self.tuning.geometry.proposal, self.tuning.step_size
        for _ in range(self.tuning.walks):
            self.state, _ = walk(self.target, self.state, shapes, size, self.generator)
        self.gradients += math.ceil(self.tuning.walks / GRADIENT_COST)

    def _integrate(self) -> None:
        tuning = self.tuning
        # One in `SHORTER` is careful, so those cost about as much as all the rest.
        is_careful = tuning.careful and not self._adapting and self._iteration % SHORTER == 0
        shorter = max(self._shortening, SHORTER if is_careful else 1) if not self._adapting else 1
        most = _MOST_STEPS if self.always else tuning.most_steps
        steps = min(max(round(tuning.path_length / tuning.step_size), 1), most) * shorter
        self.gradients += steps + (self.state.gradient is None)
        self.state, trajectory = hamiltonian_step(
            self.target, self.state, tuning.geometry.factor, tuning.step_size / shorter, steps, self.generator
        )
        self._divergent[-1].copy_(trajectory.divergent)
        if self._adapting:
            acceptance = float(trajectory.acceptance.mean())
            self.tuning = replace(tuning, step_size=self._adapter.adapted(tuning.step_size, acceptance))
