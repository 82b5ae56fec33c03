"""A change of coordinates that opens a funnel, in which one parameter sets the posterior width of others.

It is a non-centred parametrisation (Papaspiliopoulos, Roberts and Sköld 2007), with the scale taken
from the density's own curvature.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, times
from dcto_torch.inference.coordinates import pulled_back
from dcto_torch.inference.density import Density, Funnel
from dcto_torch.inference.mixture import cholesky
from dcto_torch.inference.search.bfgs import CURVATURE_STEP

# In prior sds of the scale: where the curvature is measured, from its value at the mode.
_REACH, _SPACING = 3.0, 0.5
# In prior sds: the step for a difference of gradients. The neck is narrower than most modes.
_STEP = CURVATURE_STEP / 10


@dataclass(frozen=True)
class FunnelMap:
    """A `Bijection`: x = `centre` + L(t) z, for the scale t and the coordinates x that it governs.

    L is lower triangular. It is smoothed between its values, the `factors`, at some `knots` of t.
    """

    scale: int
    governed: Tensor
    centre: Tensor
    knots: Tensor
    factors: Tensor

    @classmethod
    def about(cls, density: Density, funnel: Funnel, mode: Tensor) -> "FunnelMap":
        """Takes L from the curvature in x at each knot, with all else held at the `mode`."""
        offsets = torch.arange(-_REACH, _REACH + _SPACING / 2, _SPACING, device=mode.device).to(mode)
        axes, governed = identity_like(mode), torch.tensor(funnel.governed, device=mode.device)
        points, steps = mode + offsets[:, None, None] * axes[funnel.scale], _STEP * axes[governed]
        before, after = density.with_gradient(torch.stack([points - steps, points + steps]))[1][..., governed]
        hessians = (before - after) / (2 * _STEP)
        sizes, directions = torch.linalg.eigh((hessians + hessians.mT) / 2)
        # No wider than the prior.
        covariances = directions / sizes.abs().clamp(min=1).unsqueeze(-2) @ directions.mT
        return cls(
            funnel.scale, governed, mode[governed], mode[funnel.scale] + offsets, cholesky(covariances)
        )

    def opened(self, density: Density) -> Density:
        """Returns the `density` in working coordinates, with its surrogate."""
        simplify = density.simplify and partial(self._simplified, density)
        return replace(pulled_back(density, self), simplify=simplify)

    def forward(self, working: Tensor) -> Tensor:
        governed = self.centre + times(self._factor(working), working[:, self.governed])
        return working.index_copy(-1, self.governed, governed)

    def inverse(self, positions: Tensor) -> Tensor:
        gaps = (positions[:, self.governed] - self.centre).unsqueeze(-1)
        governed = torch.linalg.solve_triangular(self._factor(positions), gaps, upper=False).squeeze(-1)
        return positions.index_copy(-1, self.governed, governed)

    def log_jacobian(self, working: Tensor) -> Tensor:
        return self._factor(working).diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def _factor(self, points: Tensor) -> Tensor:
        weights = (-((points[:, self.scale, None] - self.knots) / _SPACING).square()).softmax(-1)
        return torch.tensordot(weights, self.factors, 1)

    def _simplified(self, density: Density, working: Tensor) -> Density:
        assert density.simplify is not None
        return pulled_back(density.simplify(self.forward(working)), self)
