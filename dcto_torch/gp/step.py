"""Fits the step from one level of a simulator to the next: y = ρ m + c + δ, for the lower level's mean m.

The better level often has three to ten runs, too few to show lengthscales. So those of δ have their prior
about the lower level's, and ρ is integrated out under a prior about one.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, gaussian_log_density, inverse_root, times
from dcto_torch.gp.families import Family
from dcto_torch.gp.fitting import most_probable
from dcto_torch.gp.marginal_likelihood import RELATIVE_NUGGET, weak_prior
from dcto_torch.gp.regression import SAYS_NOTHING
from dcto_torch.gp.trend import TREND_SD

# The prior sd of ρ lets it move the step by the step's own size, but is no more than this.
_WIDEST_FACTOR = 0.3
# A ρ that differs by this share of itself, and by that many sds, is fitted again from there.
_FAR, _SURE, _MOST_FITS = 0.2, 2.5, 3
# Fewer runs than this can lie on a line by chance.
_FEWEST_TO_RESCALE = 4
# The step's sum of β is expected to be this share of the lower level's, since an error is seldom as rough as
# what it is an error of. An input that does nothing to that level may yet matter, by at least that β.
_SMOOTHER, _LEAST_ROUGHNESS = 0.4, 0.01
# Of the step's variance: the least and the most that its nugget is expected to be.
_NUGGETS = (1e-6, 0.1)
# The second start of a search: ρ's prior variance, and the factor on every β.
_TILTED = (1.0, 0.003)
_ITERATIONS = 40


class LowerLevel(NamedTuple):
    """The lower level at the better one's runs: its `mean` and `covariance`, and what is known of it overall.

    That is its `sd`, its `nugget` and its `roughness`. All are by output.
    """

    mean: Tensor
    covariance: Tensor
    sd: Tensor
    nugget: Tensor
    roughness: Tensor


class FittedStep(NamedTuple):
    """By output, y = `factor` m + `centre` + `scale` δ, for δ of that `variance`, `nugget` and `roughness`.

    The factor is known to within `factor_sd`. `errors` are those of each run, when it is left out.
    """

    factor: Tensor
    factor_sd: Tensor
    centre: Tensor
    scale: Tensor
    variance: Tensor
    nugget: Tensor
    roughness: Tensor
    errors: Tensor


def fit_step(family: Family, inputs: Tensor, outputs: Tensor, below: LowerLevel) -> FittedStep:
    """Fits `outputs x n` values, of which any may be NaN."""
    guess = torch.ones_like(below.sd)
    for _ in range(_MOST_FITS):
        step = _Posterior(family, inputs, outputs, below, guess).fitted()
        is_far = (step.factor - guess).abs() > torch.maximum(_FAR * guess.abs(), _SURE * step.factor_sd)
        if not (is_far := is_far & (outputs.isfinite().sum(-1) >= _FEWEST_TO_RESCALE)).any():
            break
        guess = step.factor.where(is_far, guess)
    return step


class _Posterior:
    """That of the logs of δ's variance, of its nugget, of ρ's prior variance about a `guess`, and of each β.

    The β also share a factor, and the variance is that over the ranges. So a step that is far smoother than
    the lower level, such as a tilt, is at odds with the prior only once.
    """

    def __init__(
        self, family: Family, inputs: Tensor, outputs: Tensor, below: LowerLevel, guess: Tensor
    ) -> None:
        self._family, self._guess, self._below, self._lacks = family, guess, below, outputs.isnan()
        self._distances = family.distances(inputs.unsqueeze(1) - inputs)
        steps, counts = outputs - guess.unsqueeze(-1) * below.mean, outputs.isfinite().sum(-1)
        self._centre, self._middle = (
            steps.nanmean(-1),
            below.mean.masked_fill(self._lacks, math.nan).nanmean(-1),
        )
        residuals = (steps - self._centre.unsqueeze(-1)).nan_to_num(0.0)
        # One or two runs show little but the step's own size, which its changes may well match.
        squares = residuals.square().sum(-1) + self._centre.square() * (counts <= 2)
        self._scale = (squares / (counts - 1).clamp(min=1)).sqrt().clamp(min=1e-6)
        self._residuals = residuals / self._scale.unsqueeze(-1)
        self._means = (below.mean - self._middle.unsqueeze(-1)) / self._scale.unsqueeze(-1)
        self._known = below.covariance * (guess / self._scale).square()[:, None, None]
        nugget = (below.nugget * (guess / self._scale).square()).clamp(*_NUGGETS)
        factor = (self._scale / below.sd).clamp(max=_WIDEST_FACTOR).square()
        # The lower level is only a guide to which inputs matter, so its contrasts are halved on a log scale.
        guide = below.roughness.clamp(min=_LEAST_ROUGHNESS)
        roughness = (
            guide.sqrt() * _SMOOTHER * guide.sum(-1, keepdim=True) / guide.sqrt().sum(-1, keepdim=True)
        )
        self._expected = torch.column_stack(
            [ones := torch.ones_like(nugget), nugget, factor, ones, roughness]
        ).log()

    def fitted(self) -> FittedStep:
        starts, runs = self._expected.repeat(2, 1), self._residuals.shape[-1]
        starts[len(self._expected) :, 2:4] = starts.new_tensor(_TILTED).log()
        bounds = np.log([(1e-8, 1e3), (1e-9, 2.0), (1e-14, 1e4), *[(1e-6, 1e4)] * (starts.shape[-1] - 3)])
        free = most_probable(self._with_gradient, starts, bounds, runs, _ITERATIONS)
        values = self._with_gradient(free, torch.arange(len(free), device=free.device))[0].unflatten(
            0, (2, -1)
        )
        free = free.unflatten(0, (2, -1)).take_along_dim(values.argmax(0)[None, :, None], 0)[0]
        variance, nugget, of_factor, roughness = _hyperparameters(free)
        root = inverse_root(self._covariance(free, slice(None)))
        weights, means = (
            times(root.mT, times(root, self._residuals)),
            self._means.masked_fill(self._lacks, 0.0),
        )
        change = of_factor * (means * weights).sum(-1)
        unsure = (of_factor - of_factor.square() * times(root, means).square().sum(-1)).clamp(min=0)
        errors = (weights / root.square().sum(-2)).masked_fill(self._lacks, math.nan)
        return FittedStep(
            self._guess + change,
            unsure.sqrt(),
            self._centre - change * self._middle,
            self._scale,
            # What is not known of ρ is an error of the lower level's shape, as δ is.
            variance
            + unsure * (self._below.sd / self._scale).square() / _seen_share(roughness).clamp(min=0.1),
            nugget + RELATIVE_NUGGET * variance,
            roughness,
            errors * self._scale.unsqueeze(-1),
        )

    @torch.enable_grad()
    def _with_gradient(self, free: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        free = free.detach().requires_grad_()
        outputs = outputs % len(self._expected)
        value = gaussian_log_density(self._residuals[outputs], self._covariance(free, outputs))
        value = value + weak_prior(free - self._expected[outputs]).sum(-1)
        return value.detach(), torch.autograd.grad(value.sum(), free)[0]

    def _covariance(self, free: Tensor, outputs: Tensor | slice) -> Tensor:
        (variance, nugget, of_factor, roughness), means = _hyperparameters(free), self._means[outputs]
        own = variance[:, None, None] * self._family.correlation(self._distances, roughness)
        rescaled = of_factor[:, None, None] * means.unsqueeze(-1) * means.unsqueeze(-2)
        total = own + rescaled + self._known[outputs] + TREND_SD**2
        total = total + torch.diag_embed(SAYS_NOTHING * self._lacks[outputs].to(total))
        return add_diagonal(total, nugget + RELATIVE_NUGGET * variance)


def _hyperparameters(free: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns δ's variance and nugget, ρ's prior variance, and δ's roughness."""
    (seen, nugget, of_factor, common), own = free[:, :4].exp().T, free[:, 4:].exp()
    roughness = common.unsqueeze(-1) * own
    return seen / _seen_share(roughness), nugget, of_factor, roughness


def _seen_share(roughness: Tensor) -> Tensor:
    """Returns about the share of a GP's variance that shows as variation over the unit cube."""
    return -torch.expm1(-roughness.sum(-1) / 6).clamp(max=-1e-4)
