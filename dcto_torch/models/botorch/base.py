"""What the mixture and its moment-matched view share: BoTorch's arguments, and physical units."""

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.models.botorch.moments import Moments
from dcto_torch.models.botorch.posterior import MixturePosterior, normal_of
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class NewData:
    """Scaled `sites`, `... x n x d`; and `values` with their `noise` variances, `... x n x outputs`.

    A value is NaN where it was not measured, and a noise where it is the calibrated one.
    """

    sites: Tensor
    values: Tensor
    noise: Tensor

    def after(self, earlier: "NewData | None") -> "NewData":
        if earlier is None:
            return self
        return NewData(*(joined(vars(earlier)[name], part) for name, part in vars(self).items()))

    def noise_or(self, calibrated: Tensor) -> Tensor:
        return torch.where(self.noise.isnan(), calibrated, self.noise)


def joined(first: Tensor, second: Tensor) -> Tensor:
    """The rows of both, with their batches broadcast."""
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], dim=-2)


class RealityModel(Model):
    """Reality over the controls, then the design variables. It gives the outputs listed in `_shown`."""

    def __init__(self, spec: Specification, device: torch.device) -> None:
        super().__init__()
        self._spec, self._device = spec, device
        self._shown = list(range(len(spec.outputs)))
        self._observed: NewData | None = None

    @abstractmethod
    def _moments(self, sites: Tensor, noisy: bool) -> Moments:
        """Standardised, for every output of the problem, at `... x q x d` scaled sites."""

    @property
    def num_outputs(self) -> int:
        return len(self._shown)

    def subset_output(self, idcs: list[int]) -> Self:
        return self._with(_shown=self._chosen(idcs))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `... x q x d` points in physical units.

        `observation_noise` adds the calibrated measurement error if True, or these `... x q x m` variances.
        """
        mean, covariance = self._moments(
            self._sites(X), not torch.is_tensor(observation_noise) and bool(observation_noise)
        )
        scaling, shown = self._spec.output_scaling, self._chosen(output_indices)
        shape = (X.shape[-2], len(scaling.width))
        places = torch.arange(mean.shape[-1], device=mean.device).reshape(shape)[:, shown].flatten()
        widths = mean.new_tensor(scaling.width).repeat(shape[0])[places]
        mean = scaling.unscale(mean.unflatten(-1, shape))[..., shown]
        covariance = covariance[..., places, :][..., places] * widths * widths.unsqueeze(-1)
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.to(mean)
            if output_indices is not None and noise.shape[-1:] == (self.num_outputs,):
                noise = noise[..., output_indices]
            noise = noise.unsqueeze(-3) if self._is_ensemble and noise.dim() > 2 else noise
            covariance = covariance + torch.diag_embed(noise.expand_as(mean).flatten(-2))

        kind = MixturePosterior if self._is_ensemble else GPyTorchPosterior
        posterior = kind(normal_of(mean, covariance))
        if posterior_transform is None:
            return posterior
        changed = posterior_transform(posterior=posterior, X=X)
        if type(changed) is GPyTorchPosterior and changed.mean.shape[-1] == 1:
            # A transform returns a plain posterior, which has forgotten the mixture and has GPyTorch's floor.
            return kind(normal_of(changed.mean, changed.distribution.covariance_matrix))
        return changed

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _chosen(self, indices: list[int] | None) -> list[int]:
        if indices is None:
            return self._shown
        if not len(indices) or not all(-self.num_outputs <= index < self.num_outputs for index in indices):
            raise InputError(f"The output indices are {indices}. Choose from 0 to {self.num_outputs - 1}.")
        return [self._shown[index] for index in indices]

    def _sites(self, X: Tensor) -> Tensor:
        names = self._spec.sites
        if not isinstance(X, Tensor) or X.dim() < 2 or X.shape[-1] != len(names):
            found = f"has shape {tuple(X.shape)}" if isinstance(X, Tensor) else f"is a {type(X).__name__}"
            raise InputError(f"X {found}. Give a tensor, ... x q x {len(names)}, of {', '.join(names)}.")
        return self._spec.scaling_of(names).scale(X.to(self._device, torch.float64))

    def _observations(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> NewData:
        sites, scaling = self._sites(X), self._spec.output_scaling
        if Y.shape[-2:] != (X.shape[-2], self.num_outputs) or Y.isinf().any() or not sites.isfinite().all():
            raise InputError(
                f"Y has shape {tuple(Y.shape)}. It must be {X.shape[-2]} x {self.num_outputs}, a row for "
                "each of X. Both must be finite, except for NaN in Y where an output was not measured."
            )
        if noise is not None and not (noise >= 0).all():
            raise InputError("noise holds variances, so each must be zero or more.")

        def by_output(given: Tensor) -> Tensor:
            every = sites.new_full((*given.shape[:-1], len(scaling.width)), torch.nan)
            every[..., self._shown] = given.to(sites)
            return every

        unknown = sites.new_full(Y.shape[-2:], torch.nan)
        variances = by_output(unknown if noise is None else noise.to(sites) + torch.zeros_like(unknown))
        return NewData(sites, scaling.scale(by_output(Y)), variances / sites.new_tensor(scaling.width) ** 2)
