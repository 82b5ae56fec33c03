"""A density of groups that are independent given what they share, and coordinates that straighten it.

Each group has a value, centre + spread × effect, and all share root × weights. Effects and weights are
standard normal beforehand. Where the data pin a group down, its effect must move whenever the centre or the
spread does, which makes a funnel. So the chains move in the residuals of a Gaussian guess at each group's
conditional posterior (Kleppe 2019). That is only a change of variables: a poor guess costs speed alone.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.algebra import identity_like


class Level(Protocol):
    """All that follows from the top coordinates, for `chains` of them. Each group has k effects."""

    @property
    def log_prior(self) -> Tensor: ...

    @property
    def centre(self) -> Tensor:
        """`chains x k`, as is the `spread`."""

    @property
    def spread(self) -> Tensor: ...

    @property
    def constants(self) -> Tensor:
        """The other parameters that move the groups' fits."""

    @property
    def root(self) -> Tensor:
        """`chains x weights x weights`."""

    def log_likelihoods(self, effects: Tensor, weights: Tensor) -> Tensor:
        """`chains x groups`."""

    def normal_equations(self, effects: Tensor, weights: Tensor) -> Tensor:
        """Each group's Gauss–Newton matrix in its value, the constants and root × weights.

        Its last column holds the gradient.
        """


class Hierarchy(Protocol):
    sizes: tuple[int, int, int, int]
    """How many top coordinates, groups, effects of each and weights there are."""

    def level(self, top: Tensor) -> Level: ...

    def joined(self, top: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
        """The coordinates of the plain density."""

    def start(self, generator: torch.Generator) -> tuple[Tensor, bool]:
        """Top coordinates near the posterior, and whether no other region seems to rival them."""


class Blocks(NamedTuple):
    """`chains x d`, `chains x groups x k` and `chains x weights`."""

    top: Tensor
    groups: Tensor
    weights: Tensor

    @classmethod
    def of(cls, flat: Tensor, sizes: tuple[int, int, int, int]) -> "Blocks":
        top, groups, weights = flat.split([sizes[0], sizes[1] * sizes[2], sizes[3]], -1)
        return cls(top, groups.unflatten(-1, sizes[1:3]), weights)

    def flat(self) -> Tensor:
        return torch.cat([self.top, self.groups.flatten(-2), self.weights], -1)

    def rows(self, index: Tensor | slice) -> "Blocks":
        return Blocks(*(each[index] for each in self))


class _Guess(NamedTuple):
    """A Gaussian whose precision is `factor` times its transpose. `pull` is the precision times the mean."""

    factor: Tensor
    pull: Tensor

    @classmethod
    def of(cls, gain: Tensor, pull: Tensor) -> "_Guess":
        """For a standard normal prior, to whose precision the data add `gain`."""
        factor, failed = torch.linalg.cholesky_ex(gain + identity_like(gain))
        return cls(factor.masked_fill(failed[..., None, None] > 0, torch.nan), pull)

    def at(self, residual: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            self.factor.mT, self._offset + residual.unsqueeze(-1), upper=True
        ).squeeze(-1)

    def residual(self, value: Tensor) -> Tensor:
        return (self.factor.mT @ value.unsqueeze(-1) - self._offset).squeeze(-1)

    @property
    def log_jacobian(self) -> Tensor:
        return -self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    @property
    def _offset(self) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, self.pull.unsqueeze(-1), upper=False)


@dataclass(frozen=True)
class Transport:
    """The likelihood as a quadratic, about the groups' `values` and the `constants`.

    For each group it has a `precision`, a `pull` and a `coupling` to the constants and the shared part. With
    the groups integrated out, the shared part has `shared_precision`, and a pull that is `shared_pull` less
    `shared_coupling` times the centre and the constants.
    """

    values: Tensor
    constants: Tensor
    precision: Tensor
    pull: Tensor
    coupling: Tensor
    shared_precision: Tensor
    shared_pull: Tensor
    shared_coupling: Tensor

    @classmethod
    def about(cls, hierarchy: Hierarchy, draws: Blocks) -> "Transport":
        """Averaged over the `draws` of the effects and weights, so that it suits a curved ridge as a whole."""
        level, k = hierarchy.level(draws.top), hierarchy.sizes[2]
        values = level.centre.unsqueeze(1) + level.spread.unsqueeze(1) * draws.groups
        middle, constants = values.mean(0), level.constants.mean(0)
        others = torch.cat(
            [level.constants - constants, (level.root @ draws.weights.unsqueeze(-1))[..., 0]], -1
        )
        places = torch.cat([values - middle, others.unsqueeze(1).expand(-1, values.shape[1], -1)], -1)
        gram = places.new_zeros(places.shape[1], places.shape[-1] + 1, places.shape[-1] + 1)
        for draw in range(len(places)):
            clock.check()
            one = draws.rows(slice(draw, draw + 1))
            gram += hierarchy.level(one.top).normal_equations(one.groups, one.weights)[0].nan_to_num(
                0.0, 0.0, 0.0
            ) / len(places)
        matrix = gram[:, :-1, :-1]
        pull = gram[:, :-1, -1] + (matrix @ places.mean(0).unsqueeze(-1))[..., 0]
        prior, coupling, first = level.spread.square().mean(0).reciprocal(), matrix[:, :k, k:], len(constants)
        passed = torch.linalg.solve(matrix[:, :k, :k] + torch.diag(prior), coupling).mT
        precision = (matrix[:, k:, k:] - passed @ coupling).sum(0)
        shared_pull = (pull[:, k:] - (passed @ (pull[:, :k] - prior * middle).unsqueeze(-1))[..., 0]).sum(0)
        shared_coupling = torch.cat([passed.sum(0) * prior, precision[:, :first]], -1)
        shared = precision[first:, first:], shared_pull[first:], shared_coupling[first:]
        return cls(middle, constants, matrix[:, :k, :k], pull[:, :k], coupling, *shared)

    def forward(self, level: Level, residuals: Blocks) -> tuple[Blocks, Tensor]:
        """The effects and weights, and the log Jacobian of that map."""
        shared = self._shared(level)
        groups = self._groups(level, weights := shared.at(residuals.weights))
        return Blocks(
            residuals.top, groups.at(residuals.groups), weights
        ), shared.log_jacobian + groups.log_jacobian.sum(-1)

    def inverse(self, level: Level, plain: Blocks) -> Blocks:
        groups = self._groups(level, plain.weights)
        return Blocks(plain.top, groups.residual(plain.groups), self._shared(level).residual(plain.weights))

    def _shared(self, level: Level) -> _Guess:
        given = torch.cat([level.centre, level.constants - self.constants], -1)
        pull = (self.shared_pull - given @ self.shared_coupling.T).unsqueeze(-2) @ level.root
        return _Guess.of(level.root.mT @ self.shared_precision @ level.root, pull.squeeze(-2))

    def _groups(self, level: Level, weights: Tensor) -> _Guess:
        others = torch.cat(
            [level.constants - self.constants, (level.root @ weights.unsqueeze(-1))[..., 0]], -1
        )
        spread, away = level.spread.unsqueeze(1), level.centre.unsqueeze(1) - self.values
        pull = (
            self.pull
            - torch.einsum("gka,ca->cgk", self.coupling, others)
            - (self.precision * away.unsqueeze(-2)).sum(-1)
        )
        return _Guess.of(spread.unsqueeze(-1) * self.precision * spread.unsqueeze(-2), spread * pull)
