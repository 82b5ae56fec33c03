"""Defines polynomial means, whose coefficients are integrated out."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import times
from dcto_torch.gp.coverage import Interaction
from dcto_torch.gp.points import Points

TREND_SD = 2.0
"""On standardised outputs and inputs centred in [-1, 1], this hardly restrains a coefficient."""


@dataclass(frozen=True)
class Trend:
    """Represents the mean h(x)ᵀ c with c ~ N(0, I), which adds h(a)ᵀ h(b) to the kernel.

    After the polynomial's terms come any `interactions`. Those are zero at the data, so they only add
    variance away from them: at a corner, about as much as the linear terms have before any data.
    """

    degree: int
    sd: float
    interactions: tuple[Interaction, ...] = ()

    def size(self, dimensions: int) -> int:
        return (1, 1 + dimensions, (1 + dimensions) * (2 + dimensions) // 2)[self.degree] + len(
            self.interactions
        )

    def __call__(self, points: Points) -> Tensor:
        """Returns h at the points, `... x 1 x (p or 1) x terms`.

        The axis of length one stands for the outputs.
        """
        if self.interactions:
            plain, further = replace(self, interactions=())(points), self._interacting(points)
            return Points((plain, further.unsqueeze(-3))).dense()
        if self.degree == 0:
            return points.blocks[0].new_full((1, 1, 1), self.sd)
        terms = _linear_terms(points)
        if self.degree == 2:
            first, second = torch.triu_indices(terms.shape[-1], terms.shape[-1], device=terms.device)
            terms = terms.index_select(-1, first) * terms.index_select(-1, second)
        return self.sd * terms.unsqueeze(-3)

    def times(self, points: Points, coefficients: Tensor) -> Tensor:
        """Returns h(points) @ `coefficients`, `... x outputs x (p or 1)`.

        A linear one keeps its blocks apart.
        """
        if self.interactions:
            return times(self(points), coefficients)
        if self.degree == 2 and coefficients.dim() == 2 and len(coefficients) <= points.dimensions:
            return self._quadratic_form(points, coefficients)
        if self.degree != 1:
            return times(self(points), coefficients)
        slopes = 2 * self.sd * coefficients[..., 1:]
        total = self.sd * coefficients[..., :1] - slopes.sum(-1, keepdim=True) / 2
        for columns, block in reversed(list(points.spans())):
            total = total + times(block.unsqueeze(-3), slopes[..., columns])
        return total

    def _interacting(self, points: Points) -> Tensor:
        dense = points.dense()
        table = dense.new_tensor(self.interactions)
        x, y = (dense.index_select(-1, places.long()) for places in table.T[:2])
        constant, of_x, of_y, of_product = table.T[2:]
        # Pairs grow as the square of the inputs, and their total variance should grow as the inputs do.
        return self.sd * len(table) ** -0.25 * (constant + of_x * x + y * (of_y + of_product * x))

    def _quadratic_form(self, points: Points, coefficients: Tensor) -> Tensor:
        """Evaluates zᵀ C z, which for a few outputs is quicker than forming every product of z's terms."""
        terms = _linear_terms(points)
        size = terms.shape[-1]
        first, second = torch.triu_indices(size, size, device=terms.device)
        forms = coefficients.new_zeros(len(coefficients), size * size)
        forms = forms.index_copy(-1, first * size + second, self.sd * coefficients).reshape(-1, size)
        products = torch.nn.functional.linear(terms, forms).unflatten(-1, (-1, size))
        return (products * terms.unsqueeze(-2)).sum(-1).mT


def _linear_terms(points: Points) -> Tensor:
    return torch.nn.functional.pad(2 * points.dense() - 1, (1, 0), value=1.0)
