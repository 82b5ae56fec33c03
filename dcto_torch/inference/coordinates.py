"""Changes of coordinates, which let a sampler work where the posterior has a simpler shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Proposal


class Bijection(Protocol):
    """Maps a sampler's working coordinates to a density's own. Points are `count x parameters`."""

    def forward(self, working: Tensor) -> Tensor: ...

    def inverse(self, positions: Tensor) -> Tensor: ...

    def log_jacobian(self, working: Tensor) -> Tensor:
        """Returns the log of the factor by which `forward` stretches volume at each point."""


def pushed_forward(working: Tensor, bijection: Bijection) -> Tensor:
    """Maps `... x parameters` working coordinates to the density's own."""
    return bijection.forward(working.flatten(0, -2)).reshape(working.shape)


def pulled_back(density: Density, bijection: Bijection) -> Density:
    """Returns the `density` in working coordinates. It has the same integral."""
    return density.with_function(
        lambda working: density.function(bijection.forward(working)) + bijection.log_jacobian(working)
    )


@dataclass(frozen=True)
class TransformedProposal:
    """A `Proposal` in the density's own coordinates, from a `base` in working ones."""

    base: Proposal
    bijection: Bijection

    def sample(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        return pushed_forward(self.base.sample(shape, generator), self.bijection)

    def log_prob(self, positions: Tensor) -> Tensor:
        working = self.bijection.inverse(positions.flatten(0, -2))
        values = self.base.log_prob(working) - self.bijection.log_jacobian(working)
        return values.reshape(positions.shape[:-1])
