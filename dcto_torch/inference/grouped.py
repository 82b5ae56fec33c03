"""HMC for a `Hierarchy`. A step, and the warm-up, cost in proportion to the groups."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.inference.bfgs import bfgs
from dcto_torch.inference.chains import Chains, Task, until_converged
from dcto_torch.inference.density import Density
from dcto_torch.inference.doubts import UNCONFIRMED
from dcto_torch.inference.hierarchy import Blocks, Hierarchy, Transport
from dcto_torch.inference.kernel import StepSizeAdapter
from dcto_torch.inference.modes import NO_PROBABILITY, curvature
from dcto_torch.inference.sampling import MOST_GRADIENTS
from dcto_torch.inference.transitions import TargetDensity, hamiltonian_step

_SEARCH_ROUNDS, _NEWTON_STEPS = 8, 3
# Of the way to where the quadratic puts a group. Each takes the one that suits it best.
_STRIDES = (0.0, 0.1, 0.4, 1.0)
# Each window's draws over all the chains, its least length, and its most leapfrog steps. A fresh
# transport needs only two.
_WINDOWS = ((48, 10, 8), (128, 12, 16), (256, 16, 20))
_MOST_STEPS, _ADAPTING = 96, 8
# For each trajectory, where the transport costs far more than the likelihood does.
_JUMPS = 4
# In the widest posterior standard deviations that the metric leaves.
_PATH_LENGTH = 1.5
# From this many groups on, a fresh transport repays its calls of the simulator.
_MANY_GROUPS = 40
_LINEARISED, _MEASURED = 16, 320
_FIRST_DRAWS, _FAR_SHORT = 48, 8


@dataclass(frozen=True)
class _Frame:
    """The chains' coordinates: the transport's residuals, each block of them whitened by its `factors`."""

    hierarchy: Hierarchy
    transport: Transport
    factors: Blocks
    chunk: int

    @cached_property
    def target(self) -> TargetDensity:
        def log_density(flat: Tensor) -> Tensor:
            rest, by_group = self.parts(flat)
            return rest + by_group.sum(-1)

        top, groups, k, weights = self.hierarchy.sizes
        density = Density(log_density, top + groups * k + weights, self.chunk)
        return TargetDensity(density, density)

    def parts(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The log density: what no group's own position moves, and the rest by group."""
        _, rest, by_group = self.given_shared(flat)
        return rest, by_group(Blocks.of(flat, self.hierarchy.sizes).groups)[1]

    def given_shared(self, flat: Tensor) -> tuple[Blocks, Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
        """The plain top and weights; the first of the `parts`; and any groups' effects and log densities."""
        residuals = self._coloured(flat)
        level = self.hierarchy.level(residuals.top)
        weights, effects_at, log_jacobian = self.transport.groups_given(level, residuals)

        def by_group(whitened: Tensor) -> tuple[Tensor, Tensor]:
            effects = effects_at(_times(self.factors.groups, whitened))
            return effects, level.log_likelihoods(effects, weights) - effects.square().sum(-1) / 2

        rest = level.log_prior + log_jacobian - weights.square().sum(-1) / 2
        return residuals._replace(weights=weights), rest, by_group

    def plain(self, flat: Tensor) -> Blocks:
        residuals = self._coloured(flat)
        return self.transport.forward(self.hierarchy.level(residuals.top), residuals)[0]

    def whitened(self, plain: Blocks) -> Tensor:
        pieces = [
            plain.rows(slice(start, start + 8 * self.chunk))
            for start in range(0, len(plain.top), 8 * self.chunk)
        ]
        residuals = _stacked(
            [self.transport.inverse(self.hierarchy.level(each.top), each) for each in pieces]
        )
        return Blocks(
            *(_times(torch.linalg.inv(f), each) for f, each in zip(self.factors, residuals, strict=True))
        ).flat()

    def _coloured(self, flat: Tensor) -> Blocks:
        blocks = Blocks.of(flat, self.hierarchy.sizes)
        return Blocks(*map(_times, self.factors, blocks))


class _Kernel:
    """A trajectory of all the coordinates, then a jump that each group accepts or rejects alone."""

    def __init__(self, frame: _Frame, position: Tensor, generator: torch.Generator) -> None:
        self.frame, self.generator, self.state = frame, generator, frame.target.state(position)
        self.step_size, self.width, self.gradients = 0.9 / position.shape[-1] ** 0.25, 1.0, 0
        self._group_factors = self._group_whitening = frame.factors.groups
        self._group_means = frame.factors.groups.sum(-1) * 0

    def run(self, count: int, most_steps: int, adapting: int = 0) -> Blocks:
        """The plain coordinates of `count` more draws, one iteration after another."""
        adapter, draws = StepSizeAdapter(), []
        for iteration in range(count):
            steps = min(max(round(_PATH_LENGTH * self.width / self.step_size), 1), most_steps)
            self.state, accepted = hamiltonian_step(
                self.frame.target, self.state, None, self.step_size, steps, self.generator
            )
            self.gradients += steps + 2
            if iteration < adapting:
                self.step_size = adapter.adapted(self.step_size, float(accepted.mean()))
            draws.append(self._jump())
        return _stacked(draws)

    def retune(self, draws: Blocks) -> None:
        """A new transport, and then a metric from both the draws and their gradients."""
        frame, sizes = self.frame, self.frame.hierarchy.sizes
        here, draws = frame.plain(self.state.position), _thinned(draws, _MEASURED)
        frame = replace(
            frame,
            transport=Transport.about(frame.hierarchy, _thinned(draws, _LINEARISED), frame.transport.fresh),
        )
        frame = replace(frame, factors=_identities(frame.factors.top, sizes))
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
        for _ in range(_JUMPS if frame.transport.fresh else 1):
            before = _times(self._group_whitening, position - self._group_means)
            share = uniform((*before.shape[:-1], 1), self.generator).mul(2).clamp(max=1)
            after = (1 - share.square()).sqrt() * before + share * normal(before.shape, self.generator)
            there = self._group_means + _times(self._group_factors, after)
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


def by_groups(task: Task, hierarchy: Hierarchy) -> Iterator[Chains]:
    density, generator = task.density, task.generator
    chains = 4 if density.chunk < 16 else 8 if density.chunk < 64 else 16

    def coordinates(draws: Blocks) -> Tensor:
        return hierarchy.joined(*draws).unflatten(0, (-1, chains)).transpose(0, 1)

    top, is_alone = hierarchy.start(generator)
    frame, best = _searched(hierarchy, top, density.chunk)
    yield Chains.on_the_way(hierarchy.joined(*frame.plain(best)).expand(chains, -1), "hmc")
    clock.stage("warming up")
    starts = best + normal((chains, best.shape[-1]), generator) / 2
    kernel = _Kernel(
        frame, starts.where(frame.target.density(starts).isfinite().unsqueeze(-1), best), generator
    )
    for total, least, most_steps in _WINDOWS[: 2 if frame.transport.fresh else None]:
        draws = kernel.run(length := max(total // chains, least), most_steps, length)
        yield Chains.on_the_way(coordinates(draws).flatten(0, 1), "hmc")
        kernel.retune(draws.rows(slice(chains * (length // 3), None)))
    budget, first = (
        MOST_GRADIENTS * max(task.ess / 400, 1),
        max(math.ceil(1.5 * task.ess / chains), _FIRST_DRAWS),
    )
    for patience in (_FAR_SHORT, math.inf):
        kernel.run(_ADAPTING, _MOST_STEPS, _ADAPTING)
        latest: list[Blocks] = []

        def advance(count: int, latest: list[Blocks] = latest) -> Tensor:
            latest.append(kernel.run(count, _MOST_STEPS))
            return coordinates(latest[-1])

        def give_up(shortfall: float, patience: float = patience) -> bool:
            return shortfall > patience or kernel.gradients > budget

        result = yield from until_converged(advance, task, first, Chains(best, None, "hmc"), give_up)
        assert result.convergence is not None
        capped = result.coordinates.shape[1] >= task.most_draws or kernel.gradients > budget
        if capped or result.convergence.shortfall(task.ess) <= 1:
            break
        kernel.retune(_stacked(latest))
        first *= 2
    yield replace(result, doubt=None if is_alone else UNCONFIRMED)


def _searched(hierarchy: Hierarchy, top: Tensor, chunk: int) -> tuple[_Frame, Tensor]:
    """Near a mode of the top's marginal, by turns of Gauss–Newton for the groups and BFGS for the top."""
    clock.stage("fitting the groups")
    sizes = hierarchy.sizes
    plain = Blocks(top[None], top.new_zeros(1, *sizes[1:3]), top.new_zeros(1, sizes[3]))
    unit, fresh, root = _identities(identity_like(top), sizes), sizes[1] >= _MANY_GROUPS, None

    def framed(plain: Blocks, fresh: bool) -> tuple[_Frame, Blocks]:
        frame = _Frame(hierarchy, Transport.about(hierarchy, plain, fresh), unit, chunk)
        return frame, Blocks.of(frame.whitened(plain), sizes)

    for turn in range(_SEARCH_ROUNDS):
        for _ in range(_NEWTON_STEPS):
            frame, here = framed(plain, False)
            plain = frame.plain(_strode(frame, here).flat())
        frame, here = framed(plain, fresh)
        if not frame.target.density(here.flat()).isfinite().all():
            raise InputError(NO_PROBABILITY)
        if not sizes[0]:
            break
        density = Density(partial(_of_top, frame, here), sizes[0], chunk)
        root = _root_at(density, here.top[0]) if root is None else root
        before, (moved, value) = (
            density(here.top),
            bfgs(density, here.top, 0.05, 10 + sizes[0], root @ root.T),
        )
        plain, root = frame.plain(here._replace(top=moved).flat()), _root_at(density, moved[0])
        if turn and value - before < 1:
            break
    frame = replace(framed(plain, fresh)[0], factors=unit if root is None else unit._replace(top=root))
    return frame, frame.whitened(plain)


def _of_top(frame: _Frame, here: Blocks, tops: Tensor) -> Tensor:
    rest = here.flat()[:, tops.shape[-1] :].expand(len(tops), -1)
    return frame.target.density.function(torch.cat([tops, rest], -1))


def _root_at(density: Density, centre: Tensor) -> Tensor:
    """Of the covariance that the curvature there implies, but no wider than the prior's."""
    curvatures, axes = curvature(density, centre)
    return axes * curvatures.clamp(min=1).rsqrt()


def _strode(frame: _Frame, here: Blocks) -> Blocks:
    """Towards zero residuals: each group as far as suits it, for the stride of the weights that does best."""
    tried = []
    for stride in _STRIDES if here.weights.numel() else _STRIDES[:1]:
        rests = 1 - here.top.new_tensor(_STRIDES)[:, None, None]
        trials = Blocks(
            here.top.expand(len(rests), -1),
            rests * here.groups,
            (1 - stride) * here.weights.expand(len(rests), -1),
        )
        rest, by_group = frame.parts(trials.flat())
        values, best = by_group.max(0)
        chosen = Blocks(here.top, rests[best, 0] * here.groups, trials.weights[:1])
        tried.append((float((rest[0] + values.sum()).nan_to_num(-math.inf)), chosen))
    return max(tried, key=lambda pair: pair[0])[1]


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


def _identities(top: Tensor, sizes: tuple[int, int, int, int]) -> Blocks:
    """Factors that leave all but the top as they are."""
    groups, weights = (torch.eye(size, dtype=top.dtype, device=top.device) for size in sizes[2:])
    return Blocks(top, groups.expand(sizes[1], -1, -1), weights)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return vectors @ matrices.T if matrices.dim() == 2 else (matrices * vectors.unsqueeze(-2)).sum(-1)


def _stacked(pieces: list[Blocks]) -> Blocks:
    return Blocks(*map(torch.cat, zip(*pieces, strict=True)))


def _thinned(draws: Blocks, most: int) -> Blocks:
    count = len(draws.top)
    return draws.rows(torch.linspace(0, count - 1, min(most, count), device=draws.top.device).long())
