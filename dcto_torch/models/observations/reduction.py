"""The measurements, reduced to one pseudo-measurement at each of a few inducing points.

Write the rows as y = mean + P g + ε, where g is the GP at the inducing points. The generalised least-squares
estimate ĝ = (Pᵀ Σ⁻¹ P)⁻¹ Pᵀ Σ⁻¹ (y - mean) holds all that the rows say about g, so only an inducing points x
inducing points block is ever factored. When P marks the site of each row, this collapses replicates exactly.
With too many sites, P interpolates from some of them, which is an approximation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import inverse_root, outer, times
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.tabulated import Tabulated
from dcto_torch.models.observations.noise import (
    Autoregressive,
    Correlated,
    Errors,
    Independent,
    LaggedGram,
    Neighbours,
)
from dcto_torch.models.observations.tilting import Shape

# The precision of an inducing point at which an output was never measured.
NO_INFORMATION = 1e-30
# A table runs from this share of the least lag, where no error remembers another, to that many usual lags.
_SHORTEST_MEMORY, _LONGEST_MEMORY = 0.04, 1e7
# In numbers: 128 MB.
_LARGEST_TABLE = 16_000_000


@dataclass(frozen=True)
class Reduced:
    """ĝ and the covariance of its error, and the log density of all that the rows hold besides."""

    residual: Tensor
    noise: Tensor
    log_leftover: Tensor


@dataclass(frozen=True)
class _Projection:
    errors: Errors
    noise: Tensor  # (Pᵀ Σ⁻¹ P)⁻¹
    log_determinant: Tensor  # of Σ, plus that of the Gram matrix


@dataclass(frozen=True)
class Observations:
    """Standardised measurements.

    `values` is `outputs x rows`, zero where missing. Row i is at `sites[site_of_row[i]]`. `interpolation` is
    P, `rows x inducing`. `errors` describes Σ up to a factor for each output, which may be learned. They have
    a `shape` unless they are plainly Gaussian.
    """

    sites: Tensor
    site_of_row: Tensor
    inducing: Tensor
    interpolation: Tensor
    values: Tensor
    errors: Independent | Correlated
    neighbours: Neighbours | None = None
    shape: Shape | None = None

    @property
    def exact(self) -> bool:
        return self.inducing is self.sites

    @cached_property
    def observed(self) -> Tensor:
        return self.errors.diagonal > 0

    @cached_property
    def gram(self) -> Tensor:
        """The weight of the inducing points in a least-squares fit to the rows, `outputs x inducing x
        inducing`.
        """
        return self._weighted(self.errors).mT @ self.interpolation

    @cached_property
    def site_weights(self) -> Tensor:
        """Σ⁻¹ P summed over the rows at each site, `outputs x sites x inducing`."""
        weighted = self._weighted(self.errors)
        return weighted.new_zeros(len(weighted), len(self.sites), len(self.inducing)).index_add(
            1, self.site_of_row, weighted
        )

    def reduce(self, mean: Tensor, noise_scale: Tensor, memory: Tensor | None) -> Reduced:
        """Reduces the rows to pseudo-measurements at the inducing points.

        It takes the `mean` at the sites, `... x outputs x sites`, and the factor of each output's Σ.
        """
        projection = self._projection(memory) if memory is None or self._table is None else self._read(memory)
        if self.exact and memory is None:
            # The scatter of replicates about their average does not depend on the mean.
            averages, scatter = self._replicates
            residual = averages - mean
        else:
            residual, _, scatter = self._estimate(self.row_residuals(mean), projection)
        spare = self._spare_rows
        log_leftover = scatter / noise_scale + spare * torch.log(2 * math.pi * noise_scale)
        noise = noise_scale[..., None, None] * projection.noise
        return Reduced(residual, noise, -(log_leftover + projection.log_determinant) / 2)

    def reduce_weighted(self, rows: Tensor, precisions: Tensor) -> Reduced:
        """Does as `reduce` for independent `rows` of residuals, whose `precisions` may vary by draw."""
        errors = Independent(precisions)
        if self.exact:
            gram = precisions @ self.interpolation + NO_INFORMATION
            projection = _Projection(
                errors, torch.diag_embed(1 / gram), errors.log_determinant() + gram.log().sum(-1)
            )
        else:
            projection = self._project(errors, errors.solve(self.interpolation).mT @ self.interpolation)
        residual, _, scatter = self._estimate(rows, projection)
        log_leftover = (
            scatter + self._spare_rows.to(scatter) * math.log(2 * math.pi) + projection.log_determinant
        )
        return Reduced(residual, projection.noise, -log_leftover / 2)

    def at_rows(self, covariance: Tensor) -> Tensor:
        """Returns the variance at each row of a GP that has this `covariance` at the inducing points."""
        if self.exact:
            return covariance.diagonal(dim1=-2, dim2=-1)[..., self.site_of_row]
        return (self.interpolation @ covariance * self.interpolation).sum(-1)

    def log_density(self, mean: Tensor, noise_scale: Tensor, memory: Tensor | None) -> Tensor:
        """Returns the rows' log density, `... x outputs`, if only errors part them from the `mean`."""
        errors, rows = self._errors(memory), self.row_residuals(mean).where(self.observed, 0.0)
        squares = (rows * errors.solve(rows.unsqueeze(-1)).squeeze(-1)).sum(-1)
        log_determinant = self._fixed_log_determinant if memory is None else errors.log_determinant()
        return (
            -(squares / noise_scale + self._counts * torch.log(2 * math.pi * noise_scale) + log_determinant)
            / 2
        )

    def leave_one_out(
        self, mean: Tensor, noise_scale: Tensor, memory: Tensor | None, root: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns each row's error and variance given the others. The `root` is the inverse one of the
        covariance of ĝ.

        They are (Q r)_i / Q_ii and 1 / Q_ii, for the precision Q of all the rows and their residuals r.
        """
        projection, scale = self._projection(memory), noise_scale.unsqueeze(-1)
        residual, unexplained, _ = self._estimate(self.row_residuals(mean), projection)
        weighted = self._weighted(projection.errors)
        averaging = weighted @ projection.noise
        whitened = outer(averaging, root)
        within = projection.errors.diagonal - (averaging * weighted).sum(-1)
        precision = within.clamp(min=0) / scale + whitened.square().sum(-1)
        pull = unexplained / scale + times(whitened, times(root, residual))
        return pull / precision, 1 / precision

    def simulate(
        self,
        mean: Tensor,
        inducing: Tensor,
        noise_scale: Tensor,
        memory: Tensor | None,
        generator: torch.Generator,
    ) -> Tensor:
        """Draws rows for the GP's values at the `inducing`, with fresh errors."""
        scale = noise_scale.expand(inducing.shape[:-1])
        signal = self.values - self.row_residuals(mean) + inducing @ self.interpolation.T
        return (signal + self.fresh_errors(scale, memory, generator)).where(self.observed, 0.0)

    def fresh_errors(self, noise_scale: Tensor, memory: Tensor | None, generator: torch.Generator) -> Tensor:
        """Draws errors for the rows, for each `... x outputs` factor of Σ."""
        standard = normal((*noise_scale.shape, len(self.site_of_row)), generator)
        return noise_scale.sqrt().unsqueeze(-1) * self._errors(memory).colour(standard)

    def without(self, row: int) -> "Observations":
        """Returns the same measurements with one row missing."""
        neighbours = self.neighbours and self.neighbours.without(row)
        return replace(self, errors=self.errors.without(row), neighbours=neighbours)

    def row_residuals(self, mean: Tensor) -> Tensor:
        return self.values - mean.expand(*mean.shape[:-1], len(self.sites))[..., self.site_of_row]

    def _estimate(self, rows: Tensor, projection: _Projection) -> tuple[Tensor, Tensor, Tensor]:
        """Returns ĝ; Σ⁻¹ e, for what it leaves, e = rows - P ĝ; and eᵀ Σ⁻¹ e."""
        estimate = times(
            projection.noise, projection.errors.solve(rows.unsqueeze(-1)).squeeze(-1) @ self.interpolation
        )
        left = rows - estimate @ self.interpolation.T
        solved = projection.errors.solve(left.unsqueeze(-1)).squeeze(-1)
        return estimate, solved, (left * solved).sum(-1)

    def _errors(self, memory: Tensor | None) -> Errors:
        if memory is None:
            return self.errors
        assert isinstance(self.errors, Independent) and self.neighbours is not None
        return Autoregressive(self.errors, self.neighbours, memory)

    def _projection(self, memory: Tensor | None) -> _Projection:
        if memory is None:
            return self._fixed_projection
        return self._project(self._errors(memory), self.gram + self._lagged_gram(memory))

    def _read(self, memory: Tensor) -> _Projection:
        assert self._table is not None
        logarithm = memory.log().nan_to_num(0.0).clamp(*self._memories)
        errors, (noise, log_gram) = self._errors(logarithm.exp()), (each(logarithm) for each in self._table)
        noise = noise.unflatten(-1, (len(self.inducing), -1))
        return _Projection(errors, noise, errors.log_determinant() + log_gram.squeeze(-1))

    @cached_property
    def _memories(self) -> tuple[float, float]:
        """The logarithms of the least and the greatest that the table holds."""
        assert self.neighbours is not None
        lags = self.neighbours.lag[self.neighbours.lag > 0]
        return math.log(_SHORTEST_MEMORY * lags.min()), math.log(_LONGEST_MEMORY * lags.median())

    @cached_property
    def _table(self) -> tuple[Tabulated, Tabulated] | None:
        """The inverse of the Gram matrix and its log determinant, which depend on the memory alone."""
        if self.exact or self.neighbours is None or not self.neighbours.lag.any():
            return None
        if Tabulated.nodes(*self._memories) * self.gram.numel() > _LARGEST_TABLE:
            return None

        def both(logarithms: Tensor) -> Tensor:
            found = self._projection(logarithms.exp().unsqueeze(-1).expand(-1, len(self.values)))
            log_gram = found.log_determinant - found.errors.log_determinant()
            return torch.cat([found.noise.flatten(-2), log_gram.unsqueeze(-1)], -1)

        whole = Tabulated.of(both, *self._memories, self.values)
        return replace(whole, values=whole.values[..., :-1].contiguous()), replace(
            whole, values=whole.values[..., -1:]
        )

    def _weighted(self, errors: Errors) -> Tensor:
        """Returns Σ⁻¹ P."""
        return errors.solve(self.interpolation.expand(len(self.values), -1, -1))

    def _project(self, errors: Errors, gram: Tensor) -> _Projection:
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        ridge = 0.0 if self.exact else 1e-10 * diagonal.amax(-1, keepdim=True)
        root = inverse_root(gram + torch.diag_embed(torch.full_like(diagonal, NO_INFORMATION) + ridge))
        log_gram = -2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return _Projection(errors, root.mT @ root, errors.log_determinant() + log_gram)

    @cached_property
    def _fixed_projection(self) -> _Projection:
        return self._project(self.errors, self.gram)

    @cached_property
    def _lagged_gram(self) -> LaggedGram:
        assert isinstance(self.errors, Independent) and self.neighbours is not None
        return LaggedGram.of(self.errors, self.neighbours, self.interpolation)

    @cached_property
    def _replicates(self) -> tuple[Tensor, Tensor]:
        averages, _, scatter = self._estimate(self.values, self._fixed_projection)
        return averages, scatter

    @cached_property
    def _spare_rows(self) -> Tensor:
        return self._counts - len(self.inducing)

    @cached_property
    def _counts(self) -> Tensor:
        return self.observed.sum(-1)

    @cached_property
    def _fixed_log_determinant(self) -> Tensor:
        return self.errors.log_determinant()
