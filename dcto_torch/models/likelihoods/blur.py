"""What moves the truth behind one row away from the model's value there.

That is an error in its recorded settings, or a random simulator's scatter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Source
from dcto_torch.models.emulator.scatter import RunScatter

# In sds. A standard normal is a mixture of these many narrower ones, to a part in ten thousand. The simulator
# need only be straight across each.
_COMPONENTS, _SPACING, _WIDTH = 17, 0.55, 0.4


class Blur(NamedTuple):
    """A mixture of Gaussians for each row. Each tensor is `components x ... x outputs x rows`."""

    offsets: Tensor
    variances: Tensor
    log_weights: Tensor

    @property
    def mean_square(self) -> Tensor:
        return (self.log_weights.exp() * (self.offsets.square() + self.variances)).sum(0)


Embedding = Callable[[Points], Points]
Blurring = Callable[[Source, Embedding], Blur]
"""It takes the simulator, and what gives its inputs at some sites."""


@dataclass(frozen=True)
class UncertainSites:
    """A `Blurring`, for `rows x d` sites whose true values have those `sds`.

    The least certain column gets the mixture. Along any other, the simulator is taken as straight.
    """

    sites: Tensor
    sds: Tensor
    columns: Sequence[int]

    @classmethod
    def of(cls, sites: Tensor, sds: Tensor) -> "UncertainSites":
        sizes = sds.mean(0).tolist()
        return cls(sites, sds, sorted((j for j, size in enumerate(sizes) if size), key=lambda j: -sizes[j]))

    @property
    def points(self) -> int:
        return len(self.sites) * (_COMPONENTS + 2 * len(self.columns) - 2)

    def __call__(self, simulator: Source, embed: Embedding) -> Blur:
        axes = torch.eye(self.sites.shape[-1], dtype=self.sds.dtype, device=self.sds.device)[
            list(self.columns)
        ]
        nodes = _SPACING * (torch.arange(_COMPONENTS, device=axes.device).to(axes) - _COMPONENTS // 2)
        steps = torch.cat([nodes.unsqueeze(-1) * axes[0], axes[1:], -axes[1:]])
        moved = Points.of((self.sites + steps.unsqueeze(1) * self.sds).flatten(0, 1))
        values = simulator.mean(embed(moved))
        values = values.expand(*values.shape[:-1], moved.count).unflatten(-1, (len(steps), -1)).movedim(-2, 0)
        # The simulator may not be defined past the end of a range.
        offsets = (values - values[_COMPONENTS // 2]).nan_to_num(0.0, 0.0, 0.0)
        offsets, above, below = offsets.split([_COMPONENTS, len(axes) - 1, len(axes) - 1])
        slopes = torch.gradient(offsets, spacing=_SPACING, dim=0)[0]
        offsets = offsets + _WIDTH**2 / 2 * torch.gradient(slopes, spacing=_SPACING, dim=0)[0]
        variances = (_WIDTH * slopes).square() + ((above - below) / 2).square().sum(0)
        log_weights = (-nodes.square() / 2 / (1 - _WIDTH**2)).log_softmax(0)
        return Blur(offsets, variances, log_weights.reshape(-1, *[1] * (offsets.dim() - 1)))


@dataclass(frozen=True)
class Realisations:
    """A `Blurring`, for rows that are each one run of a random simulator at their `sites`."""

    scatter: RunScatter
    sites: Tensor

    def __call__(self, simulator: Source, embed: Embedding) -> Blur:
        variances = self.scatter.variance(embed(Points.of(self.sites))).unsqueeze(0)
        return Blur(torch.zeros_like(variances), variances, variances.new_zeros(()))


def summed(blurs: Sequence[Blur]) -> Blur | None:
    """Returns the blur of them all, of which only the first may have several components."""
    if not blurs:
        return None
    return blurs[0]._replace(variances=sum((each.variances for each in blurs[1:]), blurs[0].variances))
