"""The law of one output's counts: Poisson, negative binomial or binomial.

A *latent* is reality on the models' scale: the standardised logarithm of a mean, or log odds.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from torch import Tensor

from dcto_torch.problem.devices import constant
from dcto_torch.problem.scaling import Scale

_NODES, _WEIGHTS = (tuple(each.tolist()) for each in hermegauss(12))
# Of Newton's method, from between the cavity and the count. The quadrature forgives a centre that is off.
_STEPS = 4
# As a share of a row's own variance. Moments of a narrower cavity would be lost in rounding.
_LEAST_UNCERTAINTY = 1e-5
_TINY, _LEAST_DISPERSION = 1e-100, 1e-9


@dataclass(frozen=True)
class CountLaw:
    """Counts are binomial if there are `trials`, one for each row. Otherwise they may be `dispersed`."""

    scale: Scale
    trials: Tensor | None
    dispersed: bool

    def counts(self, values: Tensor) -> Tensor:
        """Returns the counts that standardised measurements stand for."""
        return (self.scale.unscale(values) * (1 if self.trials is None else self.trials)).round()

    def values(self, counts: Tensor) -> Tensor:
        return self.scale.scale(counts / (1 if self.trials is None else self.trials))

    def log_mass(self, counts: Tensor, latents: Tensor, dispersion: Tensor) -> Tensor:
        return self._kernel(counts, latents, dispersion) + self._constant(counts, dispersion)

    def tilted(
        self, values: Tensor, means: Tensor, variances: Tensor, dispersion: Tensor
    ) -> tuple[Tensor, ...]:
        """Returns the log mass of the counts under Gaussian latents; its slope in their mean, and its bend.

        It is Gauss–Hermite quadrature about the mode of their product (Liu and Pierce 1994).
        """
        counts = self.counts(values)
        with torch.no_grad():
            least = _LEAST_UNCERTAINTY / (self._slopes(counts, means, dispersion)[1] + 1e-3)
            precision, own = 1 / (variances + least), self._slopes(counts, values, dispersion)[1]
            centre = torch.lerp(*torch.broadcast_tensors(means, values, own / (own + precision)))
            for _ in range(_STEPS):
                slope, bend = self._slopes(counts, centre, dispersion)
                step = (slope - precision * (centre - means)) / (bend + precision)
                centre = centre + step.clamp(*map(self.scale.scale_difference, (-2.0, 2.0)))
            width = (bend + precision).rsqrt()
        variances, axes = variances + least, [1] * centre.dim()
        nodes, weights = (constant(each, centre).reshape(-1, *axes) for each in (_NODES, _WEIGHTS))
        moves = centre - means + width * nodes
        logs = (
            self._kernel(counts, means + moves, dispersion)
            + (nodes.square() - moves.square() / variances) / 2
        )
        logs = logs + weights.log()
        shares = logs.softmax(0)
        move = (shares * moves).sum(0)
        left = (shares * (moves - move).square()).sum(0)
        log_mass = logs.logsumexp(0) + width.log() - torch.log(2 * math.pi * variances) / 2
        return (
            log_mass + self._constant(counts, dispersion),
            move / variances,
            (1 - left / variances) / variances,
        )

    def distribution(self, latents: Tensor, dispersion: Tensor) -> Any:
        """Returns SciPy's distribution of a count at each of the `latents`."""
        means = self._means(latents).nan_to_num(0.0).clamp(max=1e15).cpu().numpy()
        if self.trials is not None:
            return stats.binom(self.trials.cpu().numpy().astype(np.int64), means)
        if not self.dispersed:
            return stats.poisson(means)
        shape = 1 / dispersion.clamp(min=_LEAST_DISPERSION).cpu().numpy()
        return stats.nbinom(shape, shape / (shape + means))

    def _means(self, latents: Tensor) -> Tensor:
        return self.scale.unscale(latents).clamp(_TINY, None if self.trials is None else 1 - 1e-16)

    def _kernel(self, counts: Tensor, latents: Tensor, dispersion: Tensor) -> Tensor:
        """Returns the part of the log mass that depends on the latents."""
        means = self._means(latents)
        if self.trials is not None:
            return counts * means.log() + (self.trials - counts) * torch.log1p(-means)
        if not self.dispersed:
            return counts * means.log() - means
        dispersion = dispersion.clamp(min=_LEAST_DISPERSION)
        return counts * means.log() - (counts + 1 / dispersion) * torch.log1p(dispersion * means)

    def _constant(self, counts: Tensor, dispersion: Tensor) -> Tensor:
        total = -(counts + 1).lgamma()
        if self.trials is not None:
            return total + (self.trials + 1).lgamma() - (self.trials - counts + 1).lgamma()
        if not self.dispersed:
            return total
        shape = 1 / dispersion.clamp(min=_LEAST_DISPERSION)
        return total + (counts + shape).lgamma() - shape.lgamma() - counts * shape.log()

    def _slopes(self, counts: Tensor, latents: Tensor, dispersion: Tensor) -> tuple[Tensor, Tensor]:
        """Returns about the slope of the log mass in the latents, and minus its curvature."""
        means, width = self._means(latents), self.scale.unscale_difference(1.0)
        if self.trials is not None:
            return width * (counts - self.trials * means), width**2 * self.trials * means * (1 - means)
        excess = 1 + dispersion * means
        return width * (counts - means) / excess, width**2 * means * (
            1 + dispersion * counts
        ) / excess.square()
