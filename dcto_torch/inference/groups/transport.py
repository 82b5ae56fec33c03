"""Coordinates that straighten the density of a `Hierarchy`.

Where the data pin a group down, its effect must move whenever the centre or the spread does, which makes a
funnel. So the chains move in the residuals of a Gaussian guess at each group's conditional posterior
(Kleppe 2019). That is only a change of variables: a poor guess costs speed alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.groups.hierarchy import Blocks, Hierarchy, Level, times


class _Guess(NamedTuple):
    """A Gaussian whose precision is `factor` times its transpose, and whose mean is `at` zero."""

    factor: Tensor
    offset: Tensor

    def at(self, residual: Tensor) -> Tensor:
        whitened = (self.offset + residual).unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True).squeeze(-1)

    def residual(self, value: Tensor) -> Tensor:
        return times(self.factor.mT, value) - self.offset

    @property
    def log_jacobian(self) -> Tensor:
        return -self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


_Guesses = tuple[_Guess, Callable[[Tensor], _Guess]]
"""That of the weights, and that of the effects for any weights."""


@dataclass(frozen=True)
class Transport:
    """The likelihood as a quadratic, about the groups' `values` and the `constants`.

    For each group it has a `precision`, a `pull` and a `coupling` to the constants and the shared part. With
    the groups integrated out, the shared part has `shared_precision`, and a pull that is `shared_pull` less
    `shared_coupling` times the centre and the constants.

    An error in it holds the top in place: a small one in each of many groups, or a large one far out in a
    tail. So at every step, each of the `turns` takes the quadratic again about the last one's mean, which
    depends on the top alone.
    """

    values: Tensor
    constants: Tensor
    precision: Tensor
    pull: Tensor
    coupling: Tensor
    shared_precision: Tensor
    shared_pull: Tensor
    shared_coupling: Tensor
    turns: int

    @classmethod
    def about(cls, hierarchy: Hierarchy, draws: Blocks, turns: int = 0) -> "Transport":
        """Averaged over the `draws`, so that it suits a curved ridge as a whole."""
        level, k, count = hierarchy.level(draws.top), hierarchy.sizes[2], len(draws.top)
        values = level.centre.unsqueeze(1) + draws.groups @ level.spread.mT
        gram = values.new_zeros(())
        for one in (draws.rows(slice(draw, draw + 1)) for draw in range(count)):
            clock.check()
            each = hierarchy.level(one.top).normal_equations(one.groups, one.weights)[0]
            gram = gram + each.nan_to_num(0.0, 0.0, 0.0) / count
        matrix, middle, first = gram[:, :-1, :-1], values.mean(0), level.constants.shape[-1]
        pull = gram[:, :-1, -1] + matrix[..., k + first :] @ times(level.root, draws.weights).mean(0)
        prior, coupling = (
            torch.linalg.inv((level.spread @ level.spread.mT).mean(0)),
            matrix[:, :k, k:].contiguous(),
        )
        passed = torch.linalg.solve(matrix[:, :k, :k] + prior, coupling).mT
        precision = (matrix[:, k:, k:] - passed @ coupling).sum(0)
        shared_pull = (pull[:, k:] - times(passed, pull[:, :k] - middle @ prior)).sum(0)
        shared_coupling = torch.cat([passed.sum(0) @ prior, precision[:, :first]], -1)
        own = matrix[:, :k, :k].contiguous(), pull[:, :k].contiguous(), coupling
        shared = precision[first:, first:], shared_pull[first:], shared_coupling[first:]
        return cls(middle, level.constants.mean(0), *own, *shared, turns)

    def forward(self, level: Level, residuals: Blocks) -> tuple[Blocks, Tensor]:
        """The effects and weights, and the log Jacobian of that map."""
        weights, effects_at, log_jacobian = self.groups_given(level, residuals)
        return Blocks(residuals.top, effects_at(residuals.groups), weights), log_jacobian

    def groups_given(
        self, level: Level, residuals: Blocks
    ) -> tuple[Tensor, Callable[[Tensor], Tensor], Tensor]:
        """As `forward`, but the effects come as a function of the groups' residuals."""
        shared, groups_at = self._guesses(level)
        groups = groups_at(weights := shared.at(residuals.weights))
        return weights, groups.at, shared.log_jacobian + groups.log_jacobian.sum(-1)

    def inverse(self, level: Level, plain: Blocks) -> Blocks:
        shared, groups_at = self._guesses(level)
        return Blocks(
            plain.top, groups_at(plain.weights).residual(plain.groups), shared.residual(plain.weights)
        )

    def _guesses(self, level: Level) -> _Guesses:
        constants, spread = level.constants - self.constants, level.spread.unsqueeze(1)
        pull = self.shared_pull - torch.cat([level.centre, constants], -1) @ self.shared_coupling.T
        shared = _of_weights(level.root, self.shared_precision, pull)
        factor = _factor(spread.mT @ self.precision @ spread)
        own = self.pull - times(self.precision, level.centre.unsqueeze(1) - self.values)

        def groups_at(weights: Tensor) -> _Guess:
            others = torch.cat([constants, times(level.root, weights)], -1)
            pull = (own - torch.einsum("gka,ca->cgk", self.coupling, others)) @ level.spread
            return _Guess(factor, _whitened(factor, pull.unsqueeze(-1)).squeeze(-1))

        guesses: _Guesses = shared, groups_at
        for _ in range(self.turns):
            groups = guesses[1](weights := guesses[0].at(0 * shared.offset))
            guesses = _about(level, groups.at(0 * groups.offset), weights)
        return guesses


def _about(level: Level, effects: Tensor, weights: Tensor) -> _Guesses:
    """From the level's own quadratic at one point."""
    own, cross, precision = level.quadratic(effects, weights)
    gain, coupling, shared = own[..., :-1, :-1], cross[..., :-1, :], times(level.root, weights)
    factor, pull = (
        _factor(gain),
        own[..., :-1, -1] + times(gain, effects) + times(coupling, shared.unsqueeze(1)),
    )
    whitened = _whitened(factor, torch.cat([coupling, pull.unsqueeze(-1)], -1))
    taken = whitened.flatten(1, 2).mT @ whitened.flatten(1, 2)
    shared_pull = (
        cross[..., -1, :].sum(1) + times(precision, shared) + (coupling * effects.unsqueeze(-1)).sum((1, 2))
    )

    def groups_at(weights: Tensor) -> _Guess:
        return _Guess(
            factor, whitened[..., -1] - times(whitened[..., :-1], times(level.root, weights).unsqueeze(1))
        )

    return _of_weights(level.root, precision - taken[:, :-1, :-1], shared_pull - taken[:, :-1, -1]), groups_at


def _of_weights(root: Tensor, precision: Tensor, pull: Tensor) -> _Guess:
    factor = _factor(root.mT @ precision @ root)
    return _Guess(factor, _whitened(factor, root.mT @ pull.unsqueeze(-1)).squeeze(-1))


def _factor(gain: Tensor) -> Tensor:
    """For a standard normal prior, to whose precision the data add `gain`."""
    factor, failed = torch.linalg.cholesky_ex(gain + identity_like(gain))
    return factor.masked_fill(failed[..., None, None] > 0, torch.nan)


def _whitened(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)
