"""Independent draws of the top, with the transport's residuals held.

Where a bias can stand in for a constant, that constant's width follows the size of the bias. A trajectory
creeps along such a funnel, and a draw from heavy tails crosses it at once.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.randomness import choose, normal
from dcto_torch.inference.adaptation.mixtures import fit_geometry
from dcto_torch.inference.groups.frame import Frame
from dcto_torch.inference.groups.hierarchy import Blocks
from dcto_torch.inference.kernels.state import State
from dcto_torch.inference.mixture import Mixture

_TRIES, _PROBES, _MOST_TURNS = 8, 64, 2
# What a draw of slow chains is worth, and the weight of the proposal's wider copy.
_WORTH, _WIDER = 0.5, 0.2
# With many top coordinates few leaps land, so they are judged after this many.
_TRIAL, _LEAST_LANDED = 8, 0.2


@dataclass
class Leaps:
    """`proposal` is in the plain top coordinates."""

    proposal: Mixture
    generator: torch.Generator
    _made: int = 0
    _landed: float = 0.0

    @classmethod
    def like(cls, tops: Tensor, generator: torch.Generator) -> "Leaps":
        geometry = fit_geometry(tops, tops.new_full((len(tops),), _WORTH), None, generator)
        return cls(geometry.proposal.widened(_WIDER), generator)

    @property
    def repay(self) -> bool:
        return self._made < _TRIAL or self._landed >= _LEAST_LANDED * _TRIAL

    def taken(self, frame: Frame, state: State) -> State:
        """Each chain picks among its own top and a few draws, by importance weight (Tjelmeland 2004)."""
        size, factor = frame.hierarchy.sizes[0], frame.factors.top
        tops = self.proposal.sample((_TRIES, len(state.position)), self.generator) @ factor.inverse().T
        offers = torch.cat([tops, state.position[:, size:].expand(_TRIES, -1, -1)], -1)
        positions = torch.cat([state.position[None], offers])
        values = torch.cat([state.log_density[None], frame.target.density(offers)])
        picked = choose(values - self.proposal.log_prob(positions[..., :size] @ factor.T), self.generator)
        if self._made < _TRIAL:
            self._made, self._landed = self._made + 1, self._landed + float((picked > 0).double().mean())
        return frame.target.state(
            positions.take_along_dim(picked[None, :, None], 0)[0], values.gather(0, picked[None])[0]
        )

    def suited(self, frame: Frame, draws: Blocks) -> Frame:
        """With the fewest turns that leave the residuals about as near standard normal as more would.

        The `frame` must not whiten its residuals. Turns that run away at any of the `draws` are passed over.
        """
        size = frame.hierarchy.sizes[0]
        tops = self.proposal.sample((_PROBES,), self.generator) @ frame.factors.top.inverse().T
        residuals = normal((_PROBES, frame.target.density.dimensions - size), self.generator)
        frames = [
            replace(frame, transport=replace(frame.transport, turns=turns))
            for turns in range(frame.transport.turns, _MOST_TURNS + 1)
        ]

        def misfit(each: Frame) -> float:
            if not each.whitened(draws).isfinite().all():
                return math.inf
            slopes = each.target.density.with_gradient(torch.cat([tops, residuals], -1))[1][:, size:]
            return float((slopes + residuals).square().sum(-1).nan_to_num(1e100, 1e100).quantile(0.8))

        misfits = [misfit(each) for each in frames]
        return next(each for each, own in zip(frames, misfits, strict=True) if own <= 2 * min(misfits) + 1)
