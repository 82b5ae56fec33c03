"""How the simulator's mean answers to the sites and to each calibration parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like
from dcto_torch.gp.points import Points
from dcto_torch.gp.source import Located, Source
from dcto_torch.problem.specification import Specification

# In spreads. The origin is zero, moved this near to the simulator's mean, so that kelvins do not swell g.
_FARTHEST_ORIGIN = 3.0
# In spreads. A parameter that alone causes the spread has J = 3.5 of them. Far more comes only of a range
# that is much wider than its plausible part.
_LARGEST_DRIFT = 5.0
# Of a prior's width. The sampler differentiates J again, which a shorter step would drown in a solver's
# noise.
_STEP = 5e-3
# In the unit cube, for a true slope.
_GRADIENT_STEP = 1e-4


@dataclass(frozen=True)
class ResponseScales:
    """On the models' scale: by output, g's `origin` and the `largest` J; and the priors' `widths` and upper
    `bounds`. A solver's J is not `differentiable`.
    """

    origin: Tensor
    largest: Tensor
    widths: Tensor
    bounds: Tensor
    differentiable: bool

    @classmethod
    def of(cls, spec: Specification, device: torch.device) -> "ResponseScales":
        spreads = torch.tensor(
            list(map(spec.scaled_spread, spec.outputs)), dtype=torch.float64, device=device
        )
        zero = spreads.new_tensor([spec.scale_of(name).zero for name in spec.outputs])
        scaling, variables = spec.scaling_of(spec.calibration), spec.select(spec.calibration)
        shares = spreads.new_tensor([0.05, 0.95])
        ends = (
            torch.stack([v.prior.quantiles(shares) for v in variables], -1)
            if variables
            else shares.new_zeros(2, 0)
        )
        return cls(
            zero.clamp(-_FARTHEST_ORIGIN * spreads, _FARTHEST_ORIGIN * spreads).unsqueeze(-1),
            (_LARGEST_DRIFT * spreads)[:, None, None],
            scaling.scale(ends).diff(dim=0)[0] / 0.9,
            scaling.scale(spreads.new_tensor([v.bounds[1] for v in variables])),
            not spec.has_curve,
        )


@dataclass(frozen=True)
class Response:
    """The simulator as a function of the sites, at the θ_c that `calibration_at` gives there.

    Several terms need it at the `inducing` points, so it is evaluated there once. Any `frozen_drifts` stand
    in for J there.
    """

    simulator: Source
    calibration_at: Callable[[Points], Tensor]
    scales: ResponseScales
    inducing: Points
    frozen_drifts: Tensor | None = None

    def embed(self, sites: Points) -> Points:
        """Returns the simulator's inputs at those sites."""
        return Points.of(*sites.blocks, self.calibration_at(sites))

    def mean(self, sites: Points) -> Tensor:
        return self.simulator.mean(self.embed(sites))

    @cached_property
    def located(self) -> Located:
        """The simulator at the inducing points."""
        return self.simulator.locate(self.embed(self.inducing))

    @cached_property
    def inducing_drifts(self) -> Tensor:
        """The drifts J at the inducing points."""
        return (
            self.drifts(self.inducing, self.located.mean)
            if self.frozen_drifts is None
            else self.frozen_drifts
        )

    def changes(self, sites: Points, mean: Tensor, steps: Tensor) -> Tensor:
        """Returns the change from the `mean` at each parameter's step, `... x outputs x p x parameters`."""
        centre = self.calibration_at(sites)
        axes = max(block.dim() for block in (centre, *sites.blocks))
        moves = identity_like(centre).reshape(centre.shape[-1], *[1] * (axes - 1), -1)
        moved = self.simulator.mean(Points.of(*sites.blocks, torch.addcmul(centre, moves, steps)))
        return (moved - mean).movedim(0, -1)

    def drifts(self, sites: Points, mean: Tensor) -> Tensor:
        """Returns the drifts J, laid out as `changes` is. A step turns back at an upper bound."""
        steps = _STEP * self.scales.widths
        signs = torch.where(self.calibration_at(sites) + steps < self.scales.bounds, 1.0, -1.0).to(steps)
        # A difference of differences would cost the square of the parameters in solves, and be mostly noise.
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.scales.differentiable):
            changes = self.changes(sites, mean, steps * signs)
        return changes.nan_to_num(0.0, 0.0, 0.0) * (signs / _STEP).unsqueeze(-3)

    def slopes(self, sites: Points) -> Tensor:
        """Returns ∂η/∂θ_c, `... x outputs x parameters x p`, by differences that autograd can follow."""
        centre = self.calibration_at(sites)
        steps = torch.copysign(
            torch.full_like(centre, _GRADIENT_STEP), 0.5 - centre.detach().mean(-2, keepdim=True)
        )
        slopes = self.changes(sites, self.mean(sites), steps).mT / _GRADIENT_STEP
        # Where an output does not depend on a parameter, an emulator's slope is only its own error.
        sizes = slopes.detach().abs().amax(-1, keepdim=True)
        return slopes * (
            (sizes > 0.01 * sizes.amax(-3, keepdim=True)) & (self.scales.widths > 0).unsqueeze(-1)
        )
