"""The transitions of chains on a `Hierarchy`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.randomness import choose, normal, uniform
from dcto_torch.inference.adaptation.step_size import StepSizeAdapter
from dcto_torch.inference.convergence import AT_LONG_STEPS
from dcto_torch.inference.driver import SHORTER, Segment
from dcto_torch.inference.groups.reparametrisation import Reparametrisation
from dcto_torch.inference.kernels.hamiltonian import hamiltonian_step
from dcto_torch.inference.kernels.state import TargetDensity
from dcto_torch.inference.mixture import Proposal

# In the widest posterior standard deviations that the metric leaves: about a quarter turn of an orbit.
_PATH_LENGTH = 1.5
# The cap on a trajectory, so that a poor metric shows as a low ESS and gets retuned.
_MOST_STEPS = 96
# Steps of the last level for each trajectory, where the transport costs far more than the likelihood does.
_UNIT_STEPS = 4
# Offers for each jump of the hyperparameters. Together they cost about as much as three gradients.
_TRIES = 8
# Jumps that move fewer than one chain in this many are offered in only one iteration of as many.
_RARE_JUMPS = 8
# Where the transport is poor, as in a constant's tail, the ridge is too thin for the tuned step, and a chain
# can stick for hundreds of iterations. So after a few divergences, which are that share of the trajectories,
# one in several takes finer steps. Twenty titanium curves with no bias need them to converge
# (`benchmarks.specimens`).
_DIVERGENCES_TO_REFINE, _SHARE_TO_REFINE, _FINE_PERIOD, _FINER = 5, 0.01, 4, 4


@dataclass(frozen=True)
class MultilevelTuning:
    """The chains' coordinates, and the posterior's `centre` and greatest `width` in them.

    `hyperparameters` resembles their marginal, in the model's coordinates. Together they are a `Proposal`.
    """

    space: Reparametrisation
    centre: Tensor
    width: float
    hyperparameters: Proposal | None

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        count, places = math.prod(shape), self.space.hierarchy.hyperparameters
        positions = self.centre + normal((count, len(self.centre)), generator)
        if self.hyperparameters is not None:
            positions[:, places] = (
                self.hyperparameters.sample((count,), generator) @ self.space.factor.inverse().T
            )
        return self.space.coordinates(positions).unflatten(0, tuple(shape))

    def log_prob(self, positions: Tensor) -> Tensor:
        """Returns the log density of this proposal.

        A point at which the transport fails has no density, and any finite value will do for it.
        """
        coordinates, hierarchy = positions.flatten(0, -2), self.space.hierarchy
        working, log_jacobian = self.space.positions(coordinates)
        gaps = torch.cat([each.flatten(-2) for each in hierarchy.split(working - self.centre)[1]], -1)
        values = -(gaps.square() + math.log(2 * math.pi)).sum(-1) / 2 - log_jacobian
        if self.hyperparameters is not None:
            values = values + self.hyperparameters.log_prob(hierarchy.split(coordinates)[0])
            values = values + self.space.factor.slogdet().logabsdet
        return values.nan_to_num(0.0).reshape(positions.shape[:-1])


class MultilevelKernel:
    """A `Kernel`: a trajectory, a jump of the hyperparameters, and steps that each group accepts alone.

    The jumps come from the tuning's mixture, unless others are given that know of several modes.
    """

    def __init__(
        self,
        tuning: MultilevelTuning,
        coordinates: Tensor,
        generator: torch.Generator,
        name: str,
        jumps: Proposal | None,
    ) -> None:
        self.generator, self.name, self.jumps, self.gradients = generator, name, jumps, 0.0
        # The step that suits a standard normal of these many dimensions (Beskos and others 2013), with a
        # margin.
        self.step_size, self.most_steps = 0.9 / coordinates.shape[-1] ** 0.25, _MOST_STEPS
        self._iterations = self._divergences = 0
        self.retune(tuning, coordinates)

    @property
    def proposal(self) -> MultilevelTuning:
        return self.tuning

    def retune(self, tuning: MultilevelTuning, coordinates: Tensor) -> None:
        """Goes on from the model's `coordinates`, one row for each chain."""
        density = tuning.space.density
        self.tuning, self._target = tuning, TargetDensity(density, density)
        self._state = self._target.state(tuning.space.positions(coordinates)[0])
        self._offered, self._jumped = 0, 1.0

    def shorten_steps(self) -> None:
        self.step_size, self.most_steps = self.step_size / SHORTER, self.most_steps * SHORTER

    def advance(self, draws: int, adapting: bool = False, most_steps: int | None = None) -> Segment:
        adapter, coordinates, divergent = StepSizeAdapter(), [], []
        for _ in range(draws):
            is_fine = not adapting and self._needs_fine_steps and self._iterations % _FINE_PERIOD == 0
            steps = round(_PATH_LENGTH * self.tuning.width / self.step_size)
            steps, parts = min(max(steps, 1), most_steps or self.most_steps), _FINER if is_fine else 1
            self._state, trajectory = hamiltonian_step(
                self._target, self._state, None, self.step_size / parts, steps * parts, self.generator
            )
            self.gradients, self._iterations = self.gradients + steps * parts + 2, self._iterations + 1
            grades = trajectory.divergent
            if adapting:
                self.step_size = adapter.adapted(self.step_size, float(trajectory.acceptance.mean()))
            elif not is_fine:
                grades = grades.abs() * AT_LONG_STEPS if self._needs_fine_steps else grades
                self._divergences += int(grades.count_nonzero())
            if (proposal := self.jumps or self.tuning.hyperparameters) is not None and self._is_jump_due:
                self._jump(proposal)
            coordinates.append(self._move_last_level())
            divergent.append(grades.to(coordinates[-1]))
        return Segment(torch.stack(coordinates, 1), torch.stack(divergent, 1))

    @property
    def _needs_fine_steps(self) -> bool:
        trajectories = self._iterations * len(self._state.position)
        return self._divergences >= max(_DIVERGENCES_TO_REFINE, _SHARE_TO_REFINE * trajectories)

    @property
    def _is_jump_due(self) -> bool:
        """Those between modes always are, since nothing else can take their place."""
        pays = self.jumps is not None or self._jumped * _RARE_JUMPS > self._offered
        return pays or self._iterations % _RARE_JUMPS == 0

    def _jump(self, proposal: Proposal) -> None:
        """Lets each chain pick among its own hyperparameters and a few draws, by weight (Tjelmeland 2004)."""
        space, state = self.tuning.space, self._state
        places, positions = space.hierarchy.hyperparameters, state.position.repeat(_TRIES + 1, 1, 1)
        positions[1:, :, places] = (
            proposal.sample(positions[1:].shape[:-1], self.generator) @ space.factor.inverse().T
        )
        values = torch.cat([state.log_density[None], self._target.density(positions[1:])])
        picked = choose(values - proposal.log_prob(positions[..., places] @ space.factor.T), self.generator)[
            None
        ]
        self._offered, self._jumped = self._offered + 1, self._jumped + float((picked > 0).double().mean())
        self._state = self._target.state(
            positions.take_along_dim(picked[..., None], 0)[0], values.gather(0, picked)[0]
        )

    def _move_last_level(self) -> Tensor:
        """Takes Crank–Nicolson steps (Cotter and others 2013), from short ones to independent draws.

        Returns the model's coordinates where they end.
        """
        space, generator = self.tuning.space, self.generator
        hyper, (*others, position) = space.hierarchy.split(self._state.position)
        earlier, rest, last_level = space.given_all_but_last(hyper, others)
        (latents, values), centre = last_level(position), space.hierarchy.split(self.tuning.centre)[1][-1]
        for _ in range(_UNIT_STEPS if space.transport.newton_steps else 1):
            before, share = (
                position - centre,
                uniform((*position.shape[:-1], 1), generator).mul(2).clamp(max=1),
            )
            after = (1 - share.square()).sqrt() * before + share * normal(before.shape, generator)
            new_latents, new_values = last_level(centre + after)
            change = new_values - values + (after.square() - before.square()).sum(-1) / 2
            accepted = uniform(change.shape, generator).log() < change
            position = (centre + after).where(accepted[..., None], position)
            latents, values = (
                new_latents.where(accepted[..., None], latents),
                new_values.where(accepted, values),
            )
        self._state = self._target.state(
            space.hierarchy.join(hyper, [*others, position]), rest + values.sum(-1)
        )
        return space.hierarchy.join(hyper @ space.factor.T, [*earlier, latents])
