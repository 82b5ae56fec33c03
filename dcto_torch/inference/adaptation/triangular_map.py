"""A triangular transport map, fitted to points on a curved ridge to straighten it (Marzouk and others 2016).

Each layer turns the remaining axes so that the widest comes first, and takes from the others a polynomial in
that axis and the earlier ones. A ridge that a hundred Gaussians would barely cover then needs a few. The map
keeps volume, and a poor fit costs only speed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.inference.coordinates import TransformedProposal, pulled_back
from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Mixture

# A layer's terms grow as the square of its depth, and a population of a few hundred supports no more layers.
_MOST_LAYERS, _POINTS_FOR_EACH_TERM = 5, 6
# In the widest axis, along which a ridge runs and may bend more than once.
_DEGREE = 6
# In log volume: a layer must thin the other axes by this much, on points that it was not fitted to.
_LEAST_GAIN = 0.25
# In standard deviations. Past this an axis counts less and less, so that no polynomial runs away.
_REACH = 6.0
# In a component's own standard deviations, so that the map is straight over it.
_TANGENT_STEP = 1e-3


@dataclass(frozen=True)
class _Layer:
    """`turn` is orthogonal, and `sd` is that of its first axis. `coefficients` is `terms x other axes`."""

    turn: Tensor
    sd: Tensor
    coefficients: Tensor


@dataclass(frozen=True)
class TriangularMap:
    """A `Bijection` from straight coordinates. With no layers it is the identity."""

    centre: Tensor | float = 0.0
    layers: tuple[_Layer, ...] = ()

    @classmethod
    def fitted(cls, positions: Tensor) -> "TriangularMap":
        centre = positions.mean(0)
        rest, bounded, layers, useful = positions - centre, [], [], 0
        for depth in range(min(_MOST_LAYERS, positions.shape[-1] - 1)):
            _, sizes, axes = torch.linalg.svd(rest / math.sqrt(len(rest)), full_matrices=False)
            rest = rest @ axes.T
            bounded.append(_bounded(rest[:, 0], sizes[0]))
            terms = _terms(bounded)
            if len(rest) < _POINTS_FOR_EACH_TERM * terms.shape[-1] or not sizes[-1] > 0:
                break
            coefficients, gain = _regression(terms, rest[:, 1:])
            if gain > _LEAST_GAIN:
                useful = depth + 1
            layers.append(_Layer(axes.T, sizes[0], coefficients * (gain > _LEAST_GAIN)))
            rest = rest[:, 1:] - terms @ layers[-1].coefficients
        return cls(centre, tuple(layers[:useful]))

    def inverse(self, positions: Tensor) -> Tensor:
        if not self.layers:
            return positions
        rest, leading, bounded = positions - self.centre, [], []
        for layer in self.layers:
            rest = rest @ layer.turn
            leading.append(rest[..., :1])
            bounded.append(_bounded(rest[..., 0], layer.sd))
            rest = rest[..., 1:] - _terms(bounded) @ layer.coefficients
        return torch.cat([*leading, rest], dim=-1)

    def forward(self, straight: Tensor) -> Tensor:
        if not self.layers:
            return straight
        bounded = [_bounded(straight[..., depth], layer.sd) for depth, layer in enumerate(self.layers)]
        rest = straight[..., len(bounded) :]
        for depth, layer in reversed(list(enumerate(self.layers))):
            rest = rest + _terms(bounded[: depth + 1]) @ layer.coefficients
            rest = torch.cat([straight[..., depth : depth + 1], rest], dim=-1) @ layer.turn.T
        return rest + self.centre

    def log_jacobian(self, straight: Tensor) -> Tensor:
        return torch.zeros_like(straight[..., 0])

    def of(self, density: Density) -> Density:
        """Returns the `density` in the straight coordinates."""
        return pulled_back(density, self) if self.layers else density


@dataclass(frozen=True)
class CurvedMixture(TransformedProposal):
    """A mixture in the straight coordinates of a triangular map."""

    base: Mixture
    bijection: TriangularMap = TriangularMap()

    def under(self, other: TriangularMap) -> Mixture:
        """Returns roughly the same, in the straight coordinates of an `other` map."""
        if not other.layers and not self.bijection.layers:
            return self.base
        return _carried(self.base, lambda straight: other.inverse(self.bijection.forward(straight)))


def _carried(mixture: Mixture, change: Callable[[Tensor], Tensor]) -> Mixture:
    """Carries the mixture to other coordinates, with each component changed as its tangent space is."""
    steps = _TANGENT_STEP * mixture.factors.mT
    ahead, behind = change(mixture.centres.unsqueeze(1) + torch.stack([steps, -steps]))
    # By QR, since the covariance itself can be too ill-conditioned to factor.
    upper = torch.linalg.qr((ahead - behind) / (2 * _TANGENT_STEP), mode="r").R
    factors = upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    sound = (factors.diagonal(dim1=-2, dim2=-1) > 0).all(-1)[:, None, None]
    return Mixture(change(mixture.centres), factors.where(sound, mixture.factors), mixture.shares)


def _bounded(values: Tensor, sd: Tensor) -> Tensor:
    """Returns nearly the standardised values within `_REACH`, and never much more."""
    standard = values / sd
    return standard * (1 + (standard / _REACH) ** 8) ** -0.125


def _terms(bounded: list[Tensor]) -> Tensor:
    """Returns the first axis's powers, all products of two axes, and the last one's products of three."""
    powers = torch.linalg.vander(bounded[0], N=_DEGREE + 1)
    if len(bounded) == 1:
        return powers
    later, last = torch.stack(bounded[1:], dim=-1), bounded[-1].unsqueeze(-1)
    first, second = torch.triu_indices(len(bounded) - 1, len(bounded) - 1, device=later.device)
    by_first = [later * powers[..., degree, None] for degree in range(4 if len(bounded) == 2 else 3)]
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
    """Returns the coefficients, and the log of the volume that they save at points that are left out.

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
