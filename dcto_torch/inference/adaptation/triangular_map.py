"""A change of coordinates that straightens a curved ridge, fitted to points on it.

Each layer turns the remaining axes so that the widest comes first, and takes from the others a polynomial in
that axis and the earlier ones. A ridge that a hundred Gaussians would barely cover then needs a few. Turns
and shears keep volume, so a density needs no Jacobian, and a poor fit costs only speed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Mixture

_MOST_LAYERS = 5
_DEGREE = 6
_POINTS_FOR_EACH_TERM = 6
# In log volume: a layer must thin the other axes by this much, on points that it was not fitted to.
_LEAST_GAIN = 0.25
# In standard deviations. Past this an axis is felt less and less, so that no polynomial runs away.
_REACH = 6.0
_TANGENT_STEP = 1e-3


@dataclass(frozen=True)
class _Layer:
    """`turn` is orthogonal, and `sd` is that of its first axis. `coefficients` is `terms x other axes`."""

    turn: Tensor
    sd: Tensor
    coefficients: Tensor


@dataclass(frozen=True)
class TriangularMap:
    """With no layers it is the identity."""

    centre: Tensor | float = 0.0
    layers: tuple[_Layer, ...] = ()

    @classmethod
    def fitted(cls, positions: Tensor) -> "TriangularMap":
        centre = positions.mean(0)
        rest, felt, layers, useful = positions - centre, [], [], 0
        for depth in range(min(_MOST_LAYERS, positions.shape[-1] - 1)):
            _, sizes, axes = torch.linalg.svd(rest / math.sqrt(len(rest)), full_matrices=False)
            rest = rest @ axes.T
            felt.append(_felt(rest[:, 0], sizes[0]))
            terms = _terms(felt)
            if len(rest) < _POINTS_FOR_EACH_TERM * terms.shape[-1] or not sizes[-1] > 0:
                break
            coefficients, gain = _regression(terms, rest[:, 1:])
            if gain > _LEAST_GAIN:
                useful = depth + 1
            layers.append(_Layer(axes.T, sizes[0], coefficients * (gain > _LEAST_GAIN)))
            rest = rest[:, 1:] - terms @ layers[-1].coefficients
        return cls(centre, tuple(layers[:useful]))

    def straightened(self, positions: Tensor) -> Tensor:
        if not self.layers:
            return positions
        rest, leading, felt = positions - self.centre, [], []
        for layer in self.layers:
            rest = rest @ layer.turn
            leading.append(rest[..., :1])
            felt.append(_felt(rest[..., 0], layer.sd))
            rest = rest[..., 1:] - _terms(felt) @ layer.coefficients
        return torch.cat([*leading, rest], dim=-1)

    def restored(self, straight: Tensor) -> Tensor:
        if not self.layers:
            return straight
        felt = [_felt(straight[..., depth], layer.sd) for depth, layer in enumerate(self.layers)]
        rest = straight[..., len(felt) :]
        for depth, layer in reversed(list(enumerate(self.layers))):
            rest = rest + _terms(felt[: depth + 1]) @ layer.coefficients
            rest = torch.cat([straight[..., depth : depth + 1], rest], dim=-1) @ layer.turn.T
        return rest + self.centre

    def of(self, density: Density) -> Density:
        """The `density` in the straight coordinates."""
        return (
            _Straightened(density.function, density.dimensions, work=density.work, inner=density, shear=self)
            if self.layers
            else density
        )


def _carried(mixture: Mixture, change: Callable[[Tensor], Tensor]) -> Mixture:
    """The mixture in other coordinates, with each component changed as its tangent space is."""
    steps = _TANGENT_STEP * mixture.factors.mT
    ahead, behind = change(mixture.centres.unsqueeze(1) + torch.stack([steps, -steps]))
    # By QR, since the covariance itself can be too ill-conditioned to factor.
    upper = torch.linalg.qr((ahead - behind) / (2 * _TANGENT_STEP), mode="r").R
    factors = upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    sound = (factors.diagonal(dim1=-2, dim2=-1) > 0).all(-1)[:, None, None]
    return Mixture(change(mixture.centres), factors.where(sound, mixture.factors), mixture.shares)


@dataclass(frozen=True)
class ShearedMixture:
    """A `mixture` in the straight coordinates of a `shear`, as a distribution in the density's own."""

    mixture: Mixture
    shear: TriangularMap = TriangularMap()

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.shear.restored(self.mixture.sample((count,), generator))

    def log_prob(self, positions: Tensor) -> Tensor:
        return self.mixture.log_prob(self.shear.straightened(positions))

    def under(self, shear: TriangularMap) -> Mixture:
        """Roughly the same, in the straight coordinates of another `shear`."""
        if not shear.layers and not self.shear.layers:
            return self.mixture
        return _carried(self.mixture, lambda straight: shear.straightened(self.shear.restored(straight)))


@dataclass(frozen=True, kw_only=True)
class _Straightened(Density):
    inner: Density
    shear: TriangularMap

    def __call__(self, positions: Tensor) -> Tensor:
        return self.inner(self.shear.restored(positions))

    def with_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            restored = self.shear.restored(positions := positions.detach().requires_grad_())
        value, gradient = self.inner.with_gradient(restored)
        return value, torch.autograd.grad(restored, positions, gradient)[0].nan_to_num(0.0, 0.0, 0.0)


def _felt(values: Tensor, sd: Tensor) -> Tensor:
    """Nearly the standardised values within `_REACH`, and never much more."""
    standard = values / sd
    return standard * (1 + (standard / _REACH) ** 8) ** -0.125


def _terms(felt: list[Tensor]) -> Tensor:
    """The powers of the first axis, all products of two axes, and the last one's products of three."""
    powers = torch.linalg.vander(felt[0], N=_DEGREE + 1)
    if len(felt) == 1:
        return powers
    later, last = torch.stack(felt[1:], dim=-1), felt[-1].unsqueeze(-1)
    first, second = torch.triu_indices(len(felt) - 1, len(felt) - 1, device=later.device)
    by_first = [later * powers[..., degree, None] for degree in range(4 if len(felt) == 2 else 3)]
    return torch.cat(
        [
            powers,
            *by_first,
            later[..., first] * later[..., second],
            last.square() * torch.cat([powers[..., 1:2], last], dim=-1),
        ],
        dim=-1,
    )


def _regression(terms: Tensor, values: Tensor) -> tuple[Tensor, float]:
    """The coefficients, and the log of the volume that they save at points that are left out.

    Points far off the ridge, such as those that have yet to reach it, are given less and less weight.
    """
    robust = torch.full_like(values[:, 0], 1 / len(values))
    for _ in range(3):
        weighted = terms * robust.sqrt().unsqueeze(-1)
        inverse = torch.linalg.pinv(weighted, rtol=1e-9)
        coefficients = inverse @ (values * robust.sqrt().unsqueeze(-1))
        leverage = (weighted * inverse.T).sum(-1).clamp(max=0.9)
        left_out = (values - terms @ coefficients) / (1 - leverage).unsqueeze(-1)
        after, before = (
            torch.linalg.qr(each * robust.sqrt().unsqueeze(-1), mode="r").R
            for each in (left_out, values - robust @ values)
        )
        distances = torch.linalg.solve_triangular(after, left_out, upper=True, left=False).square().mean(-1)
        robust = 1 / (1 + distances.nan_to_num(0.0) / 4)
        robust = robust / robust.sum()
    return coefficients, float(
        (before.diagonal() / after.diagonal()).abs().log().sum().nan_to_num(0.0, 0.0, 0.0)
    )
