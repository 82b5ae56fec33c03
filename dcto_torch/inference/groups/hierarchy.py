"""What the sampler asks of a multilevel model.

The coordinates are hyperparameters and latents. The latents lie in nested levels, such as the shared GPs,
laboratories and specimens. Each unit of a level has a vector z of them, which is standard normal beforehand
and reaches the likelihood as a value v = R z. Given all else, the units of the last level are independent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

Latents = Sequence[Tensor]
"""By level, `chains x units x size`."""


@dataclass(frozen=True)
class Level:
    """`places`, `units x size`, are its latents' among the coordinates.

    For each earlier level, `ancestors` holds the unit of it that each of these lies in.
    """

    places: Tensor
    ancestors: tuple[Tensor, ...]


class LatentModel(Protocol):
    """The model of the latents, for `chains` of hyperparameters."""

    @property
    def log_prior(self) -> Tensor:
        """The part of the log density that no latent moves."""

    @property
    def constants(self) -> Tensor:
        """The hyperparameters that move the fit itself, as the latents do, `chains x c`."""

    @property
    def roots(self) -> Sequence[Tensor]:
        """The matrix R of each level, `chains x (units or 1) x size x size`."""

    def log_likelihoods(self, latents: Latents) -> Tensor:
        """Returns the log likelihood of each unit of the last level, `chains x units`."""

    def normal_equations(self, latents: Latents) -> list[Tensor]:
        """Returns the Gauss–Newton approximation bᵀv - vᵀHv / 2 of the log likelihood about those latents.

        By level it is `chains x units x size x columns`. A unit's columns are its b, then its H with the
        `constants`, with each ancestor's value, and with its own.
        """

    def quick_normal_equations(self, latents: Latents) -> list[Tensor]:
        """Returns `normal_equations` without the constants' columns, perhaps less exactly.

        Every step may call it.
        """


@dataclass(frozen=True)
class Hierarchy:
    """`hyperparameters` holds their places among the coordinates. No level is empty.

    `start` gives hyperparameters near the posterior, and whether no other region seems to rival them.
    """

    hyperparameters: Tensor
    levels: tuple[Level, ...]
    given: Callable[[Tensor], LatentModel]
    start: Callable[[torch.Generator], tuple[Tensor, bool]]

    @property
    def dimensions(self) -> int:
        return len(self._order)

    def split(self, coordinates: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Returns the hyperparameters and the latents."""
        shapes = [level.places.shape for level in self.levels]
        sizes = [len(self.hyperparameters), *(shape.numel() for shape in shapes)]
        hyper, *flat = coordinates.index_select(-1, self._order).split(sizes, -1)
        return hyper, [each.unflatten(-1, shape) for each, shape in zip(flat, shapes, strict=True)]

    def join(self, hyper: Tensor, latents: Latents) -> Tensor:
        return torch.cat([hyper, *(each.flatten(-2) for each in latents)], -1).index_select(-1, self._inverse)

    def with_zero_latents(self, hyper: Tensor) -> Tensor:
        return hyper.new_zeros(*hyper.shape[:-1], self.dimensions).index_copy(-1, self.hyperparameters, hyper)

    @cached_property
    def _order(self) -> Tensor:
        return torch.cat([self.hyperparameters, *(level.places.flatten() for level in self.levels)])

    @cached_property
    def _inverse(self) -> Tensor:
        return self._order.argsort()


def pooled(members: Tensor, owners: Tensor, units: int) -> Tensor:
    """Sums `... x members x p x q` over the members that each of the `units` owns."""
    return members.new_zeros(*members.shape[:-3], units, *members.shape[-2:]).index_add(-3, owners, members)


def pooled_products(a: Tensor, b: Tensor, owners: Tensor, units: int) -> Tensor:
    """Sums aᵀ b over the members of each unit.

    For one unit that is one product, with no matrix for each member.
    """
    if units == 1:
        return (a.flatten(-3, -2).mT @ b.flatten(-3, -2)).unsqueeze(-3)
    return pooled(a.mT @ b, owners, units)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiplies many small matrices by vectors. A batched product would spend its time on the calls."""
    return (matrices * vectors.unsqueeze(-2)).sum(-1)
