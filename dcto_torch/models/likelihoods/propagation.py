"""Errors that are not plainly Gaussian, by expectation propagation (Minka 2001).

They are replaced by Gaussian ones that have the same effect on reality. With no GP in the model nothing needs
replacing, and the likelihood is exact.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, outer, times
from dcto_torch.inference.parameters import Values
from dcto_torch.models.likelihoods.protocol import Latents, LeftOutRows
from dcto_torch.models.likelihoods.rows import RowErrors
from dcto_torch.models.observations.reduction import Observations, Reduced
from dcto_torch.models.observations.tilting import Tilted

# A fixed number of sweeps keeps the density a smooth function. `tests/models/test_likelihood.py` checks them.
_SWEEPS, _SWEEPS_IF_MILD = 5, 4
# A censored value far inside its limit brings no precision. It keeps this share of a plain value's.
_LEAST_BEND = 1e-3
# The share of the variance at its site that such a floor may remove.
_MOST_EXPLAINED = 0.9
# In sds of a row's error: how far its size may move its stand-in.
_MOST_LEAN = 3.0
# In squared sds: the misfit that a row may be given back, beyond what it would have once settled.
_SLACK = 2.0


class _Cavity(NamedTuple):
    """What all the other rows say of the GP at each row, and the `misses` of the fit with that row."""

    mean: Tensor
    variance: Tensor
    misses: Tensor


@dataclass(frozen=True)
class Propagated:
    """A `Likelihood`, for observations that have a `shape`."""

    observations: Observations
    values: Values
    latents: Latents

    @cached_property
    def rows(self) -> RowErrors:
        return RowErrors(self.observations, self.values, self.latents.blur())

    @cached_property
    def reduced(self) -> Reduced:
        reduced, cavity, pseudo, precision = self._propagated
        tilted, variances = self._tilted(cavity), cavity.variance + 1 / precision
        # Where the sweeps have not settled, the rows would each be given back a misfit that they share, and
        # make a false mode. So none gets much more than it would once settled.
        misfits = ((pseudo - cavity.mean).square() / variances).minimum(
            tilted.slope.square() / tilted.bend + _SLACK
        )
        corrections = tilted.log_mass + (misfits + torch.log(2 * math.pi * variances)) / 2
        corrections = corrections.where(self.observations.observed, 0.0)
        return Reduced(reduced.residual, reduced.noise, reduced.log_leftover + corrections.sum(-1))

    def log_density(self) -> Tensor:
        densities = self.rows.log_density(self._residuals)
        return densities.where(self.observations.observed, 0.0).sum(-1)

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        """Returns each row's error and variance given the others. A censored row has no error."""
        cavity = self._propagated[1]
        errors = (self._residuals - cavity.mean).masked_fill(self.rows.shape.sides != 0, math.nan)
        variances = self.rows.predictive_variances(cavity.misses)
        return LeftOutRows(errors, cavity.variance + variances, self._tilted(cavity).log_mass)

    def simulate(self, inducing: Tensor, generator: torch.Generator) -> Tensor:
        return self.rows.draw(self._residuals - inducing @ self.observations.interpolation.T, generator)

    @cached_property
    def _residuals(self) -> Tensor:
        return self.observations.row_residuals(self.latents.mean()).where(self.observations.observed, 0.0)

    @property
    def _sweeps(self) -> int:
        shape, blur = self.rows.shape, self.rows.blur
        if shape.is_heavy or shape.is_censored:
            return _SWEEPS
        is_gaussian = (
            not shape.counts
            and "noise_relative" not in self.values
            and (blur is None or len(blur.offsets) == 1)
        )
        return 1 if is_gaussian else _SWEEPS_IF_MILD

    def _tilted(self, cavity: _Cavity) -> Tilted:
        errors, variances = self._residuals - cavity.mean, self.rows.gauge_variances(cavity.misses)
        log_mass, slope, bend, by_variance = self.rows.tilted(errors, cavity.variance, variances)
        # A wild value bends the wrong way. With this floor its stand-in lies near it and has the weight that
        # reweighted least squares would give, so the sweeps settle even when every row is wild.
        least = slope.square() / ((slope * errors).abs() + 2)
        least = least + _LEAST_BEND / (cavity.variance + self.rows.variances(cavity.misses) + errors.square())
        bend = torch.maximum(bend, torch.minimum(least, _MOST_EXPLAINED / cavity.variance.clamp(min=1e-30)))
        if "noise_relative" not in self.values:
            return Tilted(log_mass, slope, bend, by_variance)
        # A relative error's size is itself evidence of the true value. This adds it, to first order.
        left = (1 - bend * cavity.variance).clamp(min=1e-13)
        sizes = self.observations.values - cavity.misses - self.rows.shape.zero
        growth = 2 * self.values["noise_relative"].unsqueeze(-1).square() * sizes
        lean = growth * (by_variance + cavity.variance * bend.square() / left)
        lean = lean * (1 + lean.square() * left / bend / _MOST_LEAN**2).rsqrt()
        log_mass = log_mass - lean.square() * left * cavity.variance / 2
        return Tilted(log_mass, slope + left * lean, bend, by_variance)

    @cached_property
    def _propagated(self) -> tuple[Reduced, _Cavity, Tensor, Tensor]:
        """The Gaussian stand-ins reduced; the cavities; and each stand-in's residual and precision."""
        seen, covariance = self.observations, self.latents.covariance()
        zeros = torch.zeros_like(self._residuals)
        cavity = _Cavity(zeros, seen.at_rows(covariance).clamp(min=0), zeros)
        for _ in range(self._sweeps):
            _, slope, bend, _ = self._tilted(cavity)
            precision = bend / (1 - bend * cavity.variance).clamp(min=1e-13)
            pull = precision * (cavity.mean + slope / bend)
            reduced = seen.reduce_weighted(pull / precision, precision * seen.observed)
            root = inverse_root(covariance + reduced.noise)
            explained = root @ reduced.noise
            mean = (
                reduced.residual - times(explained.mT, times(root, reduced.residual))
            ) @ seen.interpolation.T
            variance = seen.at_rows(reduced.noise - outer(explained.mT, explained.mT)).clamp(min=0)
            mean, variance = mean.where(seen.observed, 0.0), variance.where(seen.observed, 0.0)
            left = (1 - precision * variance).clamp(min=1e-13)
            cavity = _Cavity((mean - variance * pull) / left, variance / left, self._residuals - mean)
        return reduced, cavity, pull / precision, precision
