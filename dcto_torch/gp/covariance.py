"""The covariance seam: a GPyTorch kernel as the engine evaluates it.

Points are `... x p x d`, hyperparameters `... x outputs x their own shape`, and matrices
`... x outputs x p x q`. All the leading axes broadcast.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.points import Points

SamplePath = Callable[[Points], Tensor]
"""One whole function for each draw: maps points to `... x draws x outputs x p`."""


class Covariance(Protocol):
    """k(a, b), for each output and for any number of sets of hyperparameters."""

    @property
    def outputs(self) -> int: ...

    def __call__(self, a: Points, b: Points) -> Tensor:
        """An axis along which nothing varies may have length one."""

    def diagonal(self, points: Points) -> Tensor:
        """k(a, a), `... x outputs x (p or 1)`."""

    def times(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        """k(a, b) @ `weights`, `... x outputs x p`."""

    def at(self, hyperparameters: Mapping[str, Tensor]) -> "Covariance":
        """With other values for some hyperparameters, under the names of GPyTorch's `named_parameters`."""

    def of_output(self, index: int) -> "Covariance": ...

    def roughest(self) -> "Covariance":
        """Kernels, as few as can be found, such that points which pin them all down pin down every output."""

    def remembering(self, sites: Tensor, centres: Points) -> "Covariance":
        """The same, but perhaps quicker at points whose first block is `sites`."""

    def fourier_paths(self, draws: int, features: int, generator: torch.Generator) -> SamplePath | None:
        """Functions drawn from the prior, or None if the kernel's spectrum is not known."""
