"""The measurements of groups, which are independent once the shared GPs are given at their anchors.

A group's rows are y = η(θ_g) + P s + Q u + ε. The shared s is among the parameters. The group's own u is
integrated out as in `reduction`, by one small factorisation for each group.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, gaussian_log_density, identity_like, inverse_root
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known
from dcto_torch.inference.parameters import Values
from dcto_torch.models.groups.population import SHARED, GroupPrior, Own
from dcto_torch.models.groups.rows import GroupRows
from dcto_torch.models.observations.likelihood import LeftOutRows, log_normal_density
from dcto_torch.models.observations.noise import Autoregressive, Independent
from dcto_torch.models.observations.reduction import NO_INFORMATION, Observations, Reduced
from dcto_torch.models.observations.tilting import STUDENT_VARIANCE

# Of the shared GPs' variance. It lets a smooth kernel be factored, and is far below any measurement's error.
_JITTER = 1e-7


@dataclass(frozen=True)
class Grouping:
    """All that does not move. `known` is the known part of the shared bias."""

    prior: GroupPrior
    rows: GroupRows
    observations: Observations
    known: Known | None

    def simulated(self, constants: Tensor) -> Tensor:
        """At each row, `... x outputs x rows`, for `... x (groups or 1) x parameters` constants."""
        by_row = constants if constants.shape[-2] == 1 else constants.index_select(-2, self.rows.group_of_row)
        mean = self.prior.simulator.mean(Points.of(self.rows.sites, by_row))
        return mean.expand(*constants.shape[:-2], *self.observations.values.shape)

    @property
    def approximations(self) -> list[str]:
        seen, prior = self.observations, self.prior
        notes = {
            f"The shared GPs are interpolated from {len(seen.anchors)} of the {len(seen.sites):,} measured settings.": not (
                seen.exact or prior.spec.is_exact
            ),
            f"What is a group's own is interpolated from {self.rows.anchors.shape[-1]} of its settings.": prior.has_process
            and not self.rows.exact,
            "Beyond its error at the typical constants, the emulator is taken to err independently for each group.": prior.is_emulated,
            "A relative error is sized without the group's own bias.": prior.has_process
            and seen.shape is not None,
        }
        return [note for note, applies in notes.items() if applies]

    @cached_property
    def values(self) -> Tensor:
        """The measurements, less the known bias."""
        seen = self.observations.values
        return seen if self.known is None else seen - self.known.mean(Points.of(self.rows.sites))


@dataclass(frozen=True)
class SharedLikelihood:
    """A `Likelihood` that knows the shared GPs. `covariance` gives theirs at the anchors."""

    grouping: Grouping
    values: Values
    covariance: Callable[[], Tensor]

    @cached_property
    def root(self) -> Tensor:
        """L, for s = L w."""
        factor, failed = torch.linalg.cholesky_ex(add_diagonal(self._covariance, self._jitter))
        return factor.masked_fill(failed[..., None, None] > 0, math.nan)

    def shared(self, weights: Tensor) -> Tensor:
        """s, `... x outputs x anchors`."""
        shape = len(self.grouping.values), len(self.grouping.observations.anchors)
        if not weights.shape[-1]:
            return weights.new_zeros(*weights.shape[:-1], *shape)
        return (self.root @ weights.unflatten(-1, shape).unsqueeze(-1)).squeeze(-1)

    @cached_property
    def reduced(self) -> Reduced:
        shared = self.shared(self.values[SHARED])
        return Reduced(shared, self._jitter[..., None, None] * identity_like(shared), shared.new_zeros(()))

    def log_density(self) -> Tensor:
        return self.by_group().log_densities.sum(-1)

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        return self.by_group().leave_one_out()

    def simulate(self, anchors: Tensor, generator: torch.Generator) -> Tensor:
        raise AssertionError("Only a MAP fit simulates measurements, and it takes no groups.")

    def by_group(self) -> "GroupLikelihood":
        effects = self.grouping.prior.effects(self.values)
        return GroupLikelihood(self.grouping, self.values, effects, self.shared(self.values[SHARED]))

    @cached_property
    def _covariance(self) -> Tensor:
        return self.covariance()

    @cached_property
    def _jitter(self) -> Tensor:
        return _JITTER * self._covariance.diagonal(dim1=-2, dim2=-1).mean(-1) + 1e-30


class _Projection(NamedTuple):
    """For Σ up to its factor: Σ⁻¹ Q by rows and tiled, (Qᵀ Σ⁻¹ Q)⁻¹, and the log determinant of its inverse."""

    weighted: Tensor
    tiled: Tensor
    noise: Tensor
    log_gram: Tensor


@dataclass(frozen=True)
class GroupLikelihood:
    """For the groups' `effects` and the `shared` GPs. Matrices are `... x outputs x groups x m x m`."""

    grouping: Grouping
    values: Values
    effects: Tensor
    shared: Tensor

    @cached_property
    def log_densities(self) -> Tensor:
        """`... x outputs x groups`."""
        seen, rows, residuals = self.grouping.observations, self.grouping.rows, self._residuals
        if self._is_rowwise:
            assert seen.shape is not None
            return rows.totals(seen.shape.log_density(residuals, self._variances).where(seen.observed, 0.0))
        solved, scale = self._errors.solve(residuals.unsqueeze(-1)).squeeze(-1), self._scale.unsqueeze(-1)
        terms = (
            residuals * solved / scale
            + self._errors.log_variances()
            + seen.observed * torch.log(2 * math.pi * scale)
        )
        if not self.grouping.prior.has_process:
            return rows.totals(terms) / -2
        pull, estimate = self._estimated(residuals.unsqueeze(-1))
        taken = (pull * estimate).sum((-2, -1)) / scale + pull.shape[-2] * torch.log(2 * math.pi * scale)
        leftover = rows.totals(terms) - taken + self._projection.log_gram
        return gaussian_log_density(estimate.squeeze(-1), self._covariance) - leftover / 2

    def normal_equations(self, slopes: Tensor) -> Tensor:
        """Xᵀ C⁻¹ X for each group, where X holds the `slopes` of its rows and then their residuals.

        `slopes` is `... x outputs x rows x c`, and C is the covariance of the rows. The outputs are summed.
        """
        rows, errors, residuals, scale = self.grouping.rows, self._errors, self._residuals, self._scale
        if self._is_rowwise:
            errors, residuals = self._reweighted()
        columns = torch.cat([slopes, residuals.unsqueeze(-1)], -1)
        gram = rows.products(rows.tiled(columns), rows.tiled(errors.solve(columns)))
        if not self.grouping.prior.has_process:
            return (gram / scale[..., None, None, None]).sum(-4)
        pull, estimate = self._estimated(columns)
        whitened = self._root @ estimate
        return ((gram - pull.mT @ estimate) / scale[..., None, None, None] + whitened.mT @ whitened).sum(-4)

    def leave_one_out(self) -> LeftOutRows:
        """Given each group's constants and the shared GPs."""
        seen, rows, residuals = self.grouping.observations, self.grouping.rows, self._residuals
        if self._is_rowwise:
            assert seen.shape is not None
            factors = torch.where(seen.shape.student, STUDENT_VARIANCE, 1.0).unsqueeze(-1)
            errors = residuals.masked_fill(seen.shape.sides != 0, math.nan)
            variances = (factors * self._variances).expand_as(errors)
            return LeftOutRows(errors, variances, seen.shape.log_density(residuals, self._variances))
        scale = self._scale.unsqueeze(-1)
        pull, precision = (
            self._errors.solve(residuals.unsqueeze(-1)).squeeze(-1) / scale,
            self._errors.diagonal / scale,
        )
        if self.grouping.prior.has_process:
            weighted, _, noise, _ = self._projection
            whitened = self._root @ noise
            # C⁻¹ = Σ⁻¹ - Σ⁻¹ Q M Qᵀ Σ⁻¹.
            middle = noise / scale[..., None, None] - whitened.mT @ whitened
            explained = (middle.index_select(-3, rows.group_of_row) @ weighted.unsqueeze(-1)).squeeze(-1)
            pulls = (
                self._estimated(residuals.unsqueeze(-1))[0].squeeze(-1).index_select(-2, rows.group_of_row)
            )
            pull, precision = pull - (explained * pulls).sum(-1), precision - (explained * weighted).sum(-1)
        variances = (1 / precision.clamp(min=1e-300)).expand_as(pull)
        return LeftOutRows(pull * variances, variances, log_normal_density(pull * variances, variances))

    def learned(self) -> tuple[Tensor, Tensor]:
        """For each group's own GP at its anchors: W, and W times its estimate, as in `Conditional`."""
        return self._root, (self._root @ self._estimated(self._residuals.unsqueeze(-1))[1]).squeeze(-1)

    @cached_property
    def constants(self) -> Tensor:
        return self.grouping.prior.constants(self.values, self.effects)

    @cached_property
    def simulated(self) -> Tensor:
        return self.grouping.simulated(self.constants)

    @cached_property
    def _residuals(self) -> Tensor:
        seen, residuals = self.grouping.observations, self.grouping.values - self.simulated
        if not self.grouping.prior.spec.is_exact:
            residuals = residuals - self.shared @ seen.interpolation.T
        return residuals.where(seen.observed, 0.0)

    @property
    def _is_rowwise(self) -> bool:
        return self.grouping.observations.shape is not None and not self.grouping.prior.has_process

    @cached_property
    def _variances(self) -> Tensor:
        """Of each row's error, when they are not plainly Gaussian. A relative one leaves out the group's bias."""
        seen = self.grouping.observations
        assert seen.shape is not None
        variances = self.values["noise_scale"].unsqueeze(-1) / seen.errors.diagonal.where(seen.observed, 1.0)
        if "noise_relative" not in self.values:
            return variances
        sizes = seen.values - self._residuals - seen.shape.zero
        return variances + (self.values["noise_relative"].unsqueeze(-1) * sizes).square()

    @property
    def _scale(self) -> Tensor:
        scale = self.values["noise_scale"]
        return scale if self.grouping.observations.shape is None else torch.ones_like(scale)

    @cached_property
    def _errors(self) -> Independent | Autoregressive:
        seen = self.grouping.observations
        assert isinstance(seen.errors, Independent)
        if seen.shape is not None:
            return Independent(seen.observed / self._variances)
        if seen.neighbours is None:
            return seen.errors
        return Autoregressive(seen.errors, seen.neighbours, self.values["noise_memory"])

    def _reweighted(self) -> tuple[Independent, Tensor]:
        """Gaussian errors, and residuals, that have the slope of the true ones and about their curvature."""
        seen, residuals = self.grouping.observations, self._residuals
        assert seen.shape is not None
        _, slope, bend, _ = seen.shape.tilted(residuals, torch.zeros_like(residuals), self._variances)
        precision = (
            torch.maximum(bend, slope.square() / ((slope * residuals).abs() + 2)) + 1e-6 / self._variances
        )
        return Independent(precision * seen.observed), slope / precision

    @cached_property
    def _projection(self) -> _Projection:
        rows = self.grouping.rows
        weighted = self._errors.solve(rows.interpolation.expand(len(self.grouping.values), -1, -1))
        gram = rows.products(rows.tiled(rows.interpolation), tiled := rows.tiled(weighted))
        largest = gram.detach().diagonal(dim1=-2, dim2=-1).amax(-1)
        root = inverse_root(add_diagonal(gram, NO_INFORMATION + 1e-11 * largest))
        return _Projection(
            weighted, tiled, root.mT @ root, -2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        )

    def _estimated(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Qᵀ Σ⁻¹ `columns`, and the least-squares values at the anchors that this gives."""
        rows = self.grouping.rows
        pull = rows.products(self._projection.tiled, rows.tiled(columns))
        return pull, self._projection.noise @ pull

    @cached_property
    def own(self) -> Own:
        """The groups at their anchors."""
        rows = self.grouping.rows
        mean = self.simulated[..., rows.anchors].transpose(-3, -2)
        return self.grouping.prior.located(self.values, rows.sites[rows.anchors], self.constants, mean)

    @cached_property
    def _covariance(self) -> Tensor:
        own = self.grouping.prior.covariance(self.values, self.own, self.own).transpose(-4, -3)
        return own + self._scale[..., None, None, None] * self._projection.noise

    @cached_property
    def _root(self) -> Tensor:
        return inverse_root(self._covariance)
