"""Errors that are relative, heavy-tailed or censored, one row at a time.

A Student t is a mixture of Gaussians over their precision, so each row's likelihood can be integrated against
a Gaussian cavity in closed form. Everything is `... x outputs x rows`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from dcto_torch.models.observations.counts import CountLaw

# The usual choice for robust regression (Lange, Little and Taylor 1989). The variance is still finite.
DEGREES = 4
STUDENT_VARIANCE = DEGREES / (DEGREES - 2)
"""Of a Student t whose scale is one."""

# Log precisions, between which the mixture is within 0.1% of the t law out to ten thousand scales.
_LOWEST, _HIGHEST, _COMPONENTS = -22.0, 2.3, 28
_LOG_STUDENT = math.lgamma((DEGREES + 1) / 2) - math.lgamma(DEGREES / 2) - math.log(DEGREES * math.pi) / 2


class Tilted(NamedTuple):
    """The log of a likelihood's average under a Gaussian; in the mean, its slope and minus its curvature.

    `by_variance` is its slope in the error's variance.
    """

    log_mass: Tensor
    slope: Tensor
    bend: Tensor
    by_variance: Tensor


@dataclass(frozen=True)
class Shape:
    """`sides` is -1 where the true reading is below a row's value, 1 where above, and else 0.

    `student` and `relative` say which outputs' errors are so. A relative error is measured from `zero`. The
    flags say whether any output's errors are Student's, and whether any cell is censored. The outputs that
    are `counted` have laws of their own, which `counts` holds by their places.
    """

    sides: Tensor
    student: Tensor
    relative: Tensor
    zero: Tensor
    is_heavy: bool
    is_censored: bool
    counted: Tensor
    counts: Mapping[int, CountLaw]

    def log_density(self, errors: Tensor, variances: Tensor) -> Tensor:
        """Returns the log density of the rows' values less the true ones.

        For Student errors, `variances` are squared scales.
        """
        if self.is_censored:
            return self.tilted(errors, torch.zeros_like(variances), variances).log_mass
        squares = errors.square() / variances
        heavy = _LOG_STUDENT - (DEGREES + 1) / 2 * torch.log1p(squares / DEGREES)
        return (
            heavy.where(self.student.unsqueeze(-1), -(squares + math.log(2 * math.pi)) / 2)
            - variances.log() / 2
        )

    def tilted(self, errors: Tensor, uncertainties: Tensor, variances: Tensor) -> Tilted:
        """Returns the tilted moments, for true values known to within variances of `uncertainties`."""
        factors, log_weights = self._mixture
        totals = uncertainties.unsqueeze(-1) + variances.unsqueeze(-1) * factors
        slopes, bends = errors.unsqueeze(-1) / totals, 1 / totals
        logs = -(slopes * errors.unsqueeze(-1) + torch.log(2 * math.pi * totals)) / 2
        if self.is_censored:
            sides, is_plain = self.sides.unsqueeze(-1), self.sides.unsqueeze(-1) == 0
            z = -sides * errors.unsqueeze(-1) * totals.rsqrt()
            mills = math.sqrt(2 / math.pi) / torch.special.erfcx(-z.clamp(max=20) / math.sqrt(2))
            logs, slopes = (
                logs.where(is_plain, log_ndtr(z)),
                slopes.where(is_plain, sides * mills * totals.rsqrt()),
            )
            bends = bends.where(is_plain, (mills * (mills + z)).clamp(0, 1) / totals)
        logs = logs + log_weights
        shares = logs.softmax(-1)
        slope = (shares * slopes).sum(-1)
        bend = (shares * (bends - (slopes - slope.unsqueeze(-1)).square())).sum(-1)
        by_variance = (shares * factors * (slopes.square() - bends)).sum(-1) / 2
        return Tilted(logs.logsumexp(-1), slope, bend, by_variance)

    @cached_property
    def _mixture(self) -> tuple[Tensor, Tensor]:
        """Each component's factor on the variance, and its log weight: `outputs x 1 x components`."""
        if not self.is_heavy:
            return self.zero.new_ones(1), self.zero.new_zeros(1)
        logs = torch.linspace(_LOWEST, _HIGHEST, _COMPONENTS, dtype=self.zero.dtype, device=self.zero.device)
        return (-logs * self.student[:, None, None]).exp(), (DEGREES / 2 * (logs - logs.exp())).log_softmax(0)
