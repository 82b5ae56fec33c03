"""Many short chains, in superchains that each share a start (Margossian and co-authors 2024).

A superchain's draws are laid end to end, and from then on count as one chain's. The ordinary R-hat of those
is the nested R-hat: it compares the spread between superchains with all the spread within them. So it asks
that the chains have forgotten their start, and not that each is long. The ESS is right as well, since each
lag has the weight that it has in the variance of the mean.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.sizing import nesting
from dcto_torch.inference.chains import FEWEST_TO_DIAGNOSE
from dcto_torch.inference.density import Density

# Each chain keeps this many draws, or else all together keep this many times the ESS that is asked for.
_KEPT, _KEPT_FOR_EACH_EFFECTIVE = 16, 10


@dataclass(frozen=True)
class Superchains:
    """That `count` of them, each of `size` chains. With a size of one they are ordinary chains."""

    count: int
    size: int = 1

    @classmethod
    def on(cls, device: torch.device, count: int, density: Density) -> "Superchains":
        return cls(count, nesting(count, density.piece(device), device))

    def started(self, starts: Tensor) -> Tensor:
        """Returns each chain's start, from one for each superchain."""
        return starts.repeat_interleave(self.size, 0)

    def members(self, numbers: Tensor) -> Tensor:
        """Returns the chains of those superchains."""
        return (numbers.unsqueeze(-1) * self.size + torch.arange(self.size, device=numbers.device)).flatten()

    def length_for(self, draws: int) -> int:
        """Returns the length of chains that give each superchain that many `draws`."""
        return draws if self.size == 1 else 2 * max(math.ceil(draws / self.size), FEWEST_TO_DIAGNOSE)

    def folded(self, draws: Tensor, ess: float) -> Tensor:
        """Takes `chains x draws x ...` to `superchains x draws x ...`.

        Short chains rest on their start for much of their length, so the first half of each is left out. The
        rest is thinned by an odd step, which cannot fall in with the period of the trajectories.
        """
        if self.size == 1:
            return draws
        length, most = draws.shape[1], max(_KEPT, _KEPT_FOR_EACH_EFFECTIVE * ess / len(draws))
        step = math.ceil(length / 2 / most) | 1
        later = draws[:, length // 2 :]
        return later[:, (later.shape[1] - 1) % step :: step].reshape(
            len(draws) // self.size, -1, *draws.shape[2:]
        )
