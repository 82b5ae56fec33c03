"""Calibration parameters whose priors are tied together: by a joint prior, or by constraints."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, biject_to

from dcto_torch.errors import InputError
from dcto_torch.problem import priors
from dcto_torch.problem.forms import Joint, Linear
from dcto_torch.problem.region import Region, region_of
from dcto_torch.problem.variables import Variable, quantiles


class Tie(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    def __call__(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Maps standard normals to physical values, with the log weight that gives them their prior."""

    def log_prior(self, physical: Tensor) -> Tensor:
        """Returns the log prior up to a constant, for values that the tie allows."""

    def allows(self, physical: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class JointTie:
    """The prior's support is mapped onto all of space, and whitened there."""

    joint: Joint

    @property
    def names(self) -> tuple[str, ...]:
        return self.joint.names

    def __call__(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        prior, (centre, factor) = self._prior, self._whitening
        # A simplex has one dimension fewer than it has members.
        used = normals[..., : len(centre)].cpu()
        free, transform = centre + used @ factor.T, biject_to(prior.support)
        if isinstance(prior, MultivariateNormal):
            return free.to(normals), torch.zeros_like(normals[..., 0])
        free = centre + used.nan_to_num(0.0).clamp(-30, 30) @ factor.T
        values = transform(free)
        jacobian = transform.log_abs_det_jacobian(free, values) + factor.diagonal().log().sum()
        log_weight = self.log_prior(values) + jacobian - priors.standard_normal_log_density(used).sum(-1)
        return values.to(normals), log_weight.to(normals)

    def log_prior(self, physical: Tensor) -> Tensor:
        values, prior = physical.cpu(), self._prior
        assert prior.support is not None
        inside = prior.support.check(values) & values.isfinite().all(-1)
        safe = values.where(inside.unsqueeze(-1), biject_to(prior.support)(self._whitening[0]))
        return prior.log_prob(safe).masked_fill(~inside, -math.inf).to(physical)

    def allows(self, physical: Tensor) -> Tensor:
        return self.log_prior(physical) > -math.inf

    @cached_property
    def _prior(self) -> torch.distributions.Distribution:
        prior = self.joint.prior
        if isinstance(prior, MultivariateNormal):
            return MultivariateNormal(prior.mean.double(), scale_tril=prior.scale_tril.double())
        return prior

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor]:
        prior = self._prior
        if isinstance(prior, MultivariateNormal):
            return prior.mean, prior.scale_tril
        try:
            free = biject_to(prior.support).inv(priors.fixed_sample(prior, 4_096))
        except NotImplementedError:
            raise InputError(
                f"The prior of {self.names} has a support that cannot be sampled. Give another."
            ) from None
        free = free[free.isfinite().all(-1)]
        # Without its far tails, which a heavy-tailed prior's covariance would be made of.
        free = free.clamp(*free.quantile(free.new_tensor([0.005, 0.995]), dim=0))
        return free.mean(0), torch.linalg.cholesky(torch.atleast_2d(free.T.cov()))


@dataclass(frozen=True)
class ConstrainedTie:
    region: Region

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.region.variables)

    def __call__(self, normals: Tensor) -> tuple[Tensor, Tensor]:
        cube = torch.special.ndtr(normals)
        return self.region.inside(cube, quantiles(self.region.variables, cube.detach().clamp(1e-9, 1 - 1e-9)))

    def log_prior(self, physical: Tensor) -> Tensor:
        columns = zip(self.region.variables, physical.unbind(-1), strict=True)
        return torch.stack([variable.log_prior(value) for variable, value in columns]).sum(0)

    def allows(self, physical: Tensor) -> Tensor:
        return (self.region.excesses(physical) <= 0).all(-1)


def ties_of(
    variables: Sequence[Variable], constraints: Sequence[Linear], role: str = "calibration"
) -> list[Tie]:
    """Returns the ties among the `variables`, which are all those of a `role`."""
    joints = {v.joint.names: v.joint for v in variables if v.joint is not None}
    names = {variable.name for variable in variables}
    own = [each for each in constraints if set(each.weights) <= names]
    # One with no weight is left out, and keeps its own prior.
    own = [
        replace(each, weights={n: w for n, w in each.weights.items() if w} or each.weights) for each in own
    ]
    bound = [v for v in variables if any(v.name in each.weights for each in own)]
    for variable in bound:
        if variable.joint is not None or variable.varying is not None:
            kind = "a joint prior" if variable.joint else "Varying"
            raise InputError(
                f'"{variable.name}" has both a constraint and {kind}, which cannot go together. Drop one.'
            )
    region = region_of(bound, own, role)
    return [*map(JointTie, joints.values()), *([] if region is None else [ConstrainedTie(region)])]


def tied_sample(variables: Sequence[Variable], ties: Sequence[Tie], cube: Tensor) -> Tensor:
    """Does as `quantiles`, with the ties kept.

    Weights are left out, so it matches their priors only roughly.
    """
    physical, names = quantiles(variables, cube), [variable.name for variable in variables]
    for tie in ties:
        places = [names.index(name) for name in tie.names]
        physical[..., places] = tie(torch.special.ndtri(cube[..., places]))[0]
    return physical
