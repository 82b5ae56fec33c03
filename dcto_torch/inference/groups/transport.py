"""A transport map that takes the latents of a `Hierarchy` to nearly standard normal residuals.

Where the data pin a group down, its latents must move whenever the hyperparameters do, which makes a funnel.
So the chains move in the residuals of a Laplace approximation to the latents' conditional posterior (Kleppe
2019). That is only a change of variables: a poor approximation costs speed alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch import clock
from dcto_torch.gp.algebra import identity_like
from dcto_torch.inference.groups.hierarchy import (
    Hierarchy,
    LatentModel,
    Latents,
    Level,
    pooled_products,
    times,
)


class UnitGaussians(NamedTuple):
    """One for each unit. Its precision is L Lᵀ, for the `factor` L, and its mean is L⁻ᵀ `offset`."""

    factor: Tensor
    offset: Tensor

    def latents(self, residuals: Tensor | float) -> Tensor:
        whitened = (self.offset + residuals).unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True).squeeze(-1)

    def residuals(self, latents: Tensor) -> Tensor:
        return times(self.factor.mT, latents) - self.offset


@dataclass(frozen=True)
class LaplaceApproximation:
    """The latents' posterior under normal equations, as a Gaussian for each level given those before it.

    By level, it holds `Level.ancestors`, R, L, and L⁻¹ Rᵀ times the columns of b and of the ancestors.
    """

    ancestors: Sequence[Sequence[Tensor]]
    roots: Sequence[Tensor]
    factors: list[Tensor]
    whitened: list[Tensor]

    @classmethod
    def of(
        cls, ancestors: Sequence[Sequence[Tensor]], roots: Sequence[Tensor], equations: Sequence[Tensor]
    ) -> "LaplaceApproximation":
        """Solves by block elimination from the last level up, which costs in proportion to the units."""
        left, factors, whitened = list(equations), [], []
        for outer, root in zip(reversed(ancestors), reversed(roots), strict=True):
            rows, size = root.mT @ left.pop(), root.shape[-1]
            others, own = rows.split([rows.shape[-1] - size, size], -1)
            factor, failed = torch.linalg.cholesky_ex(own @ root + identity_like(root))
            factors.append(factor.masked_fill(failed[..., None, None] > 0, torch.nan))
            whitened.append(solved := torch.linalg.solve_triangular(factors[-1], others, upper=False))
            for place, owners in enumerate(outer):
                units, size, width = left[place].shape[-3:]
                columns = solved[..., :width]
                left[place] = left[place] - pooled_products(columns[..., -size:], columns, owners, units)
        return cls(ancestors, roots, factors[::-1], whitened[::-1])

    @property
    def log_jacobian(self) -> Tensor:
        """The log Jacobian of the map from residuals to latents."""
        return -torch.cat([each.diagonal(0, -2, -1).flatten(-2) for each in self.factors], -1).log().sum(-1)

    def after(self, earlier: Latents) -> UnitGaussians:
        """Returns the Gaussian of the next level, given the latents of the `earlier` ones."""
        place = len(earlier)
        offset, coupling = self.whitened[place][..., 0], self.whitened[place][..., 1:]
        above = zip(self.roots, earlier, self.ancestors[place], strict=False)
        if values := [times(root, each).index_select(-2, owners) for root, each, owners in above]:
            offset = offset - times(coupling, torch.cat(values, -1))
        return UnitGaussians(self.factors[place], offset)

    def latents(self, residuals: Sequence[Tensor | float]) -> list[Tensor]:
        """Returns the latents of as many levels as there are `residuals` for."""
        latents: list[Tensor] = []
        for each in residuals:
            latents.append(self.after(latents).latents(each))
        return latents

    def residuals(self, latents: Latents) -> list[Tensor]:
        return [self.after(latents[:place]).residuals(each) for place, each in enumerate(latents)]


@dataclass(frozen=True)
class Transport:
    """Gives the Laplace approximation for any hyperparameters.

    It starts from `stored` normal equations, which are quick but linear in the constants and blind to the
    noise. An error in them holds the hyperparameters in place: a small one in each of many groups, or a large
    one where a bias makes up for a constant. Each of the `newton_steps` takes them afresh about the last
    mean, which depends on the hyperparameters alone. With none stored, the first is about zero, which favours
    no mode.
    """

    levels: tuple[Level, ...]
    stored: Sequence[Tensor] | None
    newton_steps: int

    @classmethod
    def about(cls, hierarchy: Hierarchy, draws: Tensor, newton_steps: int = 0) -> "Transport":
        """Builds the transport from an average over the `draws`, to suit all of a curved ridge."""
        totals = [draws.new_zeros(())] * len(hierarchy.levels)
        for hyper, latents in map(hierarchy.split, draws.split(1)):
            clock.check()
            equations = hierarchy.given(hyper).normal_equations(latents)
            totals = [a + b[0].nan_to_num(0.0, 0.0, 0.0) for a, b in zip(totals, equations, strict=True)]
        return cls(hierarchy.levels, [each / len(draws) for each in totals], newton_steps)

    def __call__(self, model: LatentModel) -> LaplaceApproximation:
        laplace, ancestors = None, [level.ancestors for level in self.levels]
        if self.stored is not None:
            equations = [_given(each, model.constants) for each in self.stored]
            laplace = LaplaceApproximation.of(ancestors, model.roots, equations)
        for _ in range(self.newton_steps):
            if laplace is None:
                mean = [model.log_prior.new_zeros(len(model.log_prior), *x.places.shape) for x in self.levels]
            else:
                mean = laplace.latents([0.0] * len(self.levels))
            laplace = LaplaceApproximation.of(ancestors, model.roots, model.quick_normal_equations(mean))
        assert laplace is not None
        return laplace


def _given(equations: Tensor, constants: Tensor) -> Tensor:
    """Returns one level's normal equations, with the columns of the constants taken into b."""
    count = constants.shape[-1]
    pull = equations[..., 0] - torch.nn.functional.linear(
        constants, equations[..., 1 : 1 + count].flatten(0, 1)
    ).unflatten(-1, equations.shape[:2])
    return torch.cat([pull.unsqueeze(-1), equations[..., 1 + count :].expand(len(pull), -1, -1, -1)], -1)
