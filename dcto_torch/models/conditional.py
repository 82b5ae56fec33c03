"""The one conditional Gaussian that calibration, design, prediction and the BoTorch model share.

For given parameters, the measurements and reality at any other sites are jointly Gaussian. The parameters
may have any leading axes, and sites broadcast against them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, outer, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.source import Located
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.models.blocks.measurements import Marginal
from dcto_torch.models.compiled import CompiledModel

# On the standardised scale. Rounding can take a difference of covariances below zero.
LEAST_VARIANCE = 1e-12
# In the unit cube. Nearer than this, which allows for float32, two sites are one, and share their nugget.
_SAME_SITE = 2e-7


class Conditioned(NamedTuple):
    """At some sites: the chosen `parts` by their places, their mean, and W cov(measured, sites)."""

    parts: list[tuple[int, Located]]
    mean: Tensor
    explained: Tensor | None


class Conditional:
    """Reality given the parameters `values`, the runs and the measurements, on the models' scale."""

    def __init__(self, compiled: CompiledModel, values: Values) -> None:
        self.compiled, self.values = compiled, values
        self.parts = compiled.reality.parts(values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Conditional, (self.compiled, self.values)

    @cached_property
    def given(self) -> Marginal:
        """The measurements, if there are any."""
        (block,) = self.compiled.measured
        return block.given(self.values, self.parts)

    def answer(self, sites: Points, slopes: Tensor) -> Tensor:
        """Returns how far the measurements pull reality back at the `sites`, for the mean's `slopes`."""
        explained = self.locate(sites).explained
        assert explained is not None
        return outer(outer(slopes, self.given.root), explained)

    def marginal(self, sites: Points, of: str = "reality") -> tuple[Tensor, Tensor]:
        """Returns the mean and variance of "reality", "simulator" or "discrepancy".

        Each is `... x outputs x p`.
        """
        at = self.locate(sites, of)
        return at.mean, self.variance(at)

    def scatter(self, sites: Points) -> Tensor | float:
        """Returns the variance of one run of a random simulator about its mean, `... x outputs x p`."""
        scatter = self.compiled.simulator_model.scatter
        return 0.0 if scatter is None else scatter.variance(self.parts[0].embed(sites))

    def noise(self, sites: Points, reality: Tensor | None = None) -> Tensor:
        """Returns the variance of a new measurement about `reality`: the gauge's error, and any scatter."""
        return self.compiled.noise.variance(self.values, reality) + self.scatter(sites)

    def variance(self, sites: Conditioned) -> Tensor:
        located, mean, explained = sites
        variance = _total(
            [
                self.parts[i].source.variance(at) + self.parts[i].source.nugget.unsqueeze(-1)
                for i, at in located
            ],
            mean,
        )
        if explained is not None:
            variance = variance - explained.square().sum(-1)
        return variance.clamp(min=LEAST_VARIANCE).expand_as(mean)

    def covariance(self, a: Conditioned, b: Conditioned) -> Tensor:
        """Returns the covariance without the nugget.

        Where nothing is uncertain, it has one row and column for all.
        """
        theirs = dict(b.parts)
        total = _total(
            [self.parts[i].source.covariance(at, theirs[i]) for i, at in a.parts if i in theirs], a.mean
        )
        return (
            total if a.explained is None or b.explained is None else total - outer(a.explained, b.explained)
        )

    def joint(self, sites: Points) -> tuple[Tensor, Tensor]:
        """Returns reality's mean, `... x outputs x p`, and covariance, `... x outputs x p x p`."""
        at = self.locate(sites)
        mean, covariance = at.mean, self.covariance(at, at)
        covariance = covariance.expand(*mean.shape, mean.shape[-1])
        if not self._shares_nugget:
            return mean, add_diagonal(covariance, self.nugget + LEAST_VARIANCE)
        same = (_apart(sites, sites) == 0).to(mean)
        if (measured := self._measured_as(sites)) is not None:
            same = torch.maximum(same, outer(measured, measured))
        covariance = torch.addcmul(covariance, self.nugget[..., None, None], same.unsqueeze(-3))
        return mean, add_diagonal(covariance, mean.new_tensor(LEAST_VARIANCE))

    def draw(
        self, generator: torch.Generator, draws: int | None = None, smooth: bool = False, apart: int = 0
    ) -> SamplePath:
        """Draws one whole function of the sites for each draw of the parameters, by Matheron's rule.

        A single set of parameters can give many `draws`. The nugget is an uncertainty at each point, so a
        function carries one draw of it as an offset. At a measured site it takes that site's own, unless it
        must be `smooth`. The first `apart` sites of each call get draws of their own.
        """
        return self.draw_parts(generator, draws, smooth, apart)[0]

    def draw_parts(
        self, generator: torch.Generator, draws: int | None = None, smooth: bool = False, apart: int = 0
    ) -> tuple[SamplePath, list[SamplePath]]:
        """Does as `draw`, and also returns each part of those functions, over its own inputs."""
        count, sd = draws or count_of(self.values), self.nugget.sqrt().unsqueeze(-1)
        paths = [
            part.source.draw(count, generator, part.embed(self.compiled.reality.support))
            for part in self.parts
        ]
        offsets = sd * normal((count, sd.shape[-2], 1), generator)
        if self.compiled.observations is None:
            return self._set_apart(
                _offset(self._summed(paths, count), offsets), offsets, apart, generator
            ), paths
        deviations = [path(at.points) - at.mean for path, at in zip(paths, self.given.located, strict=True)]
        residual = self.given.likelihood.reduced.residual - _total(
            deviations, self.given.likelihood.reduced.residual
        )
        errors, nuggets = normal((2, count, *residual.shape[-2:]), generator)
        error_factor = torch.linalg.cholesky_ex(self.given.noise).L
        weights = self.given.solve(residual - times(error_factor, errors) - sd * nuggets)
        paths = self._conditioned(paths, weights)
        path = _offset(self._summed(paths, count), offsets)
        path = path if smooth else self._narrowed(path, sd * (nuggets + sd * weights) - offsets)
        return self._set_apart(path, offsets, apart, generator), paths

    def expectation(self, smooth: bool = False) -> SamplePath:
        """Returns reality's mean as a function.

        It costs runs for each point, where `marginal` costs runs².
        """
        weights = (
            None
            if self.compiled.observations is None
            else self.given.solve(self.given.likelihood.reduced.residual)
        )
        path = self._summed(
            self._conditioned([part.source.mean for part in self.parts], weights), count_of(self.values)
        )
        return (
            path if smooth or weights is None else self._narrowed(path, self.nugget.unsqueeze(-1) * weights)
        )

    def _conditioned(self, paths: list[SamplePath], weights: Tensor | None) -> list[SamplePath]:
        """Returns the parts' paths, each moved by the `weights` of the measurements."""
        if weights is None:
            return paths
        shifts = zip(self.parts, paths, self.given.located, strict=True)
        return [part.source.shift(path, at, weights) for part, path, at in shifts]

    def _summed(self, paths: list[SamplePath], count: int) -> SamplePath:
        return _sum_of(paths, [part.embed for part in self.parts], count)

    def _narrowed(self, path: SamplePath, changes: Tensor) -> SamplePath:
        """Returns the `path`, but for its `changes` at the measured sites themselves."""

        def narrowed(sites: Points) -> Tensor:
            measured = self._measured_as(sites)
            return path(sites) if measured is None else path(sites) + times(measured.unsqueeze(-3), changes)

        return narrowed

    def _set_apart(
        self, path: SamplePath, offsets: Tensor, first: int, generator: torch.Generator
    ) -> SamplePath:
        if not first:
            return path
        own = self.nugget.sqrt().unsqueeze(-1) * normal((*offsets.shape[:-1], first), generator) - offsets

        def apart(sites: Points) -> Tensor:
            changes, measured = (
                torch.nn.functional.pad(own, (0, sites.count - first)),
                self._measured_as(sites),
            )
            return path(sites) + changes * (1 if measured is None else 1 - measured.sum(-1).unsqueeze(-2))

        return apart

    def _measured_as(self, sites: Points) -> Tensor | None:
        """Marks, `... x p x inducing`, where a site is that measured one.

        None if no site shares a nugget so.
        """
        observations = self.compiled.observations
        if observations is None or not observations.exact or not self._shares_nugget:
            return None
        apart = _apart(sites, Points.of(observations.inducing))
        least, nearest = apart.min(-1, keepdim=True)
        if not (least < _SAME_SITE).any():
            return None
        return torch.zeros_like(apart).scatter(-1, nearest, (least < _SAME_SITE).to(apart))

    def locate(self, sites: Points, of: str = "reality", smooth: bool = False) -> Conditioned:
        """Conditions at some sites. One that was measured shares its nugget, unless they are `smooth`."""
        chosen = [(i, part) for i, part in enumerate(self.parts) if of in ("reality", part.of)]
        located = [(i, part.source.locate(part.embed(sites))) for i, part in chosen]
        measured = None if smooth or of == "discrepancy" else self._measured_as(sites)
        return self.conditioned(located, sites, measured)

    def conditioned(
        self, located: list[tuple[int, Located]], sites: Points, measured: Tensor | None = None
    ) -> Conditioned:
        """Conditions the sum of some parts on the measurements. `measured` marks sites that they share."""
        scale = self.values["noise_scale"]
        batch = np.broadcast_shapes(scale.shape[:-1], *(block.shape[:-2] for block in sites.blocks))
        mean = _total([at.mean for _, at in located], scale).expand(*batch, scale.shape[-1], sites.count)
        if self.compiled.observations is None or not located:
            return Conditioned(located, mean, None)
        cross = _total(
            [self.parts[i].source.covariance(at, self.given.located[i]) for i, at in located], mean
        )
        if measured is not None:
            cross = torch.addcmul(cross, self.nugget[..., None, None], measured.unsqueeze(-3))
        explained = outer(cross.expand(*cross.shape[:-1], self.given.root.shape[-1]), self.given.root)
        return Conditioned(located, mean + times(explained, self.given.whitened_residual), explained)

    @cached_property
    def nugget(self) -> Tensor:
        """The emulator's nugget, by output."""
        return self.parts[0].source.nugget

    @cached_property
    def _shares_nugget(self) -> bool:
        return not self.compiled.spec.emulator.nugget_is_noise and bool(self.nugget.any())


def _total(terms: list[Tensor], like: Tensor) -> Tensor:
    return sum(terms[1:], terms[0]) if terms else like.new_zeros(())


def _apart(a: Points, b: Points) -> Tensor:
    """Returns the largest difference in any input, `... x p x q`."""
    largest = a.blocks[0].new_zeros(a.count, b.count)
    for columns, block in a.spans():
        for mine, theirs in zip(
            block.detach().unbind(-1), b.columns(columns).detach().unbind(-1), strict=True
        ):
            largest = torch.maximum(largest, (mine.unsqueeze(-1) - theirs.unsqueeze(-2)).abs())
    return largest


def _offset(path: SamplePath, offsets: Tensor) -> SamplePath:
    return lambda sites: path(sites) + offsets


def _sum_of(paths: list[SamplePath], embeds: list[Callable[[Points], Points]], count: int) -> SamplePath:
    def total(sites: Points) -> Tensor:
        values = _total(
            [path(embed(sites)) for path, embed in zip(paths, embeds, strict=True)], sites.blocks[0]
        )
        batch = np.broadcast_shapes((count,), *(block.shape[:-2] for block in sites.blocks))
        return values.expand(*batch, values.shape[-2], sites.count)

    return total
