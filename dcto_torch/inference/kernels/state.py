"""The state that a kernel takes and returns, and the density that it leaves invariant."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.inference.density import Density
from dcto_torch.inference.mixture import Mixture


@dataclass(frozen=True)
class State:
    """`position` is `chains x parameters`.

    `gradient` is the surrogate's, and None when a jump has made it stale. `offered` holds a proposal and its
    log density here, which one jump leaves for the next.
    """

    position: Tensor
    log_density: Tensor
    log_surrogate: Tensor
    gradient: Tensor | None = None
    offered: tuple[Mixture, Tensor] | None = None

    def replaced_where(self, accepted: Tensor, new: "State") -> "State":
        rows = accepted.unsqueeze(-1)
        return State(
            new.position.where(rows, self.position),
            new.log_density.where(accepted, self.log_density),
            new.log_surrogate.where(accepted, self.log_surrogate),
            None
            if new.gradient is None or self.gradient is None
            else new.gradient.where(rows, self.gradient),
        )


def is_steady(earlier: State, now: State) -> bool:
    """Says whether as many chains have fallen in log density as have risen, by a sign test at about 1%."""
    risen, fallen = (
        int((now.log_density > earlier.log_density).sum()),
        int((now.log_density < earlier.log_density).sum()),
    )
    return abs(risen - fallen) <= 2.5 * math.sqrt(risen + fallen)


def correlation(earlier: Tensor, now: Tensor) -> float:
    """Returns the largest correlation between two `chains x k` tensors in any column, or zero."""
    centred = earlier - earlier.mean(0), now - now.mean(0)
    return float(torch.cosine_similarity(*centred, dim=0, eps=1e-300).max().clamp(min=0))


@dataclass(frozen=True)
class TargetDensity:
    """The `density` to sample, and a `surrogate` that may be cheaper and only similar.

    The surrogate steers trajectories and picks among jumps. Every move is accepted by the density itself,
    so a poor surrogate costs speed and never accuracy.
    """

    density: Density
    surrogate: Density

    def changed(self, change: Callable[[Density], Density]) -> "TargetDensity":
        density = change(self.density)
        return TargetDensity(density, density if self.surrogate is self.density else change(self.surrogate))

    def state(
        self, position: Tensor, log_surrogate: Tensor | None = None, gradient: Tensor | None = None
    ) -> State:
        log_surrogate = self.surrogate(position) if log_surrogate is None else log_surrogate
        return State(
            position,
            log_surrogate if self.surrogate is self.density else self.density(position),
            log_surrogate,
            gradient,
        )
