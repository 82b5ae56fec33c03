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
# that is much wider than its plausible part, or of a constant in an exponent.
_LARGEST_DRIFT = 5.0
# In spreads, for a constant of either sign, such as an offset. It has no size of its own, so all but a narrow
# prior meets this cap.
_LARGEST_SIGNED_DRIFT = 1.5
# In widths of its prior: the most that a constant's own size counts for, as with 300 ± 5 K.
_LARGEST_SIZE = 3.0
# In widths of its prior, so that a constant at zero still takes a step.
_LEAST_SIZE = 1e-9
# Of a constant's size. The sampler differentiates J again, which a shorter step would drown in a solver's
# noise.
_STEP = 5e-3
# In the unit cube, for a true slope.
_GRADIENT_STEP = 1e-4


@dataclass(frozen=True)
class ResponseScales:
    """What g and J are measured by, on the models' scale.

    By output: g's `origin`, the `largest` J of each constant, and whether the bias `shrinks`. By constant:
    the priors' `widths` and upper `bounds`, and its size, which is |`intercepts` + `gradients` θ|.
    A solver's J is not `differentiable`. It `is_mixed` if some biases shrink and others do not.
    """

    origin: Tensor
    largest: Tensor
    shrinks: Tensor
    widths: Tensor
    bounds: Tensor
    intercepts: Tensor
    gradients: Tensor
    differentiable: bool
    is_mixed: bool

    @classmethod
    def of(cls, spec: Specification, device: torch.device) -> "ResponseScales":
        spreads = torch.tensor(
            list(map(spec.scaled_spread, spec.outputs)), dtype=torch.float64, device=device
        )
        zero = spreads.new_tensor([spec.scale_of(name).zero for name in spec.outputs])
        shrinks = spreads.new_tensor(list(map(spec.bias_shrinks, spec.outputs)))[:, None, None]
        scaling, variables = spec.scaling_of(spec.calibration), spec.select(spec.calibration)
        shares = spreads.new_tensor([0.05, 0.95])
        ends = (
            torch.stack([v.prior.quantiles(shares) for v in variables], -1)
            if variables
            else shares.new_zeros(2, 0)
        )
        widths, is_signed = scaling.scale(ends).diff(dim=0)[0] / 0.9, (ends[0] < 0) & (ends[1] > 0)
        scales = list(map(spec.scale_of, spec.calibration))
        intercepts = spreads.new_tensor([-s.zero if s.is_linear else s.scale_difference(1.0) for s in scales])
        has_own_size = ~is_signed & any(map(spec.bias_shrinks, spec.outputs))
        return cls(
            zero.clamp(-_FARTHEST_ORIGIN * spreads, _FARTHEST_ORIGIN * spreads).unsqueeze(-1),
            spreads[:, None, None]
            * (_LARGEST_DRIFT + (_LARGEST_SIGNED_DRIFT - _LARGEST_DRIFT) * shrinks * is_signed),
            shrinks,
            widths,
            scaling.scale(spreads.new_tensor([v.bounds[1] for v in variables])),
            torch.where(has_own_size, intercepts, widths),
            spreads.new_tensor([s.is_linear for s in scales]) * has_own_size,
            not spec.has_curve,
            len({spec.bias_shrinks(name) for name in spec.outputs if spec.expects_bias(name)}) > 1,
        )

    def sizes(self, constants: Tensor) -> Tensor:
        """Returns the size of each constant: its own value if the bias shrinks, or else its prior's width."""
        own = torch.addcmul(self.intercepts, self.gradients, constants).abs()
        return own.clamp(_LEAST_SIZE * self.widths, _LARGEST_SIZE * self.widths)


@dataclass(frozen=True)
class Response:
    """The simulator as a function of the sites, at the θ_c that `calibration_at` gives there.

    Several terms need it at the `inducing` points, so it is evaluated there once. Any `guessed_drifts` give
    J there from the mean alone.
    """

    simulator: Source
    calibration_at: Callable[[Points], Tensor]
    scales: ResponseScales
    inducing: Points
    guessed_drifts: Callable[[Tensor], Tensor] | None = None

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
        mean = self.located.mean
        return self.drifts(self.inducing, mean) if self.guessed_drifts is None else self.guessed_drifts(mean)

    def changes(self, sites: Points, mean: Tensor, steps: Tensor) -> Tensor:
        """Returns the change from the `mean` at each parameter's step, `... x outputs x p x parameters`."""
        centre = self.calibration_at(sites)
        axes = max(block.dim() for block in (centre, *sites.blocks))
        moves = identity_like(centre).reshape(centre.shape[-1], *[1] * (axes - 1), -1)
        moved = self.simulator.mean(Points.of(*sites.blocks, torch.addcmul(centre, moves, steps)))
        return (moved - mean).movedim(0, -1)

    def drifts(self, sites: Points, mean: Tensor) -> Tensor:
        """Returns the drifts J, laid out as `changes` is. A step turns back at an upper bound."""
        scales, constants = self.scales, self.calibration_at(sites)
        sizes = scales.sizes(constants)
        signs = torch.where(constants + _STEP * sizes < scales.bounds, 1.0, -1.0).to(sizes)
        # A difference of differences would cost the square of the parameters in solves, and be mostly noise.
        with torch.set_grad_enabled(torch.is_grad_enabled() and scales.differentiable):
            changes = self.changes(sites, mean, _STEP * sizes * signs)
        drifts = changes.nan_to_num(0.0, 0.0, 0.0) * (signs / _STEP).unsqueeze(-3)
        if not scales.is_mixed:
            return drifts
        in_widths = (scales.widths / sizes).nan_to_num(0.0).unsqueeze(-3)
        return drifts * torch.where(scales.shrinks > 0, 1.0, in_widths)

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
