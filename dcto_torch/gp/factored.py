"""The accelerator: product kernels, evaluated one block of inputs at a time.

k(a, b) = s² Π_j c(a_j - b_j; β_j). A block that is the same for every chain, or for every point, is
computed once and broadcast. `benchmarks/twins.py` measures what that saves over GPyTorch's own evaluation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from dcto_torch.gp.algebra import outer, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.families import Family, Matern, PowerExponential
from dcto_torch.gp.kernels import PowerExponentialKernel, ProductMaternKernel
from dcto_torch.gp.modules import hyperparameters_of
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal, uniform


@dataclass(frozen=True)
class _Remembered:
    """The factors of one block of sites, with the anchors and with itself."""

    sites: Tensor
    anchors: Points
    to_anchors: Tensor
    to_itself: Tensor


@dataclass(frozen=True)
class FactoredCovariance:
    """A `Covariance`. `variance` is s², `... x outputs`; `roughness` is β, `... x outputs x d`.

    `scales` holds by name the kernel's output scales, whose product is s², and `lengthscale` names ℓ.
    """

    family: Family
    variance: Tensor
    roughness: Tensor
    scales: Mapping[str, Tensor] = field(default_factory=dict)
    lengthscale: str = ""
    remembered: _Remembered | None = None

    @property
    def outputs(self) -> int:
        return self.variance.shape[-1]

    def __call__(self, a: Points, b: Points) -> Tensor:
        known = self._recall(a, b)
        result = self.variance[..., None, None] if known is None else known
        for columns, block in list(a.spans())[known is not None :]:
            # A block that all the points share is at distance zero from itself.
            if a is not b or block.shape[-2] > 1:
                result = result * self._factor(columns, block, b.columns(columns))
        return result

    def diagonal(self, points: Points) -> Tensor:
        return self.variance.unsqueeze(-1)

    def times(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        return self.times_each(a, b, weights.unsqueeze(-2)).squeeze(-1)

    def times_each(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        """k(a, b) times each row of `weights`, `... x outputs x p x rows`.

        It never forms k for blocks that vary only by draw.
        """
        known = self._recall(a, b)
        shared, varying = weights if known is not None else self.variance[..., None, None] * weights, known
        for columns, block in list(a.spans())[known is not None :]:
            factor = self._factor(columns, block, b.columns(columns))
            if _varies_only_by_draw(factor):
                shared = shared * factor
            else:
                varying = factor if varying is None else varying * factor
        if varying is None:
            return shared.sum(-1).unsqueeze(-2)
        varying = varying.expand(*varying.shape[:-1], shared.shape[-1])
        return (
            times(varying, shared.squeeze(-2)).unsqueeze(-1)
            if shared.shape[-2] == 1
            else outer(varying, shared)
        )

    def at(self, hyperparameters: Mapping[str, Tensor]) -> "FactoredCovariance":
        scales = {name: hyperparameters.get(name, value) for name, value in self.scales.items()}
        variance, roughness = reduce(torch.mul, scales.values()) if scales else self.variance, self.roughness
        if self.lengthscale in hyperparameters:
            roughness = self.family.roughness(hyperparameters[self.lengthscale].squeeze(-2))
            if roughness.shape[-1] != self.roughness.shape[-1]:
                roughness = roughness.expand(*roughness.shape[:-1], self.roughness.shape[-1])
        return FactoredCovariance(self.family, variance, roughness, scales, self.lengthscale)

    def of_output(self, index: int) -> "FactoredCovariance":
        one = slice(index, index + 1)
        return FactoredCovariance(self.family, self.variance[..., one], self.roughness[..., one, :])

    def roughest(self) -> "FactoredCovariance":
        return FactoredCovariance(
            self.family, self.variance.new_ones(1), self.roughness.amax(0, keepdim=True)
        )

    def remembering(self, sites: Tensor, anchors: Points) -> "FactoredCovariance":
        block = Points.of(sites)
        return replace(self, remembered=_Remembered(sites, anchors, self(block, anchors), self(block, block)))

    def fourier_paths(self, draws: int, features: int, generator: torch.Generator) -> SamplePath:
        each = self.fourier_copies(draws, features, 1, generator)
        return partial(_only_copy, each)

    def fourier_copies(
        self, draws: int, features: int, copies: int, generator: torch.Generator
    ) -> SamplePath:
        """Σ_j a_j cos(ω_jᵀ x + φ_j), with a last axis of uncorrelated `copies`.

        Copies, and draws with the same hyperparameters, share ω, which saves most of the work.
        """
        *batch, outputs, dimensions = self.roughness.shape
        uniforms = uniform((2, *batch, outputs, features, dimensions), generator)
        amplitudes = normal((2, draws, outputs, copies, features), generator)
        amplitudes = amplitudes * torch.sqrt(self.variance / features)[..., None, None]
        sizes, phases = torch.hypot(*amplitudes), torch.atan2(*amplitudes)
        return partial(_fourier_sum, self.family.frequencies(uniforms, self.roughness), sizes, phases)

    def _factor(self, columns: slice, a: Tensor, b: Tensor) -> Tensor:
        """The correlation that the given columns contribute."""
        distances = self.family.distances(a.unsqueeze(-2) - b.unsqueeze(-3))
        return self.family.correlation(distances, self.roughness[..., columns])

    def _recall(self, a: Points, b: Points) -> Tensor | None:
        """s² times the factor of the first block of `a`, if that was computed beforehand."""
        known = self.remembered
        if known is None or a.blocks[0] is not known.sites:
            return None
        return known.to_anchors if b is known.anchors else known.to_itself if a is b else None


def factored(kernel: Kernel, dimensions: int) -> FactoredCovariance | None:
    """The accelerated form of a kernel with a batch of outputs, or None if it is not one that we know.

    A subclass may compute anything, so only the classes themselves count.
    """
    values, prefix, scales = hyperparameters_of(kernel), "", {}
    while type(kernel) is ScaleKernel and kernel.active_dims is None:
        scales[f"{prefix}raw_outputscale"] = values[f"{prefix}raw_outputscale"]
        kernel, prefix = kernel.base_kernel, f"{prefix}base_kernel."
    if kernel.active_dims is not None or (family := _family(kernel, dimensions)) is None:
        return None
    ones = values[f"{prefix}raw_lengthscale"].new_ones(*kernel.batch_shape, dimensions)
    unit = FactoredCovariance(
        family, ones.new_ones(kernel.batch_shape), ones, scales, f"{prefix}raw_lengthscale"
    )
    return unit.at(values)


def _family(kernel: Kernel, dimensions: int) -> Family | None:
    if type(kernel) is RBFKernel:
        return PowerExponential()
    if type(kernel) is PowerExponentialKernel:
        return PowerExponential(kernel.power)
    # GPyTorch's Matérn kernel is one of the Euclidean distance, so it is a product only on a line.
    is_product = type(kernel) is ProductMaternKernel or (type(kernel) is MaternKernel and dimensions == 1)
    return Matern(int(2 * kernel.nu)) if is_product and kernel.nu > 1 else None


def _varies_only_by_draw(factor: Tensor) -> bool:
    """Whether a `... x draws x outputs x p x q` factor is the same at all p points, but not for all draws."""
    return factor.shape[-2] == 1 and factor.dim() > 3 and factor.shape[-4] > 1


def _fourier_sum(frequencies: Tensor, sizes: Tensor, phases: Tensor, points: Points) -> Tensor:
    # cos(u + v) splits, so the angle that varies by draw never meets the one that varies by point.
    shared, varying = phases, torch.zeros_like(phases[:1, :, :1, :1])
    for columns, block in points.spans():
        angle = outer(block.unsqueeze(-3), frequencies[..., columns])
        shared, varying = (
            (shared + angle, varying) if _varies_only_by_draw(angle) else (shared, varying + angle)
        )
    varying = varying.expand(*varying.shape[:-1], phases.shape[-1])
    return outer(varying.cos(), sizes * shared.cos()) - outer(varying.sin(), sizes * shared.sin())


def _only_copy(copies: SamplePath, points: Points) -> Tensor:
    return copies(points).squeeze(-1)
