"""The measurements of groups, which are independent once the GPs that they share are given.

A group's rows are y = η(θ_g) + Σ P s + Q u + ε. Each s is a GP at its inducing points: the shared bias, or
that of an outer level. Those are among the parameters. The group's own u is integrated out, by one small
factorisation for each group, unless the errors are not Gaussian. Then it is sampled too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, identity_like, log_gain
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Known
from dcto_torch.inference.parameters import Parameter, Values
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.groups.levels import GroupLevel
from dcto_torch.models.groups.population import GroupPrior, Own
from dcto_torch.models.groups.rows import GroupRows, LevelRows
from dcto_torch.models.likelihoods.blur import Blur
from dcto_torch.models.likelihoods.gaussian import log_normal_density
from dcto_torch.models.likelihoods.protocol import Latents, LeftOutRows
from dcto_torch.models.likelihoods.rows import RowErrors
from dcto_torch.models.observations.noise import Autoregressive, Correlated, Independent
from dcto_torch.models.observations.reduction import Observations, Reduced
from dcto_torch.models.parameters import STANDARD_NORMAL, Groups
from dcto_torch.models.terms.reality import Reality
from dcto_torch.models.terms.response import Response
from dcto_torch.models.terms.simulator import SimulatorTerm

SHARED = "shared_weights"
"""The standard normals behind the shared GPs' values at their inducing points."""

# Of a sampled GP's variance. It lets a smooth kernel be factored, and is far below any measurement's error.
_JITTER = 1e-7
# On the models' scale. It covers the rounding in a difference of an emulator's covariances.
_EMULATOR_JITTER = 1e-8


@dataclass(frozen=True)
class Grouping:
    """All that does not move. `levels` lays out the rows for each, and `known` is that part of the bias."""

    population: GroupPrior
    levels: list[LevelRows]
    rows: GroupRows
    observations: Observations
    known: Known | None

    @classmethod
    def of(
        cls, population: GroupPrior, seen: Observations, known: Known | None, basis: Basis | None
    ) -> "Grouping":
        levels = [LevelRows.of(level, seen, basis) for level in population.levels]
        return cls(population, levels, GroupRows.of(levels[-1], seen), seen, known)

    @cached_property
    def integrates(self) -> bool:
        """Whether the innermost groups have GPs of their own that are integrated out."""
        return self.population.spec.has_gaussian_tails and self.population.has_process(
            self.population.levels[-1]
        )

    @cached_property
    def sampled(self) -> list[GroupLevel]:
        """The levels whose members' GPs are among the parameters."""
        levels = self.population.levels[: -1 if self.integrates else None]
        return list(filter(self.population.has_process, levels))

    @property
    def parameters(self) -> Groups:
        spec = self.population.spec
        sizes = {SHARED: 0 if spec.is_exact else len(self.observations.inducing)} | {
            level.key("weights"): self.levels[level.depth].inducing.numel() for level in self.sampled
        }
        return {key: [Parameter(STANDARD_NORMAL)] * (len(spec.outputs) * n) for key, n in sizes.items()}

    def simulated(self, response: Response, values: Values, offsets: Tensor) -> Tensor:
        """Returns the simulator at each row, `... x outputs x rows`. The offsets are `... x groups x k`."""
        own = self.population.own(values, offsets).index_select(-2, self.levels[-1].member_of_row)
        mean = response.simulator.mean(self.population.points(response, Points.of(self.rows.sites), own))
        return mean.expand(*mean.shape[:-2], *self.observations.values.shape)

    def footprint(self, reality: Reality) -> int:
        """Returns roughly how many numbers one evaluation of the likelihood needs."""
        groups, size = self.levels[-1].inducing.shape
        own, count = (
            size * self.population.has_process(self.population.levels[-1]),
            len(self.observations.inducing),
        )
        emulated = reality.simulator.model.footprint(len(self.rows.sites) + 2 * own * groups) // 4
        shared = 0 if reality.is_exact else reality.footprint(count, count)
        return self.observations.values.numel() * (3 + own) + emulated + shared

    @property
    def approximations(self) -> list[str]:
        seen, population, notes = self.observations, self.population, []
        if not seen.exact and not population.spec.is_exact:
            notes.append(
                f"The shared GPs are interpolated from {len(seen.inducing)} of the {len(seen.sites):,} "
                "settings."
            )
        notes += [
            f"Each {level.name}'s own bias is interpolated from {rows.inducing.shape[-1]} of its settings."
            for level, rows in zip(population.levels, self.levels, strict=True)
            if population.has_process(level) and not rows.exact
        ]
        if population.is_emulated:
            notes.append(
                "The emulator's errors at the groups' constants are linked only through the typical group."
            )
        if self.integrates and any(noise.is_relative for noise in population.spec.noise):
            notes.append("A relative error is sized without the group's own bias.")
        return notes

    @cached_property
    def known_bias(self) -> Tensor | float:
        return 0.0 if self.known is None else self.known.mean(Points.of(self.rows.sites))


@dataclass(frozen=True)
class SharedLikelihood:
    """A `Likelihood` that knows the shared GPs. The `latents` give their covariance.

    It keeps what no group's effects or GP weights change.
    """

    grouping: Grouping
    simulator: SimulatorTerm
    values: Values
    latents: Latents

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        simulator: SimulatorTerm,
        _: Observations,
        values: Values,
        latents: Latents,
    ) -> "SharedLikelihood":
        """Makes the likelihood. With its first two arguments given, it is a `LikelihoodFactory`."""
        return cls(grouping, simulator, values, latents)

    @cached_property
    def reduced(self) -> Reduced:
        shared = self.shared(self.values[SHARED])
        noise = _jitter(self._covariance)[..., None, None] * identity_like(shared)
        return Reduced(shared, noise, shared.new_zeros(()))

    def log_density(self) -> Tensor:
        return self.by_group().log_densities.sum(-1)

    def leave_one_out(self, root: Tensor) -> LeftOutRows:
        return self.by_group().leave_one_out()

    def simulate(self, inducing: Tensor, generator: torch.Generator) -> Tensor:
        raise AssertionError("Only a MAP fit simulates measurements, and it takes no groups.")

    def by_group(self, latents: Mapping[str, Tensor] | None = None) -> "GroupLikelihood":
        """Returns each group's likelihood.

        Any `latents` take the place of those effects and weights among the values.
        """
        return GroupLikelihood(self, {**self.values, **(latents or {})})

    @cached_property
    def root(self) -> Tensor:
        """The factor L of the shared GPs' covariance, for s = L w."""
        return _root(self._covariance)

    def shared(self, weights: Tensor) -> Tensor:
        """The shared GPs' values s, `... x outputs x inducing`."""
        shape = len(self.grouping.observations.values), len(self.grouping.observations.inducing)
        if not weights.shape[-1]:
            return weights.new_zeros(*weights.shape[:-1], *shape)
        return (self.root @ weights.unflatten(-1, shape).unsqueeze(-1)).squeeze(-1)

    @cached_property
    def bias_roots(self) -> dict[int, Tensor]:
        """The same for the bias of each sampled level, by depth: `... x outputs x members x m x m`."""
        return {level.depth: _root(self.bias_covariances[level.depth]) for level in self.grouping.sampled}

    @cached_property
    def bias_covariances(self) -> list[Tensor]:
        """The covariance K of each member's bias at its inducing points, by level."""
        population, covariances = self.grouping.population, []
        for level, rows in zip(population.levels, self.grouping.levels, strict=True):
            mean = None if population.columns else self.typical[..., rows.inducing].movedim(-2, 0)
            own = Own(self.inducing_sites(level.depth), mean)
            covariance = population.bias_covariance(level, self.values, own, own)
            shape = len(rows.inducing), *self.values["noise_scale"].shape, -1, -1
            covariances.append(covariance.expand(shape).movedim(0, -3))
        return covariances

    def inducing_sites(self, depth: int, axes: int | None = None) -> Tensor:
        """Returns the members' inducing points, `members x ... x m x d`, to broadcast against draws.

        Those have as many `axes` as the values do, unless each is tried with several latents.
        """
        axes = self.values["noise_scale"].dim() - 1 if axes is None else axes
        sites = self.grouping.rows.sites[self.grouping.levels[depth].inducing]
        return sites.reshape(len(sites), *[1] * axes, *sites.shape[1:])

    @cached_property
    def response(self) -> Response:
        return self.simulator.response(self.values)

    @cached_property
    def typical(self) -> Tensor:
        """The simulator at each row, with the median constants."""
        mean = self.response.mean(Points.of(self.grouping.rows.sites))
        return mean.expand(*self.values["noise_scale"].shape, len(self.grouping.rows.sites))

    @cached_property
    def errors(self) -> "_GaussianErrors":
        """The errors' covariance, where they are Gaussian and their size does not depend on the fit."""
        seen, errors = self.grouping.observations, self.grouping.observations.errors
        if seen.neighbours is None:
            return _GaussianErrors(errors, self.values["noise_scale"], self.grouping.rows)
        assert isinstance(errors, Independent)
        linked = Autoregressive(errors, seen.neighbours, self.values["noise_memory"])
        return _GaussianErrors(linked, self.values["noise_scale"], self.grouping.rows)

    @cached_property
    def _covariance(self) -> Tensor:
        return self.latents.covariance()

    @cached_property
    def blur(self) -> Blur | None:
        """That of the rows, at the typical group's constants."""
        return self.latents.blur()


@dataclass(frozen=True)
class _GaussianErrors:
    """Their covariance Σ is `scale` times that of the `errors`, which link no two groups."""

    errors: Independent | Autoregressive | Correlated
    scale: Tensor
    rows: GroupRows

    def solve(self, columns: Tensor) -> Tensor:
        """Returns Σ⁻¹ `columns`."""
        return self.errors.solve(columns) / self.scale[..., None, None]

    @cached_property
    def gram(self) -> Tensor:
        """The matrix Γ = Qᵀ Σ⁻¹ Q of each group."""
        return self.rows.gram(self.errors) / self.scale[..., None, None, None]


@dataclass(frozen=True)
class GroupLikelihood:
    """Each innermost group's, for the latents among the `values`.

    Matrices are `... x outputs x groups x m x m`. C is the covariance of a group's rows.
    """

    shared: SharedLikelihood
    values: Values

    @property
    def grouping(self) -> Grouping:
        return self.shared.grouping

    @cached_property
    def log_densities(self) -> Tensor:
        """The log density of each group's rows, `... x outputs x groups`."""
        seen, rows, residuals = self.grouping.observations, self.grouping.rows, self.residuals
        if seen.shape is not None and not self.grouping.integrates:
            return rows.totals(self._row_errors.log_density(residuals).where(seen.observed, 0.0))
        errors = self._errors
        solved = errors.solve(residuals.unsqueeze(-1))
        terms = (
            residuals * solved.squeeze(-1)
            + errors.errors.log_variances()
            + seen.observed * torch.log(2 * math.pi * errors.scale.unsqueeze(-1))
        )
        if not self.grouping.integrates:
            return rows.totals(terms) / -2
        return log_gain(self._covariance, errors.gram, rows.at_inducing(solved)) - rows.totals(terms) / 2

    def normal_equations(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Returns Xᵀ C⁻¹ X and Qᵀ C⁻¹ X.

        X holds the residuals, and then the `... x outputs x rows x c` slopes.
        """
        rows, is_gaussian = (
            self.grouping.rows,
            self.grouping.observations.shape is None or self.grouping.integrates,
        )
        residuals = self.residuals if is_gaussian else self._reweighted[1]
        columns = torch.cat([residuals.unsqueeze(-1), slopes], -1)
        gram, pull = rows.products(columns, solved := self._errors.solve(columns)), rows.at_inducing(solved)
        if not self.grouping.integrates:
            return gram, pull
        left = self._kept.mT @ pull
        return gram - (self._covariance @ pull).mT @ left, left

    @cached_property
    def precision(self) -> Tensor:
        """The matrix Qᵀ C⁻¹ Q of each group."""
        return self._errors.gram @ self._kept if self.grouping.integrates else self._errors.gram

    def leave_one_out(self) -> LeftOutRows:
        """Predicts each row from its group's others, given the constants and the sampled GPs."""
        seen, rows, residuals = self.grouping.observations, self.grouping.rows, self.residuals
        if seen.shape is not None and not self.grouping.integrates:
            errors = residuals.masked_fill(seen.shape.sides != 0, math.nan)
            variances = self._row_errors.predictive_variances(residuals).expand_as(errors)
            return LeftOutRows(errors, variances, self._row_errors.log_density(residuals))
        solved, own = self._errors.solve(residuals.unsqueeze(-1)), self.grouping.levels[-1]
        pull, precision = solved.squeeze(-1), self._errors.errors.diagonal / self._errors.scale.unsqueeze(-1)
        if self.grouping.integrates:
            # C⁻¹ = Σ⁻¹ - Σ⁻¹ Q M Qᵀ Σ⁻¹, where M is the covariance of u given the rows.
            weighted = self._errors.solve(own.interpolation.expand(len(seen.values), -1, -1))
            left = (self._kept @ self._covariance).index_select(-3, own.member_of_row)
            explained = (left @ weighted.unsqueeze(-1)).squeeze(-1)
            pulls = rows.at_inducing(solved).squeeze(-1).index_select(-2, own.member_of_row)
            pull, precision = pull - (explained * pulls).sum(-1), precision - (explained * weighted).sum(-1)
        variances = (1 / precision.clamp(min=1e-300)).expand_as(pull)
        return LeftOutRows(pull * variances, variances, log_normal_density(pull * variances, variances))

    def learned(self, level: GroupLevel) -> tuple[Tensor, Tensor]:
        """Returns A and a, by which each member's GP has mean kᵀa and variance less kᵀAk anywhere else.

        k is its covariance with the member's inducing points.
        """
        if level not in self.grouping.sampled:
            pull = self.grouping.rows.at_inducing(self._errors.solve(self.residuals.unsqueeze(-1)))
            return self.precision, (self._kept.mT @ pull).squeeze(-1)
        root = self._root(level)
        inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        return inverse.mT @ inverse, (inverse.mT @ self._weights(level)).squeeze(-1)

    @cached_property
    def offsets(self) -> Tensor:
        return self.grouping.population.offsets(self.values)[-1]

    @cached_property
    def simulated(self) -> Tensor:
        if not self.grouping.population.columns:
            return self.shared.typical
        return self.grouping.simulated(self.shared.response, self.values, self.offsets)

    @property
    def fitted(self) -> Tensor:
        """The value of reality at each row, but for any GP that is integrated out."""
        grouping = self.grouping
        fitted = self.simulated + grouping.known_bias
        if not grouping.population.spec.is_exact:
            fitted = fitted + self.shared.shared(self.values[SHARED]) @ grouping.observations.interpolation.T
        for level in grouping.sampled:
            at_inducing = (self._root(level) @ self._weights(level)).squeeze(-1)
            fitted = fitted + grouping.levels[level.depth].interpolated(at_inducing)
        return fitted

    @cached_property
    def residuals(self) -> Tensor:
        seen = self.grouping.observations
        return (seen.values - self.fitted).where(seen.observed, 0.0)

    def _weights(self, level: GroupLevel) -> Tensor:
        """Returns the weights w of a sampled level, as columns."""
        members, size = self.grouping.levels[level.depth].inducing.shape
        return self.values[level.key("weights")].unflatten(-1, (members, -1, size, 1)).transpose(-4, -3)

    def _root(self, level: GroupLevel) -> Tensor:
        if self.grouping.population.is_emulated and level is self.grouping.population.levels[-1]:
            return _root(self._covariance, _EMULATOR_JITTER)
        return self.shared.bias_roots[level.depth]

    @cached_property
    def _variances(self) -> Tensor:
        """The variances of errors that are not plainly Gaussian. A relative one is sized by `fitted`."""
        return self._row_errors.variances(self.residuals)

    @cached_property
    def _row_errors(self) -> RowErrors:
        return RowErrors(self.grouping.observations, self.values, self.shared.blur)

    @cached_property
    def _errors(self) -> _GaussianErrors:
        seen = self.grouping.observations
        if seen.shape is None:
            return self.shared.errors
        precisions = 1 / self._variances if self.grouping.integrates else self._reweighted[0]
        ones = torch.ones_like(self.values["noise_scale"])
        return _GaussianErrors(Independent(precisions * seen.observed), ones, self.grouping.rows)

    @cached_property
    def _reweighted(self) -> tuple[Tensor, Tensor]:
        """The Gaussian precisions and residuals that match the true errors' slope and curvature.

        The curvature is only roughly theirs.
        """
        errors, residuals = self._row_errors, self.residuals
        _, slope, bend, _ = errors.tilted(
            residuals, torch.zeros_like(residuals), errors.gauge_variances(residuals)
        )
        # The second is positive far out in a Student tail, and the floor far inside a censored stretch.
        precision = torch.maximum(bend, slope.square() / ((slope * residuals).abs() + 2))
        precision = precision + 1e-6 / self._variances
        return precision, slope / precision

    @cached_property
    def _covariance(self) -> Tensor:
        """The covariance K of each group's own GP at its inducing points."""
        population, shared = self.grouping.population, self.shared
        if not population.is_emulated:
            return shared.bias_covariances[-1]
        own = population.own(self.values, self.offsets).movedim(-2, 0).unsqueeze(-2)
        located = population.located(shared.response, shared.inducing_sites(-1, own.dim() - 3), own)
        emulated = population.emulator_covariance(shared.response, located, located)
        return shared.bias_covariances[-1] + emulated.movedim(0, -3)

    @cached_property
    def _kept(self) -> Tensor:
        """The matrix (I + K Γ)⁻¹, which takes K to the covariance that the rows leave."""
        gram = self._errors.gram
        return torch.linalg.inv_ex(identity_like(gram) + self._covariance @ gram).inverse


def _jitter(covariance: Tensor, floor: float = 1e-30) -> Tensor:
    return _JITTER * covariance.diagonal(dim1=-2, dim2=-1).mean(-1) + floor


def _root(covariance: Tensor, floor: float = 1e-30) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(add_diagonal(covariance, _jitter(covariance, floor)))
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)
