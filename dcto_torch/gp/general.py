"""Evaluates any GPyTorch kernel, through GPyTorch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from dcto_torch.gp.algebra import times
from dcto_torch.gp.modules import dense, raw_parameters, substituted, unconstrained
from dcto_torch.gp.points import Fold, Points


@dataclass(frozen=True)
class GeneralCovariance:
    """Implements `Covariance` for any `kernel`.

    Each `raw` parameter has the leading axes `batch`, `... x outputs`. Kernels differ in how they broadcast,
    and `RQKernel` for one misplaces its parameters under extra axes. So every call has one batch axis, which
    the parameters and both sets of points share.
    """

    kernel: Kernel
    raw: Mapping[str, Tensor]
    batch: tuple[int, ...]
    _copies: dict[tuple[int, ...], Kernel] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, kernel: Kernel) -> "GeneralCovariance":
        return cls(kernel, raw_parameters(kernel), tuple(kernel.batch_shape))

    def __reduce__(self) -> tuple[Any, ...]:
        return GeneralCovariance, (self.kernel, self.raw, self.batch)

    @property
    def outputs(self) -> int:
        return self.batch[-1]

    def __call__(self, a: Points, b: Points) -> Tensor:
        rows, columns = a.dense().unsqueeze(-3), b.dense().unsqueeze(-3)
        fold = Fold.of(rows, columns, self.batch)
        return fold.unfolded(dense(self._copy(fold.shared), fold.rows(rows), fold.columns(columns)))

    def diagonal(self, points: Points) -> Tensor:
        rows = points.dense().unsqueeze(-3)
        fold = Fold.of(rows, rows.new_empty(0, 0), self.batch)
        folded = fold.rows(rows)
        variances = dense(self._copy(fold.shared), folded, folded, diagonal=True)
        return fold.unfolded(variances.unsqueeze(-1)).squeeze(-1)

    def times(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        matrix = self(a, b)
        return times(matrix.expand(*matrix.shape[:-1], weights.shape[-1]), weights)

    def at(self, hyperparameters: Mapping[str, Tensor]) -> "GeneralCovariance":
        own = {name: raw.shape[len(self.batch) :] for name, raw in self.raw.items()}
        raw = dict(self.raw) | {
            name: unconstrained(self.kernel, name, value) for name, value in hyperparameters.items()
        }
        batch = np.broadcast_shapes(self.batch, *(v.shape[: v.dim() - len(own[n])] for n, v in raw.items()))
        return GeneralCovariance(self.kernel, {n: v.expand(*batch, *own[n]) for n, v in raw.items()}, batch)

    def of_output(self, index: int) -> "GeneralCovariance":
        raw = {name: value.narrow(len(self.batch) - 1, index, 1) for name, value in self.raw.items()}
        return GeneralCovariance(self.kernel, raw, (*self.batch[:-1], 1))

    def roughest(self) -> "GeneralCovariance":
        return self

    def remembering(self, sites: Tensor, centres: Points) -> "GeneralCovariance":
        return self

    def fourier_paths(self, draws: int, features: int, generator: torch.Generator) -> None:
        return None

    def _copy(self, shared: tuple[int, ...]) -> Kernel:
        """Returns the kernel with one set of hyperparameters for each place in the `shared` axes."""
        if shared not in self._copies:
            raw = {}
            for name, value in self.raw.items():
                own = value.shape[len(self.batch) :]
                raw[name] = value.reshape((*self.batch[-len(shared) :], *own)).expand((*shared, *own))
            flat = {name: value.flatten(0, len(shared) - 1) for name, value in raw.items()}
            self._copies[shared] = substituted(self.kernel, flat, (math.prod(shared),))
        return self._copies[shared]
