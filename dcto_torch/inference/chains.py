"""What a sampler gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dcto_torch.inference.convergence import Convergence


@dataclass(frozen=True)
class Chains:
    """`coordinates` is `chains x draws x parameters`. `convergence` describes the reported parameters."""

    coordinates: Tensor
    convergence: Convergence
    sampler: str


Reporter = Callable[[Tensor], Tensor]
"""Maps `chains x draws x parameters` coordinates to the `reported x chains x draws` that must converge."""


def further_draws(shortfall: float, length: int, most_draws: int) -> int:
    """How many draws to add to chains of that `length`; none if they have converged or reached the cap."""
    if shortfall <= 1:
        return 0
    return min(math.ceil(length * min(max(1.15 * shortfall - 1, 0.25), 1.5)), most_draws - length)
