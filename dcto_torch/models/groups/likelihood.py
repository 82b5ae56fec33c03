"""The measurements of groups, which are independent once the shared GPs are given at their inducing points.

A group's rows are y = η(θ_g) + P s + Q u + ε. The shared s is among the parameters. The group's own u is
integrated out, by one small factorisation for each group.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, identity_like, log_gain
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known
from dcto_torch.inference.parameters import Values
from dcto_torch.models.groups.population import SHARED, GroupPrior
from dcto_torch.models.groups.rows import GroupRows
from dcto_torch.models.likelihoods.gaussian import log_normal_density
from dcto_torch.models.likelihoods.protocol import LeftOutRows, Moment
from dcto_torch.models.observations.noise import Autoregressive, Independent
from dcto_torch.models.observations.reduction import Observations, Reduced
from dcto_torch.models.observations.tilting import STUDENT_VARIANCE
from dcto_torch.models.terms.reality import Reality

# Of the shared GPs' variance. It lets a smooth kernel be factored, and is far below any measurement's error.
_JITTER = 1e-7


@dataclass(frozen=True)
class Grouping:
    """All that does not move. `known` is the known part of the shared bias."""

    prior: GroupPrior
    rows: GroupRows
    observations: Observations
    known: Known | None

    def likelihood(
        self, observations: Observations, values: Values, mean: Moment, covariance: Moment
    ) -> "SharedLikelihood":
        """A `LikelihoodFactory`."""
        return SharedLikelihood(self, values, covariance)

    def footprint(self, reality: Reality) -> int:
        """Roughly how many numbers one evaluation of the likelihood needs."""
        own, count = self.rows.inducing.shape[-1] * self.prior.has_process, len(self.observations.inducing)
        emulated = reality.simulator.model.footprint(len(self.rows.sites) + 2 * own * self.rows.count) // 4
        shared = 0 if reality.is_exact else reality.footprint(count, count)
        return self.observations.values.numel() * (3 + own) + emulated + shared

    def simulated(self, constants: Tensor) -> Tensor:
        """At each row, `... x outputs x rows`, for `... x (groups or 1) x parameters` constants."""
        own, of_row = self.prior.columns, self.rows.group_of_row
        if isinstance(self.prior.simulator, Known):
            # A function takes its columns one at a time, and a shared one need not be repeated for that.
            columns = enumerate(constants.unbind(-1))
            blocks = [
                (
                    x.expand(*x.shape[:-1], self.rows.count).index_select(-1, of_row)
                    if j in own
                    else x[..., :1]
                ).unsqueeze(-1)
                for j, x in columns
            ]
        else:
            blocks = [constants if constants.shape[-2] == 1 else constants.index_select(-2, of_row)]
        mean = self.prior.simulator.mean(Points.of(self.rows.sites, *blocks))
        return mean.expand(*constants.shape[:-2], *self.observations.values.shape)

    @property
    def approximations(self) -> list[str]:
        seen, prior = self.observations, self.prior
        notes = []
        if not seen.exact and not prior.spec.is_exact:
            notes.append(
                f"The shared GPs are interpolated from {len(seen.inducing)} of the {len(seen.sites):,} "
                "settings."
            )
        if prior.has_process and not self.rows.exact:
            notes.append(
                f"A group's own bias is interpolated from {self.rows.inducing.shape[-1]} of its settings."
            )
        if prior.is_emulated:
            notes.append(
                "The emulator's errors at the groups' constants are linked only through the typical group."
            )
        if prior.has_process and seen.shape is not None:
            notes.append("A relative error is sized without the group's own bias.")
        return notes

    @cached_property
    def known_bias(self) -> Tensor | float:
        return 0.0 if self.known is None else self.known.mean(Points.of(self.rows.sites))


@dataclass(frozen=True)
class SharedLikelihood:
    """A `Likelihood` that knows the shared GPs. `covariance` gives theirs at the inducing points."""

    grouping: Grouping
    values: Values
    covariance: Callable[[], Tensor]

    @cached_property
    def root(self) -> Tensor:
        """L, for s = L w."""
        factor, failed = torch.linalg.cholesky_ex(add_diagonal(self._covariance, self._jitter))
        return factor.masked_fill(failed[..., None, None] > 0, math.nan)

    def shared(self, weights: Tensor) -> Tensor:
        """s, `... x outputs x inducing`."""
        shape = len(self.grouping.observations.values), len(self.grouping.observations.inducing)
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

    def simulate(self, inducing: Tensor, generator: torch.Generator) -> Tensor:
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


@dataclass(frozen=True)
class GroupLikelihood:
    """For the groups' `effects` and the `shared` GPs. Matrices are `... x outputs x groups x m x m`.

    Those with the same `values` can share a `memo` of what their effects do not change.
    """

    grouping: Grouping
    values: Values
    effects: Tensor
    shared: Tensor
    memo: dict[str, Tensor] = field(default_factory=dict)

    @cached_property
    def log_densities(self) -> Tensor:
        """`... x outputs x groups`."""
        seen, rows, residuals = self.grouping.observations, self.grouping.rows, self.residuals
        if self._is_rowwise:
            assert seen.shape is not None
            return rows.totals(seen.shape.log_density(residuals, self._variances).where(seen.observed, 0.0))
        solved, scale = self._solved(residuals.unsqueeze(-1)), self._scale.unsqueeze(-1)
        terms = (
            residuals * solved.squeeze(-1)
            + self._errors.log_variances()
            + seen.observed * torch.log(2 * math.pi * scale)
        )
        if not self.grouping.prior.has_process:
            return rows.totals(terms) / -2
        return log_gain(self._covariance, self._gram, rows.at_inducing(solved)) - rows.totals(terms) / 2

    def normal_equations(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Xᵀ C⁻¹ X and Qᵀ C⁻¹ X for each group, where C is the covariance of its rows.

        X holds the `slopes`, `... x outputs x rows x c`, and then the residuals.
        """
        rows = self.grouping.rows
        residuals = self._reweighted[1] if self._is_rowwise else self.residuals
        columns = torch.cat([slopes, residuals.unsqueeze(-1)], -1)
        gram, pull = rows.products(columns, solved := self._solved(columns)), rows.at_inducing(solved)
        if not self.grouping.prior.has_process:
            return gram, pull
        left = self._kept.mT @ pull
        return gram - (self._covariance @ pull).mT @ left, left

    @cached_property
    def precision(self) -> Tensor:
        """Qᵀ C⁻¹ Q."""
        return self._gram @ self._kept if self.grouping.prior.has_process else self._gram

    def leave_one_out(self) -> LeftOutRows:
        """Given each group's constants and the shared GPs."""
        seen, rows, residuals = self.grouping.observations, self.grouping.rows, self.residuals
        if self._is_rowwise:
            assert seen.shape is not None
            factors = torch.where(seen.shape.student, STUDENT_VARIANCE, 1.0).unsqueeze(-1)
            errors = residuals.masked_fill(seen.shape.sides != 0, math.nan)
            variances = (factors * self._variances).expand_as(errors)
            return LeftOutRows(errors, variances, seen.shape.log_density(residuals, self._variances))
        solved = self._solved(residuals.unsqueeze(-1))
        pull, precision = solved.squeeze(-1), self._errors.diagonal / self._scale.unsqueeze(-1)
        if self.grouping.prior.has_process:
            # C⁻¹ = Σ⁻¹ - Σ⁻¹ Q M Qᵀ Σ⁻¹, where M is the covariance of u given the rows.
            weighted = self._solved(rows.interpolation.expand(len(seen.values), -1, -1))
            left = (self._kept @ self._covariance).index_select(-3, rows.group_of_row)
            explained = (left @ weighted.unsqueeze(-1)).squeeze(-1)
            pulls = rows.at_inducing(solved).squeeze(-1).index_select(-2, rows.group_of_row)
            pull, precision = pull - (explained * pulls).sum(-1), precision - (explained * weighted).sum(-1)
        variances = (1 / precision.clamp(min=1e-300)).expand_as(pull)
        return LeftOutRows(pull * variances, variances, log_normal_density(pull * variances, variances))

    def learned(self) -> tuple[Tensor, Tensor]:
        """Qᵀ C⁻¹ Q and Qᵀ C⁻¹ r, by which a group's rows inform its own GP anywhere else."""
        pull = self.grouping.rows.at_inducing(self._solved(self.residuals.unsqueeze(-1)))
        return self.precision, (self._kept.mT @ pull).squeeze(-1)

    @cached_property
    def constants(self) -> Tensor:
        return self.grouping.prior.constants(self.values, self.effects)

    @cached_property
    def simulated(self) -> Tensor:
        return self.grouping.simulated(self.constants)

    @property
    def fitted(self) -> Tensor:
        """Reality at each row, but for the group's own GP."""
        grouping = self.grouping
        fitted = self.simulated + grouping.known_bias
        if grouping.prior.spec.is_exact:
            return fitted
        return fitted + self.shared @ grouping.observations.interpolation.T

    @cached_property
    def residuals(self) -> Tensor:
        seen = self.grouping.observations
        return (seen.values - self.fitted).where(seen.observed, 0.0)

    @property
    def _is_rowwise(self) -> bool:
        return self.grouping.observations.shape is not None and not self.grouping.prior.has_process

    @cached_property
    def _variances(self) -> Tensor:
        """Of errors that are not plainly Gaussian. A relative one is sized without the group's bias."""
        seen = self.grouping.observations
        assert seen.shape is not None
        variances = self.values["noise_scale"].unsqueeze(-1) / seen.errors.diagonal.where(seen.observed, 1.0)
        if "noise_relative" not in self.values:
            return variances
        sizes = seen.values - self.residuals - seen.shape.zero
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
            return self._reweighted[0] if self._is_rowwise else Independent(seen.observed / self._variances)
        if seen.neighbours is None:
            return seen.errors
        return Autoregressive(seen.errors, seen.neighbours, self.values["noise_memory"])

    @cached_property
    def _reweighted(self) -> tuple[Independent, Tensor]:
        """Gaussian errors, and residuals, that have the slope of the true ones and about their curvature."""
        seen, residuals = self.grouping.observations, self.residuals
        assert seen.shape is not None
        _, slope, bend, _ = seen.shape.tilted(residuals, torch.zeros_like(residuals), self._variances)
        precision = (
            torch.maximum(bend, slope.square() / ((slope * residuals).abs() + 2)) + 1e-6 / self._variances
        )
        return Independent(precision * seen.observed), slope / precision

    def _solved(self, columns: Tensor) -> Tensor:
        """Σ⁻¹ `columns`."""
        return self._errors.solve(columns) / self._scale[..., None, None]

    @cached_property
    def _gram(self) -> Tensor:
        """Γ = Qᵀ Σ⁻¹ Q."""
        if "gram" not in self.memo or self.grouping.observations.shape is not None:
            errors = self._errors
            beside = errors.beside if isinstance(errors, Autoregressive) else None
            self.memo["gram"] = (
                self.grouping.rows.gram(errors.diagonal, beside) / self._scale[..., None, None, None]
            )
        return self.memo["gram"]

    @cached_property
    def _covariance(self) -> Tensor:
        """K, of each group's own GP at its inducing points."""
        rows, prior = self.grouping.rows, self.grouping.prior
        if "covariance" not in self.memo or prior.is_emulated:
            mean = self.simulated[..., rows.inducing].transpose(-3, -2)
            own = prior.located(self.values, rows.sites[rows.inducing], self.constants, mean)
            self.memo["covariance"] = prior.covariance(self.values, own, own).transpose(-4, -3)
        return self.memo["covariance"]

    @cached_property
    def _kept(self) -> Tensor:
        """(I + K Γ)⁻¹, which takes K to the covariance that the rows leave."""
        return torch.linalg.inv_ex(identity_like(self._gram) + self._covariance @ self._gram).inverse
