"""Implements the knowledge gradient over a finite set of choices (Frazier, Powell and Dayanik 2009)."""

from typing import Any

import torch
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.utils.transforms import concatenate_pending_points, is_ensemble, t_batch_mode_transform
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.algebra import spread_between
from dcto_torch.gp.knowledge import knowledge_gradient, moves_of, slopes_of
from dcto_torch.gp.posteriors import joint_moments


class KnowledgeGradient(AcquisitionFunction):
    """Scores X by how much measuring there is expected to improve the best of some `choices`.

    A mixture is taken as one Gaussian, so that what a measurement tells of the calibration counts. Nothing is
    refitted and there is no inner search, unlike in BoTorch's `qKnowledgeGradient`.

    Examples:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.tensor([[0.0], [0.4], [1.0]], dtype=torch.float64)
        >>> model = SingleTaskGP(X, 2 * X)
        >>> value = KnowledgeGradient(model, choices=torch.linspace(0, 1, 11).unsqueeze(-1))
        >>> bool(value(X[:1] + 0.8) > value(X[:1]))
        True
    """

    choices: Tensor

    def __init__(
        self,
        model: Model,
        choices: Tensor,
        maximize: bool = True,
        target: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """
        Args:
            model: A fitted model of one output, which knows its observation noise.
            choices: `n x d` points, one of which will be chosen in the end. Or `n x settings x d`, for
                designs that are each judged by their average over some settings.
            maximize: Whether more is better.
            target: A value to come near instead. The gain is then in the mean squared miss.
            posterior_transform: Reduces several outputs to one.
            X_pending: `m x d` points that will be measured too.
        """
        super().__init__(model)
        if model.num_outputs != 1 and posterior_transform is None:
            raise InputError(f"The model has {model.num_outputs} outputs. Give a posterior_transform to one.")
        if not isinstance(choices, Tensor) or choices.dim() not in (2, 3) or len(choices) < 2:
            raise InputError("choices must be a tensor of two or more points, n x d or n x settings x d.")
        self.register_buffer("choices", choices if choices.dim() == 3 else choices.unsqueeze(1))
        self.maximize, self.target, self.posterior_transform = maximize, target, posterior_transform
        self.set_X_pending(X_pending)

    @concatenate_pending_points
    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Returns the `b` values of `b x q x d` batches of measurements."""
        points, shape = self.choices.to(X).flatten(0, 1), self.choices.shape[:2]
        both, count = torch.cat([points.expand(*X.shape[:-2], -1, -1), X], -2), len(points)
        mean, covariance = self._moments(both, False)
        moves, weights = moves_of(slopes_of(covariance[..., :count, count:], self._moments(X, True)[1]))
        mean, variance = mean[..., :count], covariance.diagonal(dim1=-2, dim2=-1)[..., :count]
        now, later = (self._loss(each) for each in (mean, mean.unsqueeze(-2) + moves))
        now = now if self.target is None else now + variance
        now, later = (each.unflatten(-1, shape).mean(-1) for each in (now, later))
        return knowledge_gradient(now, later, weights)

    def _loss(self, outcomes: Tensor) -> Tensor:
        if self.target is not None:
            return (outcomes - self.target).square()
        return -outcomes if self.maximize else outcomes

    def _moments(self, X: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
        posterior = self.model.posterior(
            X, observation_noise=noisy, posterior_transform=self.posterior_transform
        )
        mean, covariance = joint_moments(posterior)
        if is_ensemble(self.model) or isinstance(posterior, EnsemblePosterior):
            return mean.mean(-2), covariance.mean(-3) + spread_between(mean)
        return mean, covariance


@acqf_input_constructor(KnowledgeGradient)
def _construct_inputs(
    model: Model,
    choices: Tensor,
    maximize: bool = True,
    target: float | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    return {
        "model": model,
        "choices": choices,
        "maximize": maximize,
        "target": target,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
    }
