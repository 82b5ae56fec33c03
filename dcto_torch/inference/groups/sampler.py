"""HMC for a `Hierarchy`. A step, and the warm-up, cost in proportion to the groups."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.inference.adaptation.step_size import StepSizeAdapter
from dcto_torch.inference.chains import Chains, Task
from dcto_torch.inference.driver import SHORTER, Segment, run_chains
from dcto_torch.inference.groups.frame import Frame, identities
from dcto_torch.inference.groups.hierarchy import Blocks, Hierarchy, stacked, times
from dcto_torch.inference.groups.leaps import Leaps
from dcto_torch.inference.groups.search import searched
from dcto_torch.inference.groups.transport import Transport
from dcto_torch.inference.kernels.hamiltonian import hamiltonian_step
from dcto_torch.inference.search.caveats import UNCONFIRMED

# Each window's draws over all the chains, its least length, and its most leapfrog steps. A transport
# with turns needs only two.
_WINDOWS = ((48, 10, 8), (128, 12, 16), (256, 16, 20))
_MOST_STEPS, _ADAPTING = 96, 8
# For each trajectory, where the transport costs far more than the likelihood does.
_JUMPS = 4
# In the widest posterior standard deviations that the metric leaves.
_PATH_LENGTH = 1.5
_LINEARISED, _MEASURED = 16, 320
_FIRST_DRAWS, _FAR_SHORT = 48, 8


class _Kernel:
    """A trajectory of all the coordinates, then a jump that each group accepts or rejects alone."""

    def __init__(self, frame: Frame, position: Tensor, generator: torch.Generator) -> None:
        self.frame, self.generator, self.state = frame, generator, frame.target.state(position)
        self.divergent, self.shortening = list[Tensor](), 1
        self.step_size, self.width, self.gradients = 0.9 / position.shape[-1] ** 0.25, 1.0, 0
        self._group_factors = self._group_whitening = frame.factors.groups
        self._group_means = frame.factors.groups.sum(-1) * 0
        self._leaps: Leaps | None = None

    def run(self, count: int, most_steps: int, adapting: int = 0) -> Blocks:
        """The plain coordinates of `count` more draws, one iteration after another."""
        adapter, draws = StepSizeAdapter(), []
        for iteration in range(count):
            steps = min(max(round(_PATH_LENGTH * self.width / self.step_size), 1), most_steps)
            self.state, trajectory = hamiltonian_step(
                self.frame.target,
                self.state,
                None,
                self.step_size / self.shortening,
                steps := steps * self.shortening,
                self.generator,
            )
            self.divergent.append(trajectory.divergent.to(self.state.position))
            self.gradients += steps + 2
            if iteration < adapting:
                self.step_size = adapter.adapted(self.step_size, float(trajectory.acceptance.mean()))
            if self._leaps is not None and self._leaps.repay:
                self.state = self._leaps.taken(self.frame, self.state)
            draws.append(self._jump())
        return stacked(draws)

    def strengthen(self, draws: Blocks) -> None:
        """For chains that mix slowly: leaps of the top, and a transport that holds wherever they land."""
        if self.frame.hierarchy.sizes[0]:
            self._leaps = Leaps.like(draws.top, self.generator)
        self.retune(draws)

    def retune(self, draws: Blocks) -> None:
        """A new transport, and then a metric from both the draws and their gradients."""
        frame, sizes = self.frame, self.frame.hierarchy.sizes
        here, draws = frame.plain(self.state.position), _thinned(draws, _MEASURED)
        frame = replace(
            frame,
            transport=Transport.about(frame.hierarchy, _thinned(draws, _LINEARISED), frame.transport.turns),
        )
        frame = replace(frame, factors=identities(frame.factors.top, sizes))
        frame = frame if self._leaps is None else self._leaps.suited(frame, stacked([draws, here]))
        positions = frame.whitened(draws)
        gradients = frame.target.density.with_gradient(positions)[1]
        changes = Blocks(*map(_balanced, Blocks.of(positions, sizes), Blocks.of(gradients, sizes)))
        self.frame = replace(frame, factors=Blocks(*map(torch.matmul, frame.factors, changes)))
        self.state = self.frame.target.state(self.frame.whitened(here))
        seen = Blocks.of(self.frame.whitened(draws), sizes)
        self._group_means, self._group_factors = (
            seen.groups.mean(0),
            torch.linalg.cholesky(_second_moment(seen.groups)),
        )
        self._group_whitening = torch.linalg.inv(self._group_factors)
        # The jumps help the groups along, so the trajectories need not cross the widest of them.
        widths = [seen.top.std(0).max()] if sizes[0] else []
        widths += [seen.groups.std(0).amax(-1).quantile(0.98).sqrt()] if sizes[2] else []
        self.width = max([1.0, *map(float, widths)])

    def _jump(self) -> Blocks:
        """Crank–Nicolson steps about each group's own mean, of lengths from small to independent."""
        frame, sizes = self.frame, self.frame.hierarchy.sizes
        if not sizes[2]:
            return frame.plain(self.state.position)
        here, (plain, rest, by_group) = (
            Blocks.of(self.state.position, sizes),
            frame.given_shared(self.state.position),
        )
        position, (effects, values) = here.groups, by_group(here.groups)
        for _ in range(_JUMPS if frame.transport.turns else 1):
            before = times(self._group_whitening, position - self._group_means)
            share = uniform((*before.shape[:-1], 1), self.generator).mul(2).clamp(max=1)
            after = (1 - share.square()).sqrt() * before + share * normal(before.shape, self.generator)
            there = self._group_means + times(self._group_factors, after)
            new_effects, new_values = by_group(there)
            change = new_values - values + (after.square() - before.square()).sum(-1) / 2
            accepted = uniform(change.shape, self.generator).log() < change
            position, effects = (
                there.where(accepted[..., None], position),
                new_effects.where(accepted[..., None], effects),
            )
            values = new_values.where(accepted, values)
        self.state = frame.target.state(here._replace(groups=position).flat(), rest + values.sum(-1))
        return plain._replace(groups=effects)


class _Driven:
    """A `Kernel`, for the driver."""

    name, proposal = "hmc", None

    def __init__(self, kernel: _Kernel, coordinates: Callable[[Blocks], Tensor]) -> None:
        self._kernel, self._coordinates, self._latest = kernel, coordinates, list[Blocks]()
        kernel.run(_ADAPTING, _MOST_STEPS, _ADAPTING)

    @property
    def gradients(self) -> int:
        return self._kernel.gradients

    def advance(self, draws: int) -> Segment:
        self._latest.append(self._kernel.run(draws, _MOST_STEPS))
        return Segment(self._coordinates(self._latest[-1]), torch.stack(self._kernel.divergent[-draws:], 1))

    def shorten_steps(self) -> None:
        self._kernel.shortening *= SHORTER

    def retune(self, draws: Tensor, attempt: int) -> None:
        self._kernel.strengthen(stacked(self._latest))
        self._kernel.run(_ADAPTING, _MOST_STEPS, _ADAPTING)


def by_groups(task: Task, hierarchy: Hierarchy) -> Iterator[Chains]:
    density, generator = task.density, task.generator
    chains = 4 if density.break_even < 16 else 8 if density.break_even < 64 else 16

    def coordinates(draws: Blocks) -> Tensor:
        return hierarchy.joined(*draws).unflatten(0, (-1, chains)).transpose(0, 1)

    top, is_alone = hierarchy.start(generator)
    frame, best = searched(hierarchy, top, density.work)
    yield Chains.on_the_way(hierarchy.joined(*frame.plain(best)).expand(chains, -1), "hmc")
    clock.stage("warming up")
    starts = best + normal((chains, best.shape[-1]), generator) / 2
    kernel = _Kernel(
        frame, starts.where(frame.target.density(starts).isfinite().unsqueeze(-1), best), generator
    )
    for total, least, most_steps in _WINDOWS[: 2 if frame.transport.turns else None]:
        draws = kernel.run(length := max(total // chains, least), most_steps, length)
        yield Chains.on_the_way(coordinates(draws).flatten(0, 1), "hmc")
        kernel.retune(draws.rows(slice(chains * (length // 3), None)))
    driven = _Driven(kernel, coordinates)
    first = max(math.ceil(1.5 * task.ess / chains), _FIRST_DRAWS)
    result = yield from run_chains(driven, task, first, (_FAR_SHORT, math.inf), driven.retune)
    assert result is not None
    yield replace(result, caveat=None if is_alone else UNCONFIRMED)


def _balanced(positions: Tensor, gradients: Tensor) -> Tensor:
    """A root of the geometric mean of the positions' covariance and the inverse of the gradients'.

    For a Gaussian both are its covariance. On a curved ridge, it lies between the length and the thickness.
    """
    root = torch.linalg.cholesky(_second_moment(positions))
    sizes, axes = torch.linalg.eigh(root.mT @ _second_moment(gradients) @ root)
    return root @ axes * sizes.clamp(min=1e-12).pow(-0.25).unsqueeze(-2)


def _second_moment(draws: Tensor) -> Tensor:
    """The covariance along the first axis. With few draws for its size it is shrunk to its diagonal."""
    centred = (draws - draws.mean(0)).movedim(0, -1)
    covariance, weight = centred @ centred.mT / len(draws), draws.shape[-1] / (draws.shape[-1] + len(draws))
    return covariance.lerp(torch.diag_embed(covariance.diagonal(dim1=-2, dim2=-1) + 1e-2), weight)


def _thinned(draws: Blocks, most: int) -> Blocks:
    count = len(draws.top)
    return draws.rows(torch.linspace(0, count - 1, min(most, count), device=draws.top.device).long())
