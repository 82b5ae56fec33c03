"""The measurements for given parameters, as the conditional Gaussian uses them.

Errors that are not Gaussian are replaced by Gaussian ones that have the same effect on reality, by
expectation propagation (Minka 2001). With no GP in the model nothing needs replacing, and the likelihood is
exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, outer, times
from dcto_torch.gp.randomness import normal
from dcto_torch.inference.parameters import Values
from dcto_torch.models.observations.reduction import Observations, Reduced
from dcto_torch.models.observations.tilting import DEGREES, STUDENT_VARIANCE, Shape, Tilted

# A fixed number of sweeps keeps the density a smooth function. `tests/models/test_likelihood.py` checks them.
_SWEEPS, _SWEEPS_IF_ONLY_RELATIVE, _DAMPING = 6, 3, 0.75
# A wild value would take precision away from its site, and one far inside its limit brings none. Each keeps
# this share of a plain value's.
_LEAST_BEND = 1e-3


class LeftOutRows(NamedTuple):
    """Each row's error, variance and log density given the others, `... x outputs x rows`."""

    errors: Tensor
    variances: Tensor
    log_densities: Tensor


class Likelihood(Protocol):
    @property
    def reduced(self) -> Reduced: ...

    def log_density(self) -> Tensor:
        """Of the rows, `... x outputs`, when their errors are all that lies between them and the mean."""

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        """For the inverse `root` of the covariance of the reduced residual."""

    def simulate(self, anchors: Tensor, generator: torch.Generator) -> Tensor:
        """Rows for the GP's values at the `anchors`, with fresh errors."""


def likelihood_of(
    observations: Observations, values: Values, mean: Tensor, covariance: Callable[[], Tensor]
) -> Likelihood:
    """Before any measurement: reality's `mean` at the sites, and the GPs' `covariance` at the anchors."""
    if observations.shape is None:
        return _Gaussian(observations, (mean, values["noise_scale"], values.get("noise_memory")))
    return _Propagated(observations, observations.shape, values, observations.row_residuals(mean), covariance)


@dataclass(frozen=True)
class _Gaussian:
    observations: Observations
    given: tuple[Tensor, Tensor, Tensor | None]

    @cached_property
    def reduced(self) -> Reduced:
        return self.observations.reduce(*self.given)

    def log_density(self) -> Tensor:
        return self.observations.log_density(*self.given)

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        errors, variances = self.observations.leave_one_out(*self.given, root)
        return LeftOutRows(errors, variances, _log_normal(errors, variances))

    def simulate(self, anchors: Tensor, generator: torch.Generator) -> Tensor:
        mean, scale, memory = self.given
        return self.observations.simulate(mean, anchors, scale, memory, generator)


class _Cavity(NamedTuple):
    """What all the other rows say of the GP at each row, and the `variances` of the rows' own errors."""

    mean: Tensor
    doubt: Tensor
    variances: Tensor


@dataclass(frozen=True)
class _Propagated:
    observations: Observations
    shape: Shape
    values: Values
    residuals: Tensor
    covariance: Callable[[], Tensor]

    @cached_property
    def reduced(self) -> Reduced:
        reduced, cavity, pseudo, precision = self._propagated
        stand_in = _log_normal(pseudo - cavity.mean, cavity.doubt + 1 / precision)
        corrections = (self._tilted(cavity).log_mass - stand_in).where(self.observations.observed, 0.0)
        return Reduced(reduced.residual, reduced.noise, reduced.log_leftover + corrections.sum(-1))

    def log_density(self) -> Tensor:
        densities = self.shape.log_density(self._residuals, self._variances(self._residuals))
        return densities.where(self.observations.observed, 0.0).sum(-1)

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        """A censored row has no error."""
        cavity = self._propagated[1]
        errors = (self._residuals - cavity.mean).masked_fill(self.shape.sides != 0, math.nan)
        variances = cavity.variances * torch.where(self.shape.student, STUDENT_VARIANCE, 1.0).unsqueeze(-1)
        return LeftOutRows(errors, cavity.doubt + variances, self._tilted(cavity).log_mass)

    def simulate(self, anchors: Tensor, generator: torch.Generator) -> Tensor:
        """A censored cell stays as it is."""
        seen = self.observations
        misses = self._residuals - anchors @ seen.interpolation.T
        normals = normal((1 + DEGREES, *misses.shape), generator)
        heavy = normals[0] * normals[1:].square().mean(0).rsqrt()
        errors = heavy.where(self.shape.student.unsqueeze(-1), normals[0]) * self._variances(misses).sqrt()
        return (seen.values - misses + errors).where(seen.observed & (self.shape.sides == 0), seen.values)

    @cached_property
    def _residuals(self) -> Tensor:
        return self.residuals.where(self.observations.observed, 0.0)

    def _variances(self, errors: Tensor) -> Tensor:
        """Of each row's error, if the true value lies that far below the row's."""
        seen = self.observations
        variances = self.values["noise_scale"].unsqueeze(-1) / seen.errors.diagonal.where(seen.observed, 1.0)
        if "noise_relative" not in self.values:
            return variances
        return (
            variances
            + (
                self.values["noise_relative"].unsqueeze(-1) * (seen.values - errors - self.shape.zero)
            ).square()
        )

    def _tilted(self, cavity: _Cavity) -> Tilted:
        return self.shape.tilted(self._residuals - cavity.mean, cavity.doubt, cavity.variances)

    @cached_property
    def _propagated(self) -> tuple[Reduced, _Cavity, Tensor, Tensor]:
        """The Gaussian stand-ins reduced; the cavities; and each stand-in's residual and precision."""
        seen, covariance, shape = self.observations, self.covariance(), self.shape
        zeros = torch.zeros_like(self._residuals)
        cavity = _Cavity(zeros, seen.at_rows(covariance).clamp(min=0), self._variances(zeros))
        precision, pull = zeros, zeros
        for sweep in range(_SWEEPS if shape.student.any() or shape.sides.any() else _SWEEPS_IF_ONLY_RELATIVE):
            _, slope, bend = self._tilted(cavity)
            bend = torch.maximum(bend, _LEAST_BEND / (cavity.doubt + cavity.variances))
            wanted = bend / (1 - bend * cavity.doubt).clamp(min=1e-13)
            step = _DAMPING if sweep and shape.student.any() else 1.0
            precision, pull = (
                precision.lerp(wanted, step),
                pull.lerp(wanted * (cavity.mean + slope / bend), step),
            )
            reduced = seen.reduce_weighted(pull / precision, precision * seen.observed)
            root = inverse_root(covariance + reduced.noise)
            explained = root @ reduced.noise
            mean = (
                reduced.residual - times(explained.mT, times(root, reduced.residual))
            ) @ seen.interpolation.T
            doubt = seen.at_rows(reduced.noise - outer(explained.mT, explained.mT)).clamp(min=0)
            mean, doubt = mean.where(seen.observed, 0.0), doubt.where(seen.observed, 0.0)
            left = (1 - precision * doubt).clamp(min=1e-13)
            cavity = _Cavity(
                (mean - doubt * pull) / left, doubt / left, self._variances(self._residuals - mean)
            )
        return reduced, cavity, pull / precision, precision


def _log_normal(errors: Tensor, variances: Tensor) -> Tensor:
    return -(errors.square() / variances + torch.log(2 * math.pi * variances)) / 2
