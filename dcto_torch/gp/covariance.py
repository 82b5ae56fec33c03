"""Defines the covariance seam: a GPyTorch kernel as the engine evaluates it.

Points are `... x p x d`, hyperparameters `... x outputs x their own shape`, and matrices `... x outputs x p x
q`. All the leading axes broadcast.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.points import Points

SamplePath = Callable[[Points], Tensor]
"""One whole function for each draw: maps points to `... x draws x outputs x p`."""


class Covariance(Protocol):
    """Evaluates k(a, b), for each output and for any number of sets of hyperparameters."""

    @property
    def outputs(self) -> int: ...

    def __call__(self, a: Points, b: Points) -> Tensor:
        """Returns k(a, b). An axis along which nothing varies may have length one."""

    def diagonal(self, points: Points) -> Tensor:
        """Returns k(a, a), `... x outputs x (p or 1)`."""

    def times(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        """Returns k(a, b) @ `weights`, `... x outputs x p`."""

    def at(self, hyperparameters: Mapping[str, Tensor]) -> "Covariance":
        """Returns a copy with other hyperparameters, under the names of GPyTorch's `named_parameters`."""

    def of_output(self, index: int) -> "Covariance": ...

    def roughest(self) -> "Covariance":
        """Returns as few kernels as can be found, such that points which pin them down pin down all."""

    def remembering(self, sites: Tensor, centres: Points) -> "Covariance":
        """Returns the same, but perhaps quicker at points whose first block is `sites`."""

    def fourier_paths(self, draws: int, features: int, generator: torch.Generator) -> SamplePath | None:
        """Draws prior paths by random Fourier features, or returns None if the spectrum is not known."""
