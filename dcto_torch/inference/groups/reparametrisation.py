"""The coordinates that the chains move in, and the density there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.hierarchy import Hierarchy, times
from dcto_torch.inference.groups.transport import Transport

LastLevel = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From positions of the last level's units to their latents, and their terms of the log density."""


@dataclass(frozen=True)
class Reparametrisation:
    """A position holds the hyperparameters and the transport's residuals, whitened by a block-diagonal
    metric.

    The metric's `factor` is that of the hyperparameters. Its `unit_factors` are by level, `units x size x
    size`.
    """

    hierarchy: Hierarchy
    transport: Transport
    factor: Tensor
    unit_factors: Sequence[Tensor]
    work: int

    @classmethod
    def of(cls, hierarchy: Hierarchy, transport: Transport, factor: Tensor, work: int) -> "Reparametrisation":
        """Whitens the hyperparameters, and leaves the residuals as they are."""
        shapes = [level.places.shape for level in hierarchy.levels]
        ones = [torch.diag_embed(factor.new_ones(shape)) for shape in shapes]
        return cls(hierarchy, transport, factor, ones, work)

    @property
    def density(self) -> Density:
        return Density(self.log_density, self.hierarchy.dimensions, work=self.work)

    def log_density(self, positions: Tensor) -> Tensor:
        hyper, residuals = self.hierarchy.split(positions)
        _, rest, last_level = self.given_all_but_last(hyper, residuals[:-1])
        return rest + last_level(residuals[-1])[1].sum(-1)

    def given_all_but_last(
        self, hyper: Tensor, residuals: Sequence[Tensor]
    ) -> tuple[list[Tensor], Tensor, LastLevel]:
        """Returns the other levels' latents, the part of the log density that they fix, and the rest."""
        model = self.hierarchy.given(hyper @ self.factor.T)
        laplace = self.transport(model)
        earlier = laplace.latents(list(map(times, self.unit_factors, residuals)))
        last = laplace.after(earlier)

        def last_level(positions: Tensor) -> tuple[Tensor, Tensor]:
            latents = last.latents(times(self.unit_factors[-1], positions))
            return latents, model.log_likelihoods([*earlier, latents]) - latents.square().sum(-1) / 2

        log_prior = model.log_prior - sum(each.square().sum((-2, -1)) for each in earlier) / 2
        return earlier, log_prior + laplace.log_jacobian, last_level

    def coordinates(self, positions: Tensor) -> Tensor:
        """Returns the model's coordinates at `draws x dimensions` positions."""

        def of(piece: Tensor) -> Tensor:
            hyper, residuals = self.hierarchy.split(piece)
            laplace = self.transport(self.hierarchy.given(hyper := hyper @ self.factor.T))
            return self.hierarchy.join(hyper, laplace.latents(list(map(times, self.unit_factors, residuals))))

        return torch.cat([of(piece) for piece in self._pieces(positions)])

    def positions(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """Inverts `coordinates`, and returns its log Jacobian there too."""
        whitening, inverses = self.factor.inverse(), [each.inverse() for each in self.unit_factors]
        of_metric = sum(each.slogdet().logabsdet.sum() for each in (self.factor, *self.unit_factors))
        positions, log_jacobians = [], []
        for hyper, latents in map(self.hierarchy.split, self._pieces(coordinates)):
            laplace = self.transport(self.hierarchy.given(hyper))
            residuals = list(map(times, inverses, laplace.residuals(latents)))
            positions.append(self.hierarchy.join(hyper @ whitening.T, residuals))
            log_jacobians.append(laplace.log_jacobian + of_metric)
        return torch.cat(positions), torch.cat(log_jacobians)

    def _pieces(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.split(self.density.piece(rows.device))
