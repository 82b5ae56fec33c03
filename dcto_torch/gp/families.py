"""Defines the correlations c(d; β) whose products the accelerator knows, with their gradients and spectra.

β is the *roughness* of an input. GPyTorch's lengthscale ℓ says the same, and each family converts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dcto_torch.gp.algebra import outer


@dataclass(frozen=True)
class PowerExponential:
    """Represents the correlation c(d) = exp(-β |d|^`power`). With power 2 it is the Gaussian kernel."""

    power: float = 2.0

    def roughness(self, lengthscale: Tensor) -> Tensor:
        return lengthscale.pow(-self.power) / self._divisor

    def lengthscale(self, roughness: Tensor) -> Tensor:
        return (self._divisor * roughness).pow(-1 / self.power)

    @property
    def _divisor(self) -> int:
        """Returns 2 for the Gaussian kernel, which GPyTorch writes as exp(-d² / 2ℓ²)."""
        return 2 if self.power == 2 else 1

    def distances(self, differences: Tensor) -> Tensor:
        """Does the part of the work that does not depend on β."""
        return differences.square() if self.power == 2 else differences.abs().pow(self.power)

    def correlation(self, distances: Tensor, roughness: Tensor) -> Tensor:
        if distances.shape[-1] == 1:
            return (-roughness.unsqueeze(-1) * distances.squeeze(-1).unsqueeze(-3)).exp_()
        if distances.dim() == 3:
            exponents = -roughness @ distances.flatten(0, 1).T
        else:
            exponents = outer(distances.flatten(-3, -2), -roughness).mT
        return exponents.exp().unflatten(-1, distances.shape[-3:-1])

    def log_slopes(self, distances: Tensor, roughness: Tensor, weights: Tensor) -> Tensor:
        """Returns Σ weights ∂log c / ∂log β_j for each output and j, over `pairs x d` distances."""
        return -roughness * (weights @ distances)

    def frequencies(self, uniforms: Tensor, roughness: Tensor) -> Tensor:
        """Draws from the spectrum, a symmetric stable law, by the Chambers–Mallows–Stuck formula."""
        angle, exponential, power = math.pi * (uniforms[0] - 0.5), -uniforms[1].log(), self.power
        stable = torch.sin(power * angle) / angle.cos() ** (1 / power)
        stable = stable * (torch.cos((1 - power) * angle) / exponential) ** ((1 - power) / power)
        return stable * roughness.unsqueeze(-2) ** (1 / power)


def gaussian_by_products(a: Tensor, b: Tensor, roughness: Tensor) -> Tensor:
    """Evaluates the Gaussian correlation by matrix products, which saves forming differences.

    The arguments are `... x p x d`, `q x d` and `outputs x d`.
    """
    # Centred, so that the expansion cancels as little as it can.
    a, b = a - 0.5, b - 0.5
    weighted = roughness.unsqueeze(1) * b
    columns = torch.cat([2 * weighted, -(weighted * b).sum(-1, keepdim=True)], -1).flatten(0, 1)
    products = torch.nn.functional.linear(torch.nn.functional.pad(a, (0, 1), value=1.0), columns)
    exponents = products.unflatten(-1, weighted.shape[:2]).sub_((a.square() @ roughness.T).unsqueeze(-1))
    return exponents.exp_().transpose(-3, -2)


@dataclass(frozen=True)
class Matern:
    """Represents the Matérn correlation, for `degrees` 2ν of 3 or 5.

    Those are c(d) = (1 + r) exp(-r) and (1 + r + r²/3) exp(-r). r is scaled so that c has the curvature of
    exp(-β d²) at zero, and one prior on β suits every kernel.
    """

    degrees: int

    def roughness(self, lengthscale: Tensor) -> Tensor:
        return lengthscale.pow(-2) * (self.degrees / (2 * self.degrees - 4))

    def lengthscale(self, roughness: Tensor) -> Tensor:
        return (roughness * ((2 * self.degrees - 4) / self.degrees)).rsqrt()

    def rate(self, roughness: Tensor) -> Tensor:
        """Returns r / |d|."""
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
        r = self.rate(roughness).unsqueeze(-1) * distances.T
        squares = r.square()
        slopes = squares / (1 + r) if self.degrees == 3 else squares / (3 + squares / (1 + r))
        return (slopes @ weights.unsqueeze(-1)).squeeze(-1) / -2

    def frequencies(self, uniforms: Tensor, roughness: Tensor) -> Tensor:
        """Draws from the spectrum, a Student t law, by Bailey's polar formula."""
        student = torch.cos(2 * math.pi * uniforms[0]) * torch.sqrt(uniforms[1] ** (-2 / self.degrees) - 1)
        return student * self.rate(roughness).unsqueeze(-2)


class _FixedMatern(torch.autograd.Function):
    """Evaluates the Matérn product at fixed rates, with its gradient in the distances written out.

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
        """Uses that -∂log c / ∂r is r / (1 + r), or else (r + r²) / (3 + 3r + r²)."""
        distances, rates, result = ctx.saved_tensors
        weights, slopes = -upstream * result, []
        above, below = torch.empty_like(result), torch.empty_like(result)
        for distance, rate in _by_input(distances, rates):
            torch.mul(distance, rate, out=above)
            if ctx.quadratic:
                torch.add(rate.new_full((), 3.0), above, alpha=2, out=below)
                below.add_(above.addcmul_(above, above))
            else:
                torch.add(above, 1, out=below)
            slopes.append(above.div_(below).mul_(weights).mul_(rate).sum(-3))
        return torch.stack(slopes).movedim(0, -1), None, None


def _by_input(distances: Tensor, rates: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields each input's distances and rates, shaped to broadcast to `... x outputs x p x q`."""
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
