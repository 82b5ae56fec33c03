"""The coordinates that the chains move in, and the density there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.groups.hierarchy import Blocks, Hierarchy, stacked, times
from dcto_torch.inference.groups.transport import Transport
from dcto_torch.inference.kernels.state import TargetDensity


@dataclass(frozen=True)
class Frame:
    """The chains' coordinates: the transport's residuals, each block of them whitened by its `factors`."""

    hierarchy: Hierarchy
    transport: Transport
    factors: Blocks
    work: int

    @cached_property
    def target(self) -> TargetDensity:
        def log_density(flat: Tensor) -> Tensor:
            rest, by_group = self.parts(flat)
            return rest + by_group.sum(-1)

        top, groups, k, weights = self.hierarchy.sizes
        density = Density(log_density, top + groups * k + weights, work=self.work)
        return TargetDensity(density, density)

    def parts(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        """The log density: what no group's own position moves, and the rest by group."""
        _, rest, by_group = self.given_shared(flat)
        return rest, by_group(Blocks.of(flat, self.hierarchy.sizes).groups)[1]

    def given_shared(self, flat: Tensor) -> tuple[Blocks, Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
        """The plain top and weights; the first of the `parts`; and any groups' effects and log densities."""
        residuals = self._coloured(flat)
        level = self.hierarchy.level(residuals.top)
        weights, effects_at, log_jacobian = self.transport.groups_given(level, residuals)

        def by_group(whitened: Tensor) -> tuple[Tensor, Tensor]:
            effects = effects_at(times(self.factors.groups, whitened))
            return effects, level.log_likelihoods(effects, weights) - effects.square().sum(-1) / 2

        rest = level.log_prior + log_jacobian - weights.square().sum(-1) / 2
        return residuals._replace(weights=weights), rest, by_group

    def plain(self, flat: Tensor) -> Blocks:
        residuals = self._coloured(flat)
        return self.transport.forward(self.hierarchy.level(residuals.top), residuals)[0]

    def whitened(self, plain: Blocks) -> Tensor:
        size = 8 * self.target.density.piece(plain.top.device)
        pieces = [plain.rows(slice(start, start + size)) for start in range(0, len(plain.top), size)]
        residuals = stacked([self.transport.inverse(self.hierarchy.level(each.top), each) for each in pieces])
        return Blocks(
            *(times(torch.linalg.inv(f), each) for f, each in zip(self.factors, residuals, strict=True))
        ).flat()

    def _coloured(self, flat: Tensor) -> Blocks:
        blocks = Blocks.of(flat, self.hierarchy.sizes)
        return Blocks(*map(times, self.factors, blocks))


def identities(top: Tensor, sizes: tuple[int, int, int, int]) -> Blocks:
    """Factors that leave all but the top as they are."""
    groups, weights = (torch.eye(size, dtype=top.dtype, device=top.device) for size in sizes[2:])
    return Blocks(top, groups.expand(sizes[1], -1, -1), weights)
