"""What our BoTorch models share: BoTorch's arguments, and physical units."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.quadrature import carried
from dcto_torch.gp.randomness import seed_from_global
from dcto_torch.models.botorch.moments import Moments
from dcto_torch.models.botorch.posterior import MixturePosterior, normal_of
from dcto_torch.models.physical import physical_outcomes
from dcto_torch.problem.specification import Specification

View = TypeVar("View", bound="PhysicalModel")
Functions = Callable[[Tensor], Tensor]
"""Maps scaled points, `... x (functions or 1) x p x d`, to `... x functions x outputs x p`, standardised."""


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
    """Returns the rows of both, with their batches broadcast."""
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], dim=-2)


class PhysicalModel(Model):
    """A posterior over the outputs listed in `_shown`, as a function of the inputs `_names`.

    It computes in float64 on the device of the fit. `to` decides in what form the results come back.
    """

    _like: Tensor

    def _set_up(self, spec: Specification, names: Sequence[str], device: torch.device) -> None:
        """Sets the fields.

        It is apart from `__init__`, since one of the models is a GPyTorch model as well.
        """
        self._spec, self._names, self._device = spec, tuple(names), device
        self._shown = list(range(len(spec.outputs)))
        self._observed: NewData | None = None
        self.register_buffer("_like", torch.zeros(0, dtype=torch.float64, device=device), persistent=False)

    @abstractmethod
    def _moments(self, points: Tensor, noisy: bool) -> Moments:
        """Returns the standardised moments of every output of the problem, at `... x q x d` scaled points."""

    @abstractmethod
    def _functions(self, count: int, generator: torch.Generator) -> Functions:
        """Draws `count` random functions for each place in the model's batch, which varies fastest."""

    @property
    def num_outputs(self) -> int:
        return len(self._shown)

    def subset_output(self, idcs: list[int]) -> "PhysicalModel":
        return self._with(_shown=self._chosen(idcs))

    def train(self, mode: bool = True) -> Self:
        """Sets the mode, and leaves the training data alone.

        BoTorch would pass them through an input transform, but ours have their own scale.
        """
        return super(Model, self).train(mode)

    def eval(self) -> Self:
        return self.train(False)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Returns the joint posterior at `... x q x d` points in physical units.

        `observation_noise` adds the calibrated measurement error if True, or these `... x q x m` variances.
        A category is its place in its list. Under a transform, each Gaussian has the right mean and
        covariance.
        """
        points = self._points(X)
        noisy = not torch.is_tensor(observation_noise) and bool(observation_noise)
        mean, covariance = self._moments(points, noisy)
        scaling, shown = self._spec.physical_scaling, self._chosen(output_indices)
        shape = (points.shape[-2], len(self._spec.outputs))
        if not self._spec.output_scaling.is_linear:
            mean, covariance = carried(
                lambda each: physical_outcomes(self._spec, each.unflatten(-1, shape).mT).mT.flatten(-2),
                mean,
                covariance,
            )
        places = torch.arange(mean.shape[-1], device=mean.device).reshape(shape)[:, shown].flatten()
        widths = scaling.unscale_difference(mean.new_ones(shape)).flatten()[places]
        mean = scaling.unscale(mean.unflatten(-1, shape))[..., shown]
        covariance = covariance[..., places, :][..., places] * widths * widths.unsqueeze(-1)
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.to(mean)
            if output_indices is not None and noise.shape[-1:] == (self.num_outputs,):
                noise = noise[..., output_indices]
            noise = noise.unsqueeze(-3) if self._is_ensemble and noise.dim() > 2 else noise
            covariance = covariance + torch.diag_embed(noise.expand_as(mean).flatten(-2))

        kind = MixturePosterior if self._is_ensemble else GPyTorchPosterior
        posterior = kind(normal_of(mean.to(self._like), covariance.to(self._like)))
        if posterior_transform is None:
            return posterior
        changed = posterior_transform(posterior=posterior, X=X)
        if type(changed) is GPyTorchPosterior and changed.mean.shape[-1] == 1:
            # A transform returns a plain posterior, which has forgotten the mixture and has GPyTorch's floor.
            return kind(normal_of(changed.mean, changed.distribution.covariance_matrix))
        return changed

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        # Or setting the copy's input transform, or moving it, would do the same to this model.
        vars(other).update({name: dict(part) for name, part in vars(self).items() if type(part) is dict})
        vars(other).update(changes)
        return other

    def _viewed_as(self, view: View) -> View:
        """Gives a new model this one's outputs, input transform and form."""
        view._shown, view._like = self._shown, self._like
        if hasattr(self, "input_transform"):
            view.input_transform = self.input_transform
        return view

    def _chosen(self, indices: list[int] | None) -> list[int]:
        if indices is None:
            return self._shown
        if not len(indices) or not all(-self.num_outputs <= index < self.num_outputs for index in indices):
            raise InputError(f"The output indices are {indices}. Choose from 0 to {self.num_outputs - 1}.")
        return [self._shown[index] for index in indices]

    def _points(self, X: Tensor) -> Tensor:
        """Returns the user's X, after any input transform, on the models' scale."""
        if hasattr(self, "outcome_transform"):
            raise InputError(
                "This model cannot take an outcome_transform: it gives physical units already. Use an "
                "objective or a posterior_transform."
            )
        if isinstance(X, Tensor) and hasattr(self, "input_transform"):
            X = self.eval().transform_inputs(X)
        names = self._names
        if not isinstance(X, Tensor) or X.dim() < 2 or X.shape[-1] != len(names):
            found = f"has shape {tuple(X.shape)}" if isinstance(X, Tensor) else f"is a {type(X).__name__}"
            raise InputError(f"X {found}. Give a tensor, ... x q x {len(names)}, of {', '.join(names)}.")
        return self._spec.scaling_of(names).scale(X.to(self._device, torch.float64))

    def _new_data(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> NewData:
        if not getattr(getattr(self, "input_transform", None), "transform_on_train", True):
            # What was measured was measured there: a perturbation is only for predictions.
            sites = self._with(_modules={})._points(X)
        else:
            sites = self._points(X)
        scaling = self._spec.output_scaling
        if Y.shape[-2:] != (X.shape[-2], self.num_outputs) or Y.isinf().any() or not sites.isfinite().all():
            raise InputError(
                f"Y has shape {tuple(Y.shape)}. It must be {X.shape[-2]} x {self.num_outputs}, a row for "
                "each of X. Both must be finite, except for NaN in Y where an output was not measured."
            )
        if noise is not None and not (noise >= 0).all():
            raise InputError("noise holds variances, so each must be zero or more.")

        def by_output(given: Tensor) -> Tensor:
            every = sites.new_full((*given.shape[:-1], len(self._spec.outputs)), torch.nan)
            every[..., self._shown] = given.to(sites)
            return every

        unknown = sites.new_full(Y.shape[-2:], torch.nan)
        variances = by_output(unknown if noise is None else noise.to(sites) + torch.zeros_like(unknown))
        values = scaling.scale(by_output(Y))
        if (values.isfinite() != by_output(Y).isfinite()).any():
            raise InputError("Y holds a value that its output's transform cannot take.")
        return NewData(sites, values, variances * scaling.slope(by_output(Y)).square())


class ModelPaths(SamplePath):
    """Whole functions drawn from a model, with the shapes of BoTorch's own sample paths.

    Points `... x n x d` give `... x sample_shape x batch_shape x n`, where the leading axes broadcast. With
    several outputs, both have an axis for them before `n`.
    """

    def __init__(self, model: PhysicalModel, sample_shape: torch.Size) -> None:
        super().__init__()
        self.model, self.shape = model, (*sample_shape, *model.batch_shape)
        self.functions = model._functions(math.prod(sample_shape), seed_from_global(model._device))
        self.ensemble_as_batch = False

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.ensemble_as_batch = ensemble_as_batch

    def forward(self, x: Tensor) -> Tensor:
        model, points = self.model, self.model._points(x)
        if model.num_outputs > 1 and points.dim() > 2:
            if points.shape[-3] > 1:
                raise InputError(
                    "A sample path takes the same points for every output. Give ... x 1 x n x d."
                )
            points = points.squeeze(-3)
        if is_ensemble(model) and not self.ensemble_as_batch:
            points = points.unsqueeze(-3)
        batch = np.broadcast_shapes(points.shape[:-2], self.shape)
        # Where the functions' own axes have length one, the points may still differ along them.
        own = [axis for axis, size in enumerate(self.shape, len(batch) - len(self.shape)) if size > 1]
        last = list(range(len(batch) - len(own), len(batch)))
        every = points.expand(*batch, -1, -1).movedim(own, last)
        flat = every.reshape(-1, math.prod(self.shape), *points.shape[-2:])
        values = self.functions(flat[:, :1] if all(every.stride(axis) == 0 for axis in last) else flat)
        values = model._spec.output_scaling.unscale(values.mT)[..., model._shown].mT.to(model._like)
        values = values.reshape(*every.shape[:-2], *values.shape[-2:]).movedim(last, own)
        return values.squeeze(-2) if model.num_outputs == 1 else values


@DrawMatheronPaths.register(PhysicalModel)
def draw_paths(model: PhysicalModel, sample_shape: torch.Size, **_: Any) -> ModelPaths:
    """Draws sample paths of our models, for BoTorch's `draw_matheron_paths`."""
    return ModelPaths(model, sample_shape)
