"""Estimates the chance of a rare event of standard normals, for several cases at once.

Subset simulation (Au and Beck 2001) finds where the event happens. A mixture is placed there, and one sample
of it, weighted back, serves every case, and any other that lies among them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.gp.randomness import integers, normal, uniform
from dcto_torch.inference.adaptation.mixtures import fit_geometry
from dcto_torch.inference.mixture import Mixture
from dcto_torch.problem.variables import sobol

Severity = Callable[[Tensor], Tensor]
"""Maps `count x dimensions` standard normals to `count x cases` numbers, whose high values are the event."""

# The share of the particles that each level keeps, and the moves that part their copies. The levels only
# place the mixture, so their own error need not be small.
_KEPT, _MOVES = 0.2, 4
_ACCEPTED = 0.35
# Levels lose a region that is reached by a steep step, however likely it is. So this share of the particles
# starts again from a far wider sample, and comes in along its ray in so many halvings.
_SCOUTS, _HALVINGS = 0.25, 5
_MOST_CENTRES = 256
# Shares of the sample. The plain one bounds every weight (Hesterberg 1995). Shifts part of the way serve the
# cases that fail sooner. Fitted covariances serve a region that is small, or that has no slope towards it.
_PLAIN, _PART_WAY, _SHIFTED, _FITTED = 0.1, 0.15, 0.55, 0.2
# Only so many leading coordinates are Sobol points. In more dimensions those are no better than random ones.
_QUASI_RANDOM = 48


class WeightedSample(NamedTuple):
    """Holds `count x dimensions` standard normals, each with the probability that it stands for."""

    normals: Tensor
    weights: Tensor

    def chance(self, happens: Tensor) -> Tensor:
        """Returns the chance of each of `count x events`, summed over its rarer side."""
        inside, outside = self.weights @ happens.double(), self.weights @ (~happens).double()
        return inside.where(inside < outside, 1 - outside)

    def error(self, happens: Tensor) -> Tensor:
        """Returns the standard error of `chance`, were the sample a random one. It is more even than that."""
        rarer = torch.where(self.chance(happens) < 0.5, happens, ~happens).double()
        variance = self.weights.square() @ rarer - (self.weights @ rarer).square() / len(rarer)
        return variance.clamp(min=0).sqrt()


@dataclass(frozen=True)
class Regions:
    """Where an event happens: its design points, the `centres`, and any mixture `fitted` to its particles.

    `reached` is, by case, the chance of the last level.
    """

    centres: Tensor
    fitted: Mixture | None
    reached: Tensor

    def sample(self, count: int, generator: torch.Generator) -> WeightedSample:
        """Draws from unit Gaussians about the centres and on the way to them, and from the fitted mixture."""
        (centres, shares), fitted, dimensions = self._shifts(), self.fitted, self.centres.shape[-1]
        every = shares if fitted is None else torch.cat([shares, _FITTED * fitted.shares])
        every, leading = every / every.sum(), min(dimensions, _QUASI_RANDOM)
        cube = sobol(count, 2 + leading, shares.device, int(integers(2**31, (), generator)))
        which = torch.searchsorted(every.cumsum(0), cube[:, 1].contiguous()).clamp(max=len(every) - 1)
        spread = torch.cat([ndtri(cube[:, 2:]), normal((count, dimensions - leading), generator)], -1)
        # What matters most is how far a point lies along its shift, so that coordinate is the most even.
        shifts = centres[which.clamp(max=len(centres) - 1)]
        directions = torch.nn.functional.normalize(shifts, dim=-1)
        along = ndtri(cube[:, :1]) - (spread * directions).sum(-1, keepdim=True)
        normals = shifts + spread + directions * along
        if fitted is not None:
            own = which >= len(centres)
            normals[own] = fitted.placed(spread[own], which[own] - len(centres))
        ratios = torch.cat(
            [
                (each @ centres.T - centres.square().sum(-1) / 2).exp() @ every[: len(centres)]
                for each in normals.split(4096)
            ]
        )
        if fitted is not None:
            standard = -(normals.square().sum(-1) + dimensions * math.log(2 * math.pi)) / 2
            ratios = ratios + every[len(centres) :].sum() * (fitted.log_prob(normals) - standard).exp()
        return WeightedSample(normals, 1 / (count * ratios))

    def _shifts(self) -> tuple[Tensor, Tensor]:
        whole = self.centres
        part_way = (
            whole * torch.linspace(0.2, 0.9, len(whole), dtype=whole.dtype, device=whole.device)[:, None]
        )
        shares = [_PLAIN, *[_PART_WAY / len(whole)] * len(whole), *[_SHIFTED / len(whole)] * len(whole)]
        return torch.cat([0 * whole[:1], part_way, whole]), whole.new_tensor(shares)


def regions_of(
    severity: Severity,
    dimensions: int,
    count: int,
    least: Tensor | float,
    generator: torch.Generator,
    goal: float = math.inf,
) -> Regions:
    """Finds where each case passes the `goal`, or else its most severe values that have the chance `least`.

    Each case has `count` particles. A severity that is missing counts as the highest.
    """
    chains = _Chains(severity, normal((count, dimensions), generator), generator)
    reached = torch.ones_like(chains.levels)
    for _ in range(2 + math.ceil(math.log(float((least * reached).min())) / math.log(_KEPT))):
        kept = ((least / reached).clamp(_KEPT, 1) * count).long().clamp(max=count - 1)
        levels = chains.values.sort(descending=True).values.gather(1, kept[:, None])[:, 0].clamp(max=goal)
        rises = (chains.values > levels[:, None]).any(1) & (reached > least) & (chains.levels < goal)
        chains.levels = levels.where(rises, chains.levels)
        above = (chains.values > chains.levels[:, None]).double()
        reached = reached * above.mean(1)
        chains.resample(above)
        if ((chains.levels >= goal) | (reached <= least)).all():
            break
        chains.move(_MOVES)
    chains.scout(float(-ndtri((least * torch.ones_like(reached)).min())), goal)
    chains.move(2 * _MOVES)
    particles = chains.particles.flatten(0, 1)
    return Regions(chains.design_points(), _fitted(particles, generator), reached)


class _Chains:
    """`cases x count` particles, each of which stays above its case's level."""

    def __init__(self, severity: Severity, first: Tensor, generator: torch.Generator) -> None:
        self._severity, self._generator = severity, generator
        self.values = self._by_case(first).T
        self.particles = first.expand(len(self.values), -1, -1)
        self.levels = torch.full_like(self.values[:, 0], -math.inf)
        self._steps = torch.full_like(self.levels, 0.6)

    def resample(self, weights: Tensor) -> None:
        self._take(torch.multinomial(weights, self.values.shape[1], True, generator=self._generator))

    def move(self, times: int) -> None:
        """Makes preconditioned Crank-Nicolson steps, which leave a standard normal as it is."""
        for _ in range(times):
            sizes = (self._steps[:, None] * (0.4 + 1.2 * uniform(self.values.shape, self._generator))).clamp(
                max=1
            )[..., None]
            noise = normal(self.particles.shape, self._generator)
            rates = (
                self._accept((1 - sizes.square()).sqrt() * self.particles + sizes * noise).double().mean(1)
            )
            self._steps = (self._steps * (2 * (rates - _ACCEPTED)).exp()).clamp(max=1)

    def scout(self, radius: float, goal: float) -> None:
        """Replaces some particles by points of a sample that reaches past the `radius` in every direction."""
        (cases, count, dimensions), generator = self.particles.shape, self._generator
        widths = 1 + max(0.6 * radius - 1, 0) * uniform((cases * count, 1), generator)
        wide = (widths * normal((cases * count, dimensions), generator)).clamp(-radius - 2, radius + 2)
        values = self._by_case(wide).T
        self.particles = torch.cat([self.particles, wide.expand(cases, -1, -1)], 1)
        self.values = torch.cat([self.values, values], 1)
        self.levels = self.levels.masked_fill((self.values > goal).any(1), goal)
        own, scouts = (self.values > self.levels[:, None]).double().tensor_split([count], 1)
        weights = [
            share * each / each.sum(1, keepdim=True).clamp(min=1)
            for share, each in ((1 - _SCOUTS, own), (_SCOUTS, scouts))
        ]
        self._take(index := torch.multinomial(torch.cat(weights, 1), count, True, generator=generator))
        rays = self.particles * (index >= count)[..., None]
        for halving in range(1, 1 + _HALVINGS):
            self._accept(self.particles - rays / 2**halving)

    def design_points(self) -> Tensor:
        """Returns, for some particles, the likeliest point of the plane that is tangent to the level there.

        That rids a particle of its chance values in all the coordinates that do not matter. One with no slope
        stays as it is.
        """
        some = self.particles[:, : max(_MOST_CENTRES // len(self.particles), 1)].clone()
        with torch.enable_grad():
            values = self._own(some.requires_grad_())
            slopes = (
                torch.autograd.grad(values.sum(), some, materialize_grads=True)[0]
                if values.requires_grad
                else 0 * some
            )
        some, slopes = some.detach(), slopes.detach().nan_to_num(0.0, 0.0, 0.0)
        sizes = slopes.norm(dim=-1, keepdim=True)
        directions = slopes / sizes.clamp(min=1e-300)
        # The step back to the level is short, so that a sharp bend cannot throw a point far off.
        depths = ((values.detach() - self.levels[:, None])[..., None] / sizes).nan_to_num(0.0).clamp(max=1)
        points = directions * ((some * directions).sum(-1, keepdim=True) - depths).clamp(min=0)
        return points.where(sizes > 0, some).transpose(0, 1).flatten(0, 1)

    def _accept(self, proposed: Tensor) -> Tensor:
        values = self._own(proposed)
        taken = values > self.levels[:, None]
        self.particles, self.values = (
            proposed.where(taken[..., None], self.particles),
            values.where(taken, self.values),
        )
        return taken

    def _take(self, index: Tensor) -> None:
        self.particles, self.values = (
            self.particles.take_along_dim(index[..., None], 1),
            self.values.gather(1, index),
        )

    def _own(self, particles: Tensor) -> Tensor:
        return (
            self._by_case(particles.flatten(0, 1))
            .unflatten(0, particles.shape[:2])
            .diagonal(dim1=0, dim2=2)
            .T
        )

    def _by_case(self, normals: Tensor) -> Tensor:
        return self._severity(normals).nan_to_num(1e100, 1e100, -1e100)


def _fitted(particles: Tensor, generator: torch.Generator) -> Mixture | None:
    """Fits Gaussians to the particles, if there are enough of them for a covariance."""
    if len(particles) < 2 * particles.shape[-1] ** 2:
        return None
    # Copies of one particle have not moved far apart.
    weights = torch.full_like(particles[:, 0], 1 / _MOVES)
    return replace(fit_geometry(particles, weights, None, generator).proposal, degrees=math.inf).widened()
