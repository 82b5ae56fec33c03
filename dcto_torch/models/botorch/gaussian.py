"""A posterior as one Gaussian process, which takes batches of new observations and so can fantasize."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import torch
from botorch.models.model import FantasizeMixin
from torch import Tensor

from dcto_torch.gp.randomness import normal
from dcto_torch.models.botorch.base import Functions, PhysicalModel, joined
from dcto_torch.models.botorch.moments import Moments, given
from dcto_torch.problem.specification import Specification


class Gaussian(Protocol):
    """The posterior before any new observation, on the models' scale."""

    @property
    def noise(self) -> Tensor:
        """The variance of a new observation's error, by output."""

    def moments(self, points: Tensor) -> Moments:
        """Returns the moments at `... x q x d` points, with the outputs of one point side by side."""

    def functions(self, count: int, generator: torch.Generator, apart: int) -> Functions:
        """Draws random functions with those moments.

        The first `apart` points share no nugget with the rest.
        """


class GaussianModel(PhysicalModel, FantasizeMixin):  # type: ignore[misc]
    """It is not an ensemble. Its batch is that of the observations that it has been given."""

    @property
    @abstractmethod
    def _gaussian(self) -> Gaussian: ...

    @property
    def batch_shape(self) -> torch.Size:
        if self._observed is None:
            return torch.Size()
        return torch.Size(np.broadcast_shapes(*(part.shape[:-2] for part in vars(self._observed).values())))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        """Returns the process given `... x n x m` observations, with `noise` variances or the model's own."""
        return self._with(_observed=self._new_data(X, Y, noise).after(self._observed))

    def _moments(self, points: Tensor, noisy: bool) -> Moments:
        gaussian = self._gaussian
        if (seen := self._observed) is None:
            mean, covariance = gaussian.moments(points)
        else:
            noise = seen.noise_or(gaussian.noise).flatten(-2)
            mean, covariance = given(
                gaussian.moments(joined(seen.sites, points)), seen.values.flatten(-2), noise
            )
        return mean, covariance + torch.diag(gaussian.noise.repeat(points.shape[-2])) if noisy else covariance

    def _functions(self, count: int, generator: torch.Generator) -> Functions:
        gaussian, seen, batch = self._gaussian, self._observed, self.batch_shape
        before = gaussian.functions(
            count * batch.numel(), generator, 0 if seen is None else seen.sites.shape[-2]
        )
        if seen is None:
            return before
        sites, values, noise = (
            part.expand(count, *batch, *part.shape[-2:]).reshape(-1, *part.shape[-2:])
            for part in (seen.sites, seen.values, seen.noise_or(gaussian.noise))
        )
        values = values - noise.sqrt() * normal(values.shape, generator)

        def after(points: Tensor) -> Tensor:
            """Conditions functions by Matheron's rule.

            Each moves as the mean would if it stood where the function does.
            """
            every = joined(sites, points)
            drawn = before(every).mT.flatten(-2), gaussian.moments(every)[1]
            return (
                given(drawn, values.flatten(-2), noise.flatten(-2))[0]
                .unflatten(-1, (points.shape[-2], -1))
                .mT
            )

        return after


class GaussianView(GaussianModel):
    """The mixture's moment-matched view, or the emulator once it has been narrowed or conditioned."""

    # `fantasize` looks here for a fixed-noise likelihood. The noise is part of the process instead.
    likelihood = None

    def __init__(
        self, gaussian: Gaussian, spec: Specification, names: Sequence[str], device: torch.device
    ) -> None:
        super().__init__()
        self._set_up(spec, names, device)
        self._simulator_model = gaussian

    @property
    def _gaussian(self) -> Gaussian:
        return self._simulator_model
