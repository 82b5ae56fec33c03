"""Defines a kernel whose size changes from point to point: k(a, b) Σ_i φ_i(a) φ_i(b).

It is the covariance of Σ_i φ_i(x) f_i(x), for known amplitudes φ_i and independent draws f_i of k. For the
last few, which are *steady*, f_i is one standard normal at every point.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from dcto_torch.gp.algebra import outer
from dcto_torch.gp.covariance import Covariance, SamplePath
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.modules import dense
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal

Amplitudes = Callable[[Points], Tensor]
"""Maps points to φ, `... x outputs x p x terms`."""


@dataclass(frozen=True)
class ModulatedCovariance:
    """Implements `Covariance` as a `base` one times the products of the `amplitudes`."""

    base: Covariance
    amplitudes: Amplitudes
    steady: int = 0

    @property
    def outputs(self) -> int:
        return self.base.outputs

    def __call__(self, a: Points, b: Points) -> Tensor:
        (here, steady_here), (there, steady_there) = self._split(a), self._split(b)
        if isinstance(self.base, FactoredCovariance):
            # The variance joins the amplitudes, which are far fewer numbers than the result.
            base, here = self.base.correlation(a, b), here * self.base.variance[..., None, None]
        else:
            base = self.base(a, b)
        sizes = outer(here, there)
        return torch.addcmul(outer(steady_here, steady_there), base, sizes) if self.steady else base * sizes

    def diagonal(self, points: Points) -> Tensor:
        varying, steady = (each.square().sum(-1) for each in self._split(points))
        return self.base.diagonal(points) * varying + steady

    def times(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        if not isinstance(self.base, FactoredCovariance):
            return (self(a, b) * weights.unsqueeze(-2)).sum(-1)
        here, steady_here = self._split(a)
        there, steady_there = (each * weights.unsqueeze(-1) for each in self._split(b))
        varying = (here * self.base.times_each(a, b, there.mT)).sum(-1)
        return varying + (steady_here * steady_there.sum(-2, keepdim=True)).sum(-1)

    def at(self, hyperparameters: Mapping[str, Tensor]) -> "ModulatedCovariance":
        return replace(self, base=self.base.at(hyperparameters))

    def of_output(self, index: int) -> "ModulatedCovariance":
        return ModulatedCovariance(
            self.base.of_output(index), lambda x: self.amplitudes(x).narrow(-3, index, 1), self.steady
        )

    def roughest(self) -> "ModulatedCovariance":
        return self

    def remembering(self, sites: Tensor, centres: Points) -> "ModulatedCovariance":
        return self

    def fourier_paths(self, draws: int, features: int, generator: torch.Generator) -> SamplePath | None:
        if not isinstance(self.base, FactoredCovariance):
            return None
        middle = Points.of(self.base.roughness.new_full((1, self.base.roughness.shape[-1]), 0.5))
        each = self.base.fourier_copies(draws, features, self._split(middle)[0].shape[-1], generator)
        normals = normal((draws, self.outputs, 1, self.steady), generator)

        def path(points: Points) -> Tensor:
            varying, steady = self._split(points)
            return (varying * each(points)).sum(-1) + (steady * normals).sum(-1)

        return path

    def _split(self, points: Points) -> tuple[Tensor, ...]:
        return _split(self.amplitudes(points), self.steady)


class ModulatedKernel(ScaleKernel):
    """Gives GPyTorch the same kernel, with a batch of draws by outputs.

    φ₀² is the output scale of `scaled`.
    """

    def __init__(self, scaled: ScaleKernel, amplitudes: Amplitudes, steady: int = 0) -> None:
        constraint = scaled.raw_outputscale_constraint
        super().__init__(
            scaled.base_kernel, outputscale_constraint=constraint, batch_shape=scaled.batch_shape
        )
        self.raw_outputscale, self.amplitudes, self.steady = scaled.raw_outputscale, amplitudes, steady

    def forward(
        self, x1: Tensor, x2: Tensor, last_dim_is_batch: bool = False, diag: bool = False, **_: Any
    ) -> Tensor:
        pairs = zip(*(_split(self._further(x), self.steady) for x in (x1, x2)), strict=True)
        size, steady = ((a * b).sum(-1) if diag else outer(a, b) for a, b in pairs)
        scale = self.outputscale.unsqueeze(-1) if diag else self.outputscale[..., None, None]
        return dense(self.base_kernel, x1, x2, diag) * (scale + size) + steady

    def _further(self, x: Tensor) -> Tensor:
        """Returns φ without its first term. Each output has its own points in `x`."""
        x = x.expand(*np.broadcast_shapes(x.shape[:-2], self.batch_shape), -1, -1)
        every = self.amplitudes(Points.of(x.movedim(-3, 0)))[..., 1:]
        return every.expand(x.shape[-3], *x.shape[:-1], -1).diagonal(dim1=0, dim2=-3).movedim(-1, -3)


def _split(amplitudes: Tensor, steady: int) -> tuple[Tensor, ...]:
    return amplitudes.split([amplitudes.shape[-1] - steady, steady], -1)
