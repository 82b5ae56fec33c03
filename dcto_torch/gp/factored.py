"""Product kernels, evaluated one block of inputs at a time.

k(a, b) = s² Π_j c(a_j - b_j; β_j). A block that is the same for every chain, or for every point, is
computed once and broadcast.

Shapes: points are `... x p x d`, hyperparameters `... x outputs (x d)`, matrices `... x outputs x p x q`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer, times
from dcto_torch.gp.points import Points


@dataclass(frozen=True)
class PowerExponential:
    """c(d) = exp(-β |d|^`power`). With power 2 it is the Gaussian kernel."""

    power: float = 2.0

    def distances(self, differences: Tensor) -> Tensor:
        """The part of the work that does not depend on β."""
        return differences.square() if self.power == 2 else differences.abs().pow(self.power)

    def correlation(self, distances: Tensor, roughness: Tensor) -> Tensor:
        if distances.shape[-1] == 1:
            return torch.exp(-roughness.unsqueeze(-1) * distances.squeeze(-1).unsqueeze(-3))
        if distances.dim() == 3:
            exponents = -roughness @ distances.flatten(0, 1).T
        else:
            exponents = outer(distances.flatten(-3, -2), -roughness).mT
        return exponents.exp().unflatten(-1, distances.shape[-3:-1])

    def log_slopes(self, distances: Tensor, roughness: Tensor, weights: Tensor) -> Tensor:
        """Σ weights ∂log c / ∂log β_j for each j, over `pairs x d` distances."""
        return -roughness * (weights @ distances)

    def frequencies(self, uniforms: Tensor, roughness: Tensor) -> Tensor:
        """Draws from the spectrum, a symmetric stable law, by the Chambers–Mallows–Stuck formula."""
        angle, exponential, power = math.pi * (uniforms[0] - 0.5), -uniforms[1].log(), self.power
        stable = torch.sin(power * angle) / angle.cos() ** (1 / power)
        stable = stable * (torch.cos((1 - power) * angle) / exponential) ** ((1 - power) / power)
        return stable * roughness.unsqueeze(-2) ** (1 / power)


@dataclass(frozen=True)
class Matern:
    """c(d) = (1 + r) exp(-r) for `degrees` 2ν = 3, and (1 + r + r²/3) exp(-r) for 5.

    r is scaled so that c has the curvature of exp(-β d²) at zero, and one prior on β suits every kernel.
    """

    degrees: int

    def rate(self, roughness: Tensor) -> Tensor:
        """r / |d|."""
        return torch.sqrt(2 * (self.degrees - 2) * roughness)

    def distances(self, differences: Tensor) -> Tensor:
        return differences.abs()

    def correlation(self, distances: Tensor, roughness: Tensor) -> Tensor:
        rates = self.rate(roughness)
        if not rates.requires_grad:
            return _FixedMatern.apply(distances, rates, self.degrees == 5)
        result = PowerExponential().correlation(distances, rates)
        for distance, rate in zip(distances.unbind(-1), rates.unbind(-1), strict=True):
            r = rate[..., None, None] * distance.unsqueeze(-3)
            result = result * (1 + r if self.degrees == 3 else torch.addcmul(1 + r, r, r, value=1 / 3))
        return result

    def log_slopes(self, distances: Tensor, roughness: Tensor, weights: Tensor) -> Tensor:
        r = distances * self.rate(roughness)
        squares = r.square()
        if self.degrees == 3:
            return -(weights @ (squares / (1 + r))) / 2
        return -(weights @ (squares / (3 + squares / (1 + r)))) / 2

    def frequencies(self, uniforms: Tensor, roughness: Tensor) -> Tensor:
        """Draws from the spectrum, a Student t law, by Bailey's polar formula."""
        student = torch.cos(2 * math.pi * uniforms[0]) * torch.sqrt(uniforms[1] ** (-2 / self.degrees) - 1)
        return student * self.rate(roughness).unsqueeze(-2)


class _FixedMatern(torch.autograd.Function):
    """The Matérn product at fixed rates, with its gradient in the distances written out.

    Automatic differentiation keeps several tensors for each input, and then spends most of a step on them.
    """

    @staticmethod
    def forward(ctx: Any, distances: Tensor, rates: Tensor, quadratic: bool) -> Tensor:
        result = PowerExponential().correlation(distances, rates).contiguous()
        ctx.quadratic, polynomial = quadratic, torch.empty_like(result)
        for distance, rate in _by_input(distances, rates):
            slope = torch.addcmul(rate, distance, rate.square() / 3, out=polynomial) if quadratic else rate
            result.addcmul_(result, torch.mul(slope, distance, out=polynomial))
        ctx.save_for_backward(distances, rates, result)
        return result

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        """-∂log c / ∂r is r / (1 + r), or else (r + r²) / (3 + 3r + r²)."""
        distances, rates, result = ctx.saved_tensors
        weights, slopes = -upstream * result, []
        above, below = torch.empty_like(result), torch.empty_like(result)
        for distance, rate in _by_input(distances, rates):
            torch.mul(distance, rate, out=above)
            if ctx.quadratic:
                torch.add(rate.new_tensor(3.0), above, alpha=2, out=below)
                below.add_(above.addcmul_(above, above))
            else:
                torch.add(above, 1, out=below)
            slopes.append(above.div_(below).mul_(weights).mul_(rate).sum(-3))
        return torch.stack(slopes).movedim(0, -1), None, None


def _by_input(distances: Tensor, rates: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Each input's distances and rates, shaped to broadcast to `... x outputs x p x q`."""
    columns = distances.movedim(-1, 0).contiguous().unsqueeze(-3)
    return zip(columns, rates.movedim(-1, 0)[..., None, None], strict=True)


Family = PowerExponential | Matern


def family_named(name: str, power: float) -> Family:
    families: dict[str, Family] = {
        "gaussian": PowerExponential(),
        "power-exponential": PowerExponential(power),
        "matern32": Matern(3),
        "matern52": Matern(5),
    }
    return families[name]


def varies_only_by_draw(factor: Tensor) -> bool:
    """Whether a `... x draws x outputs x p x q` factor is the same at all p points, but not for all draws."""
    return factor.shape[-2] == 1 and factor.dim() > 3 and factor.shape[-4] > 1


@dataclass(frozen=True)
class Kernel:
    """`variance` is s², `... x outputs`; `roughness` is β, `... x outputs x d`."""

    family: Family
    variance: Tensor
    roughness: Tensor

    def factor(self, columns: slice, a: Tensor, b: Tensor) -> Tensor:
        """The correlation that the given columns contribute."""
        distances = self.family.distances(a.unsqueeze(-2) - b.unsqueeze(-3))
        return self.family.correlation(distances, self.roughness[..., columns])

    def __call__(self, a: Points, b: Points, known: Tensor | None = None) -> Tensor:
        """k(a, b). `known`, if given, is s² times the factor of the first block of `a`."""
        result = self.variance[..., None, None] if known is None else known
        for columns, block in list(a.spans())[known is not None :]:
            # A block that all the points share is at distance zero from itself.
            if a is not b or block.shape[-2] > 1:
                result = result * self.factor(columns, block, b.columns(columns))
        return result

    def times(self, a: Points, b: Points, weights: Tensor, known: Tensor | None = None) -> Tensor:
        """k(a, b) @ `weights`, `... x outputs x p`, never forming k for blocks that vary only by draw."""
        shared, varying = weights if known is not None else self.variance.unsqueeze(-1) * weights, known
        for columns, block in list(a.spans())[known is not None :]:
            factor = self.factor(columns, block, b.columns(columns))
            if varies_only_by_draw(factor):
                shared = shared * factor.squeeze(-2)
            else:
                varying = factor if varying is None else varying * factor
        if varying is None:
            return shared.sum(-1, keepdim=True)
        return times(varying.expand(*varying.shape[:-1], shared.shape[-1]), shared)
