"""A density of groups that are independent given what they share, and coordinates that straighten it.

Each group has a value, centre + spread × effect, and all share root × weights. Effects and weights are
standard normal beforehand. Where the data pin a group down, its effect must move whenever the centre or the
spread does, which makes a funnel. So the chains move in the residuals of a Gaussian guess at each group's
conditional posterior (Kleppe 2019). That is only a change of variables: a poor guess costs speed alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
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

    def normal_equations(self, effects: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's Gauss–Newton matrix in its value, the constants and root × weights.

        Its last column holds the gradient. With it come the weighted slopes, `chains x ... x columns`.
        """

    def residuals(self, effects: Tensor, weights: Tensor) -> Tensor: ...


class Hierarchy(Protocol):
    sizes: tuple[int, int, int, int]
    """How many top coordinates, groups, effects of each and weights there are."""

    def level(self, top: Tensor) -> Level: ...

    def joined(self, top: Tensor, effects: Tensor, weights: Tensor) -> Tensor:
        """The coordinates of the plain density."""

    def pulls(self, weighted: Tensor) -> Callable[[Tensor], Tensor]:
        """From residuals to gradients, `chains x groups x columns`, for fixed `weighted` slopes."""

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

    @staticmethod
    def factor_of(gain: Tensor) -> Tensor:
        """For a standard normal prior, to whose precision the data add `gain`."""
        factor, failed = torch.linalg.cholesky_ex(gain + identity_like(gain))
        return factor.masked_fill(failed[..., None, None] > 0, torch.nan)

    @property
    def mean(self) -> Tensor:
        return self.at(torch.zeros_like(self.pull))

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

    Each group has a `gram` matrix and a `pull`, in its value, the constants and the shared part. `passed`
    takes its pull to what integrating it out takes from the shared part, which is left with
    `shared_precision`, and with a `shared_coupling` and a `shared_offset` for the centre and the constants.

    Where the data tie many groups down, even a slight bend in their response adds up. So the pulls are taken
    again by `pulls`, at the quadratic's mean, which depends on the top alone: one step of Newton's method.
    """

    values: Tensor
    constants: Tensor
    gram: Tensor
    pull: Tensor
    passed: Tensor
    shared_precision: Tensor
    shared_coupling: Tensor
    shared_offset: Tensor
    pulls: Callable[[Tensor], Tensor] | None

    @classmethod
    def about(cls, hierarchy: Hierarchy, draws: Blocks, corrected: bool = False) -> "Transport":
        """Averaged over the `draws` of the effects and weights, so that it suits a curved ridge as a whole."""
        level, k, count = hierarchy.level(draws.top), hierarchy.sizes[2], len(draws.top)
        values = level.centre.unsqueeze(1) + level.spread.unsqueeze(1) * draws.groups
        gram = weighted = values.new_zeros(())
        for draw in range(count):
            clock.check()
            one = draws.rows(slice(draw, draw + 1))
            each = hierarchy.level(one.top).normal_equations(one.groups, one.weights)
            gram, weighted = (
                total + part[0].nan_to_num(0.0, 0.0, 0.0) / count
                for total, part in zip((gram, weighted), each, strict=True)
            )
        matrix, first = gram[:, :-1, :-1].contiguous(), k + level.constants.shape[-1]
        shared = (level.root @ draws.weights.unsqueeze(-1)).mean(0)
        pull = gram[:, :-1, -1] + (matrix[..., first:] @ shared)[..., 0]
        prior = level.spread.square().mean(0).reciprocal()
        passed = torch.linalg.solve(matrix[:, :k, :k] + torch.diag(prior), matrix[:, :k, first:]).mT
        left = (matrix[:, first:, k:] - passed @ matrix[:, :k, k:]).sum(0)
        coupling = torch.cat([passed.sum(0) * prior, left[:, : first - k]], -1)
        pulls = hierarchy.pulls(weighted[..., :-1]) if corrected else None
        middle = values.mean(0)
        offset = (passed @ (prior * middle).unsqueeze(-1)).sum(0)[:, 0]
        return cls(
            middle,
            level.constants.mean(0),
            matrix,
            pull,
            passed,
            left[:, first - k :],
            coupling,
            offset,
            pulls,
        )

    def forward(self, level: Level, residuals: Blocks) -> tuple[Blocks, Tensor]:
        """The effects and weights, and the log Jacobian of that map."""
        shared, groups_at = self._guesses(level)
        groups = groups_at(weights := shared.at(residuals.weights))
        return Blocks(
            residuals.top, groups.at(residuals.groups), weights
        ), shared.log_jacobian + groups.log_jacobian.sum(-1)

    def inverse(self, level: Level, plain: Blocks) -> Blocks:
        shared, groups_at = self._guesses(level)
        return Blocks(
            plain.top, groups_at(plain.weights).residual(plain.groups), shared.residual(plain.weights)
        )

    def _guesses(self, level: Level) -> tuple[_Guess, Callable[[Tensor], _Guess]]:
        """That of the weights, and that of the groups for any weights."""
        k, count, root = self.values.shape[-1], level.root.shape[-1], level.root
        constants, spread = level.constants - self.constants, level.spread.unsqueeze(1)
        away, precision = level.centre.unsqueeze(1) - self.values, self.gram[:, :k, :k]
        base = self.shared_offset - torch.cat([level.centre, constants], -1) @ self.shared_coupling.T
        shared_factor = _Guess.factor_of(root.mT @ self.shared_precision @ root)
        group_factor = _Guess.factor_of(spread.unsqueeze(-1) * precision * spread.unsqueeze(-2))
        held = (precision * away.unsqueeze(-2)).sum(-1)

        def others(weights: Tensor) -> Tensor:
            return torch.cat([constants, (root @ weights.unsqueeze(-1))[..., 0]], -1)

        def shared(pull: Tensor) -> _Guess:
            own = pull[..., pull.shape[-1] - count :].sum(-2) - torch.einsum(
                "gak,...gk->...a", self.passed, pull[..., :k]
            )
            return _Guess(shared_factor, ((base + own).unsqueeze(-2) @ root).squeeze(-2))

        def groups(pull: Tensor, weights: Tensor) -> _Guess:
            coupled = torch.einsum("gka,ca->cgk", self.gram[:, :k, k:], others(weights))
            return _Guess(group_factor, spread * (pull[..., :k] - coupled - held))

        pull = self.pull
        if self.pulls is not None:
            weights = shared(pull).mean
            effects = groups(pull, weights).mean
            place = torch.cat(
                [away + spread * effects, others(weights).unsqueeze(1).expand(-1, len(pull), -1)], -1
            )
            pull = self.pulls(level.residuals(effects, weights)) + torch.einsum(
                "gab,cgb->cga", self.gram, place
            )
        return shared(pull), partial(groups, pull)
