"""Accelerates product kernels, by evaluating them one block of inputs at a time.

k(a, b) = s² Π_j c(a_j - b_j; β_j). A block that is the same for every chain, or for every point, is computed
once and broadcast. `benchmarks/twins.py` measures what that saves over GPyTorch's own evaluation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from dcto_torch.gp.algebra import outer, times
from dcto_torch.gp.covariance import SamplePath
from dcto_torch.gp.families import Family, Matern, PowerExponential, gaussian_by_products
from dcto_torch.gp.kernels import PowerExponentialKernel, ProductMaternKernel
from dcto_torch.gp.modules import hyperparameters_of
from dcto_torch.gp.points import Points
from dcto_torch.gp.randomness import normal, uniform
from dcto_torch.gp.sizing import chunk_size, sites_at_once

# The most numbers, 240 MB of them, that are kept to save evaluating one block of sites again.
_MOST_REMEMBERED = 30_000_000
# From so many inputs, the differences are that many times the size of the result, and are formed in pieces.
_MANY_INPUTS = 16


@dataclass(frozen=True)
class _Remembered:
    """Caches the factors of one block of sites, with the centres and with itself, when first needed."""

    kernel: "FactoredCovariance"
    sites: Tensor
    centres: Points

    @cached_property
    def to_centres(self) -> Tensor:
        return self._in_pieces(self.centres)

    @cached_property
    def to_itself(self) -> Tensor:
        return self._in_pieces(Points.of(self.sites))

    def _in_pieces(self, others: Points) -> Tensor:
        pieces = self.sites.split(chunk_size(others.count * self.sites.shape[-1], self.sites.device))
        return torch.cat([self.kernel(Points.of(piece), others) for piece in pieces], -2)


@dataclass(frozen=True)
class FactoredCovariance:
    """Implements `Covariance` for a product kernel.

    `variance` is s², `... x outputs`; `roughness` is β, `... x outputs x d`. `scales` holds by name the
    kernel's output scales, whose product is s², and `lengthscale` names ℓ.
    """

    family: Family
    variance: Tensor
    roughness: Tensor
    scales: Mapping[str, Tensor] = field(default_factory=dict)
    lengthscale: str = ""
    remembered: tuple[_Remembered, ...] = ()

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

    def correlation(self, a: Points, b: Points) -> Tensor:
        """Returns k(a, b) / s²."""
        return reduce(
            torch.mul, (self._factor(columns, block, b.columns(columns)) for columns, block in a.spans())
        )

    def diagonal(self, points: Points) -> Tensor:
        return self.variance.unsqueeze(-1)

    def times(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        return self.times_each(a, b, weights.unsqueeze(-2)).squeeze(-1)

    def times_each(self, a: Points, b: Points, weights: Tensor) -> Tensor:
        """Returns k(a, b) times each row of `weights`, `... x outputs x p x rows`.

        It never forms k for blocks that vary only by draw.
        """
        known = self._recall(a, b)
        factors = [
            self._factor(columns, block, b.columns(columns))
            for columns, block in list(a.spans())[known is not None :]
        ]
        by_draw = sorted(filter(_varies_only_by_draw, factors), key=Tensor.numel)
        by_point = [each for each in (known, *factors) if each is not None and not _varies_only_by_draw(each)]
        # With none that varies by point, the largest is still better contracted than multiplied out.
        by_point = by_point or by_draw[-1:]
        weights = weights if known is not None else self.variance[..., None, None] * weights
        shared = reduce(torch.mul, [each for each in by_draw if each is not by_point[0]], weights)
        varying = reduce(torch.mul, by_point)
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

    def remembering(self, sites: Tensor, centres: Points) -> "FactoredCovariance":
        if self.outputs * len(sites) * centres.count > _MOST_REMEMBERED:
            return self
        return replace(self, remembered=(*self.remembered, _Remembered(self, sites, centres)))

    def fourier_paths(self, draws: int, features: int, generator: torch.Generator) -> SamplePath:
        each = self.fourier_copies(draws, features, 1, generator)
        return partial(_only_copy, each)

    def fourier_copies(
        self, draws: int, features: int, copies: int, generator: torch.Generator
    ) -> SamplePath:
        """Draws Σ_j a_j cos(ω_jᵀ x + φ_j) (Rahimi and Recht 2007), with a last axis of uncorrelated `copies`.

        Copies, and draws with the same hyperparameters, share ω, which saves most of the work.
        """
        *batch, outputs, dimensions = self.roughness.shape
        uniforms = uniform((2, *batch, outputs, features, dimensions), generator)
        amplitudes = normal((2, draws, outputs, copies, features), generator)
        amplitudes = amplitudes * torch.sqrt(self.variance / features)[..., None, None]
        return _FourierSum(self.family.frequencies(uniforms, self.roughness), *amplitudes)

    def _factor(self, columns: slice, a: Tensor, b: Tensor) -> Tensor:
        """Returns the correlation that the given columns contribute."""
        roughness = self.roughness[..., columns]
        is_plain = self.family == PowerExponential() and roughness.dim() == b.dim() == 2
        if is_plain and a.shape[-1] > 1 and a.shape[:-1].numel() > len(roughness):
            return gaussian_by_products(a, b, roughness)

        def of_rows(rows: Tensor) -> Tensor:
            distances = self.family.distances(rows.unsqueeze(-2) - b.unsqueeze(-3))
            return self.family.correlation(distances, roughness)

        # With many inputs, the differences are far larger than the result.
        size = sites_at_once(a[..., :1, :].numel() * b.shape[-2], a.device)
        if a.shape[-1] < _MANY_INPUTS or a.shape[-2] <= size:
            return of_rows(a)
        return torch.cat([of_rows(rows) for rows in a.split(size, -2)], -2)

    def _recall(self, a: Points, b: Points) -> Tensor | None:
        """Returns s² times the factor of the first block of `a`, if that was computed beforehand."""
        known = next((each for each in self.remembered if each.sites is a.blocks[0]), None)
        if known is None:
            return None
        return known.to_centres if b is known.centres else known.to_itself if a is b else None


def factored(kernel: Kernel, dimensions: int) -> FactoredCovariance | None:
    """Returns the accelerated form of a kernel with a batch of outputs, or None for one we do not know.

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
    """True if a `... x draws x outputs x p x q` factor is one for all p points, but not all draws."""
    return factor.shape[-2] == 1 and factor.dim() > 3 and factor.shape[-4] > 1


class _FourierSum:
    """Evaluates Σ_j cosines_j cos(ω_jᵀ x) - sines_j sin(ω_jᵀ x), in the form with the fewest cosines."""

    def __init__(self, frequencies: Tensor, sines: Tensor, cosines: Tensor) -> None:
        self.frequencies, self.sines, self.cosines = frequencies, sines, cosines
        self.sizes, self.phases = torch.hypot(sines, cosines), torch.atan2(sines, cosines)

    def __call__(self, points: Points) -> Tensor:
        angles = [outer(block.unsqueeze(-3), self.frequencies[..., span]) for span, block in points.spans()]
        by_draw = [each for each in angles if _varies_only_by_draw(each)]
        by_point = [each for each in angles if not _varies_only_by_draw(each)]
        if by_draw and by_point:
            # cos(u + v) splits, so the angle that varies by draw never meets the one that varies by point.
            turned = reduce(torch.add, by_draw, self.phases)
            return _waves(reduce(torch.add, by_point), self.sizes * turned.cos(), self.sizes * turned.sin())
        angle = reduce(torch.add, angles)
        draws, _, copies, _ = self.sizes.shape
        if copies == 1 and (draws == 1 or angle.shape[-4:-3] == (draws,)):
            return outer((angle + self.phases).cos(), self.sizes)
        return _waves(angle, self.cosines, self.sines)


def _waves(angle: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    return outer(angle.cos(), cosines) - outer(angle.sin(), sines)


def _only_copy(copies: SamplePath, points: Points) -> Tensor:
    return copies(points).squeeze(-1)
