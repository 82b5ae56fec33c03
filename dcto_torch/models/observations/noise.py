"""How measurement errors relate from row to row. Each kind gives the inverse of their covariance Σ.

A row in which an output is missing has zero precision for it. Vectors are `... x outputs x rows x columns`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor


class Errors(Protocol):
    """The noise seam: Σ, up to a factor for each output."""

    @property
    def diagonal(self) -> Tensor:
        """The diagonal of Σ⁻¹, `... x outputs x rows`."""

    def solve(self, vectors: Tensor) -> Tensor:
        """Returns Σ⁻¹ `vectors`."""

    def log_determinant(self) -> Tensor:
        """Returns the log determinant of Σ, over the rows that were measured."""

    def colour(self, standard: Tensor) -> Tensor:
        """Errors, `... x outputs x rows`, from as many standard normals."""


@dataclass(frozen=True)
class Independent:
    """`diagonal` is 1 / sd², `outputs x rows`."""

    diagonal: Tensor

    def solve(self, vectors: Tensor) -> Tensor:
        return self.diagonal.unsqueeze(-1) * vectors

    def log_determinant(self) -> Tensor:
        return self.log_variances().sum(-1)

    def log_variances(self) -> Tensor:
        return -self.diagonal.where(self.diagonal > 0, 1.0).log()

    def colour(self, standard: Tensor) -> Tensor:
        return standard * self.diagonal.rsqrt().where(self.diagonal > 0, 0.0)

    def without(self, row: int) -> "Independent":
        diagonal = self.diagonal.clone()
        diagonal[:, row] = 0
        return Independent(diagonal)


@dataclass(frozen=True)
class Correlated:
    """`precision` is Σ⁻¹, `outputs x rows x rows`."""

    precision: Tensor

    @property
    def diagonal(self) -> Tensor:
        return self.precision.diagonal(dim1=-2, dim2=-1)

    def solve(self, vectors: Tensor) -> Tensor:
        return torch.einsum("kab,...kbc->...kac", self.precision, vectors)

    def log_determinant(self) -> Tensor:
        return self.log_variances().sum(-1)

    def log_variances(self) -> Tensor:
        """Returns the log variance of each row, given the later ones."""
        return -2 * self._factor.diagonal(dim1=-2, dim2=-1).log()

    def colour(self, standard: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.mT, standard.movedim(0, -1), upper=True).movedim(
            -1, 0
        )

    def without(self, row: int) -> "Correlated":
        column = self.precision[..., row : row + 1]
        precision = self.precision - column * column.mT / column[..., row : row + 1, :].clamp(min=1e-300)
        precision[:, row], precision[:, :, row] = 0, 0
        return Correlated(precision)

    @cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.cholesky(
            self.precision + torch.diag_embed((self.diagonal == 0).to(self.precision))
        )


@dataclass(frozen=True)
class Neighbours:
    """For each output and row, the measured rows `before` and `after` it in its series, and the `lag` to the
    first.

    A row with no neighbour on one side points at itself there.
    """

    before: Tensor
    after: Tensor
    lag: Tensor

    def without(self, row: int) -> "Neighbours":
        """Links the rows on either side of `row` to each other."""
        before, after, lag = self.before.clone(), self.after.clone(), self.lag.clone()
        for k, (earlier, later) in enumerate(
            zip(before[:, row].tolist(), after[:, row].tolist(), strict=True)
        ):
            lag[k, later] = 0 if earlier == row else lag[k, later] + lag[k, row]
            before[k, later] = later if earlier == row else earlier
            after[k, earlier] = earlier if later == row else later
        before[:, row], after[:, row], lag[:, row] = row, row, 0
        return Neighbours(before, after, lag)


@dataclass(frozen=True)
class LaggedGram:
    """What autocorrelation adds to Pᵀ Σ⁻¹ P, summed beforehand over the pairs of rows at each of the `lags`.

    `own` holds each row's product with itself, and `cross` its product with its neighbour.
    """

    lags: Tensor
    own: Tensor
    cross: Tensor

    @classmethod
    def of(cls, marginal: Independent, neighbours: Neighbours, interpolation: Tensor) -> "LaggedGram":
        rows = marginal.diagonal.sqrt().unsqueeze(-1) * interpolation
        earlier = rows.take_along_dim(neighbours.before.unsqueeze(-1), dim=-2)
        lags = neighbours.lag[neighbours.lag > 0].unique()
        own, cross = rows.new_zeros(2, len(rows), len(lags), rows.shape[-1], rows.shape[-1])
        for k in range(len(rows)):
            for index, lag in enumerate(lags):
                a, b = (each[k, neighbours.lag[k] == lag] for each in (rows, earlier))
                own[k, index], cross[k, index] = a.T @ a + b.T @ b, a.T @ b + b.T @ a
        return cls(lags, own, cross)

    def __call__(self, memory: Tensor) -> Tensor:
        links = torch.exp(-self.lags / memory.unsqueeze(-1))
        weights = links / (1 - links.square())
        own = torch.einsum("...kl,klab->...kab", weights * links, self.own)
        return own - torch.einsum("...kl,klab->...kab", weights, self.cross)


@dataclass(frozen=True)
class Autoregressive:
    """Correlation exp(-lag / `memory`) within a series. Gaps in time are exact, and Σ⁻¹ is tridiagonal."""

    marginal: Independent
    neighbours: Neighbours
    memory: Tensor

    @property
    def diagonal(self) -> Tensor:
        return self.marginal.diagonal * self._bands[0]

    @property
    def beside(self) -> Tensor:
        """The entry of Σ⁻¹ between each row and the one before it."""
        scale = self.marginal.diagonal.sqrt()
        return scale * scale.gather(-1, self.neighbours.before) * self._bands[1]

    def solve(self, vectors: Tensor) -> Tensor:
        scale = self.marginal.diagonal.sqrt().unsqueeze(-1)
        scaled = scale * vectors
        middle, lower, upper = (band.unsqueeze(-1) for band in self._bands)
        before, after = (
            scaled.gather(-2, index.unsqueeze(-1).expand_as(scaled))
            for index in (self.neighbours.before, self.neighbours.after)
        )
        return torch.addcmul(
            torch.addcmul(scale * middle * scaled, scale * lower, before), scale * upper, after
        )

    def log_determinant(self) -> Tensor:
        return self.log_variances().sum(-1)

    def log_variances(self) -> Tensor:
        """Returns the log variance of each row, given the one before it."""
        return self.marginal.log_variances() + torch.log1p(-self._links.square())

    def colour(self, standard: Tensor) -> Tensor:
        # e_i = link_i e_before + innovation_i. Each pass doubles how far back the sums reach.
        links, before = self._links.expand_as(standard), self.neighbours.before.expand_as(standard)
        errors = standard * torch.sqrt(1 - links.square())
        for _ in range(standard.shape[-1].bit_length()):
            errors = errors + links * errors.gather(-1, before)
            links, before = links * links.gather(-1, before), before.gather(-1, before)
        return self.marginal.colour(errors)

    @cached_property
    def _links(self) -> Tensor:
        """Each row's correlation with the one before it."""
        lag = self.neighbours.lag
        return torch.exp(-lag / self.memory.unsqueeze(-1)).where(lag > 0, 0.0)

    @cached_property
    def _bands(self) -> tuple[Tensor, Tensor, Tensor]:
        links, after = self._links, self.neighbours.after
        has_next = after != torch.arange(after.shape[-1], device=after.device)
        onward = links.gather(-1, after.expand_as(links)) * has_next
        back, forward = 1 / (1 - links.square()), 1 / (1 - onward.square())
        return back + forward - 1, -links * back, -onward * forward


def find_neighbours(sites: Tensor, observed: Tensor, column: int) -> Neighbours:
    """Chains the rows that differ only in time. Repeats at one time count as separate series."""
    rows = torch.arange(len(sites), device=sites.device).expand_as(observed)
    before, after = rows.clone(), rows.clone()
    points = sites.tolist()
    for output, seen in enumerate(observed.tolist()):
        last: dict[tuple[float, ...], int] = {}
        repeats: dict[tuple[float, ...], int] = {}
        for row in sorted((r for r in range(len(points)) if seen[r]), key=lambda r: points[r][column]):
            point = tuple(points[row])
            repeats[point] = repeats.get(point, 0) + 1
            series = (*point[:column], *point[column + 1 :], repeats[point])
            if series in last:
                before[output, row], after[output, last[series]] = last[series], row
            last[series] = row
    return Neighbours(before, after, _rounded(sites[:, column] - sites[before, column]))


def _rounded(lags: Tensor) -> Tensor:
    """Rounds to two digits of the usual lag's multiples, so that few differ.

    Even spacing with gaps stays as it is.
    """
    if not (lags > 0).any():
        return lags
    usual = lags[lags > 0].median()
    unit = usual * 10 ** (torch.log10(lags / usual + 1e-9).floor() - 1)
    return (lags / unit).round() * unit
