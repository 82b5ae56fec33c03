"""Co-kriging: each level of a simulator is ρ times the one below, plus a GP (Kennedy and O'Hagan 2000).

Unrolled, every level is a weighted sum of the same independent GPs, the *steps*. All the runs are conditioned
on at once, so those of two levels need not be at the same settings.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from dcto_torch.gp.algebra import inverse_root, outer, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.regression import SAYS_NOTHING, prior_covariance
from dcto_torch.gp.source import Located


@dataclass(frozen=True)
class LevelPrior:
    """Level l is `centres`[l] + Σ_j `loadings`[l, j] `steps`[j], and its runs have the `nuggets`[l].

    The last axis of each is that of the outputs. Step j first counts at the level `firsts`[j].
    """

    steps: tuple[Process, ...]
    firsts: tuple[int, ...]
    loadings: Tensor
    centres: Tensor
    nuggets: Tensor


@dataclass(frozen=True)
class _Steps(Located):
    """Holds each step at the points, and the level that they are of."""

    steps: tuple[Located, ...] = ()
    level: int = -1


@dataclass(frozen=True)
class _Runs:
    """The factored runs. Each step reaches the last of them: it is `located` there, with those `loadings`."""

    located: tuple[Located, ...]
    loadings: tuple[Tensor, ...]
    root: Tensor
    weights: Tensor
    noise: Tensor
    is_known: Tensor


@dataclass(frozen=True)
class CoKriging:
    """A `Source` of the best level, given the `runs` of them all. Another `level` can only be located."""

    prior: LevelPrior
    runs: _Runs
    level: int = -1

    @classmethod
    def of(cls, prior: LevelPrior, inputs: Tensor, outputs: Tensor, levels: Tensor) -> "CoKriging":
        """Conditions on `outputs x n` values, whose `levels` rise. A NaN says nothing."""
        located, loadings, residuals = [], [], outputs - prior.centres[levels].T
        noise = prior.nuggets[levels].T.masked_fill(outputs.isnan(), SAYS_NOTHING)
        covariance = torch.diag_embed(noise)
        for j, (step, first) in enumerate(zip(prior.steps, prior.firsts, strict=True)):
            reached = slice(int((levels < first).sum()), None)
            located.append(step.locate(Points.of(own := inputs[reached])))
            loadings.append(weights := prior.loadings[levels[reached], j].T)
            residuals[:, reached] -= weights * located[-1].mean
            products = weights.unsqueeze(-1) * weights.unsqueeze(-2)
            covariance[:, reached, reached] += products * prior_covariance(step, own, own)
        root = inverse_root(covariance)
        weights = times(root.mT, times(root, residuals.nan_to_num(0.0)))
        return cls(prior, _Runs(tuple(located), tuple(loadings), root, weights, noise, outputs.isfinite()))

    @property
    def nugget(self) -> Tensor:
        return self.prior.nuggets[self.level]

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Returns each run's error and variance, given all the others."""
        precisions = self.runs.root.square().sum(-2).masked_fill(~self.runs.is_known, math.nan)
        return self.runs.weights / precisions, 1 / precisions

    def mean(self, points: Points) -> Tensor:
        return self._mean(points)

    def locate(self, points: Points) -> Located:
        level = self.level
        prior, runs, count = self.prior, self.runs, self.runs.weights.shape[-1]
        steps, crosses = tuple(step.locate(points) for step in prior.steps), []
        for step, here, there, own, theirs in zip(
            prior.steps, steps, runs.located, prior.loadings[level], runs.loadings, strict=True
        ):
            cross = step.covariance(here, there) * (own.unsqueeze(-1) * theirs).unsqueeze(-2)
            crosses.append(pad(cross, (count - cross.shape[-1], 0)))
        cross = reduce(torch.add, crosses)
        mean = self.summed([each.mean for each in steps], level) + times(cross, runs.weights)
        return _Steps(points, mean, None, outer(cross, runs.root), None, steps, level)

    def covariance(self, a: Located, b: Located) -> Tensor:
        assert isinstance(a, _Steps) and isinstance(b, _Steps)
        assert a.explained is not None and b.explained is not None
        products = (self.prior.loadings[a.level] * self.prior.loadings[b.level])[..., None, None]
        each = zip(self.prior.steps, a.steps, b.steps, products, strict=True)
        prior = reduce(torch.add, (size * step.covariance(here, there) for step, here, there, size in each))
        return prior - outer(a.explained, b.explained)

    def variance(self, a: Located) -> Tensor:
        assert isinstance(a, _Steps) and a.explained is not None
        each = zip(
            self.prior.steps, a.steps, self.prior.loadings[a.level].square().unsqueeze(-1), strict=True
        )
        prior = reduce(torch.add, (size * step.variance(here) for step, here, size in each))
        return prior - a.explained.square().sum(-1)

    def draw(self, draws: int, generator: torch.Generator, support: Points) -> SamplePath:
        """Draws each step from its prior, and corrects them by Matheron's rule."""
        runs, count = self.runs, self.runs.weights.shape[-1]
        paths = tuple(step.draw(draws, generator, support) for step in self.prior.steps)
        seen = runs.noise.sqrt() * normal((draws, *runs.noise.shape), generator)
        for path, at, loadings in zip(paths, runs.located, runs.loadings, strict=True):
            seen = seen + pad(loadings * (path(at.points) - at.mean), (count - loadings.shape[-1], 0))
        return self._pulled(paths, runs.weights - times(runs.root.mT, times(runs.root, seen)))

    def shift(self, path: SamplePath, at: Located, weights: Tensor) -> SamplePath:
        assert isinstance(at, _Steps) and at.explained is not None
        # The only other path that a source is asked to shift is its own mean.
        paths = (path if isinstance(path, _Path) else self._mean).steps
        each = zip(self.prior.steps, paths, at.steps, self.prior.loadings[-1].unsqueeze(-1), strict=True)
        moved = tuple(step.shift(own, here, size * weights) for step, own, here, size in each)
        return self._pulled(moved, -times(self.runs.root.mT, times(at.explained.mT, weights)))

    def remembering(self, sites: Tensor) -> "CoKriging":
        if not sites.shape[-1]:
            return self
        pairs = zip(self.prior.steps, self.runs.located, strict=True)
        steps = tuple(replace(step, kernel=step.kernel.remembering(sites, at.points)) for step, at in pairs)
        return replace(self, prior=replace(self.prior, steps=steps))

    def summed(self, steps: list[Tensor], level: int = -1) -> Tensor:
        """Returns a level's values, from those of each step."""
        terms = (
            size * each for size, each in zip(self.prior.loadings[level].unsqueeze(-1), steps, strict=True)
        )
        return reduce(torch.add, terms, self.prior.centres[level].unsqueeze(-1))

    @cached_property
    def _mean(self) -> "_Path":
        return self._pulled(tuple(step.mean for step in self.prior.steps), self.runs.weights)

    def _pulled(self, paths: tuple[SamplePath, ...], weights: Tensor) -> "_Path":
        """Adds to each step's path its covariance with the runs, times their `weights`."""
        each = zip(self.prior.steps, paths, self.runs.located, self.runs.loadings, strict=True)
        moved = (step.shift(path, at, own * weights[..., -own.shape[-1] :]) for step, path, at, own in each)
        return _Path(CoKriging(self.prior, self.runs), tuple(moved))


@dataclass(frozen=True)
class _Path:
    source: CoKriging
    steps: tuple[SamplePath, ...]

    def __call__(self, points: Points) -> Tensor:
        return self.source.summed([path(points) for path in self.steps])
