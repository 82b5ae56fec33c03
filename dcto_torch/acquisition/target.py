"""Implements the likelihood of target outcomes (Ehrett 2018), as an acquisition function."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import is_ensemble, t_batch_mode_transform
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.posteriors import joint_moments
from dcto_torch.models.targets import target_log_likelihood

Numbers = float | Sequence[float] | Sequence[Sequence[float]] | Tensor


class TargetLikelihood(AnalyticAcquisitionFunction):
    """Scores a design by how likely it is to give the targets y_t at all the control settings.

    That is log N(y_t; m, C + σ_d² I). m and C are the model's mean and covariance. A mixture's likelihoods
    are averaged before the log.

    Examples:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.tensor([[0.0], [0.4], [1.0]], dtype=torch.float64)
        >>> model = SingleTaskGP(X, 2 * X)
        >>> value = TargetLikelihood(model, target=0.8, variance=0.01)
        >>> value(X.unsqueeze(1)).argmax().item()
        1
    """

    _log = True
    target: Tensor
    variance: Tensor
    controls: Tensor

    def __init__(
        self,
        model: Model,
        target: Numbers,
        variance: Numbers,
        controls: Numbers | None = None,
        observation_noise: bool = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """
        Args:
            model: A fitted model with any number of outputs.
            target: y_t: one number, one for each output, or `settings x outputs`. With one output, also one
                for each setting.
            variance: σ_d², in the outputs' units squared, in any of the same forms.
            controls: `settings x c` values of the model's first c inputs, or a list for one. X then holds
                only the other inputs.
            observation_noise: Add the model's measurement error σ_c² to σ_d², as `dcto` does.
            posterior_transform: Reduces the outputs to one before they are compared.
        """
        super().__init__(model=model, posterior_transform=posterior_transform, allow_multi_output=True)
        settings = _numbers("controls", [[]] if controls is None else controls)
        if settings.dim() > 2 or settings.shape[:1] == (0,):
            raise InputError(f"controls has shape {tuple(settings.shape)}. Give a row for each setting.")
        self.register_buffer("controls", settings if settings.dim() == 2 else settings.reshape(-1, 1))
        shape = (len(self.controls), model.num_outputs if posterior_transform is None else 1)
        for name, given in (("target", target), ("variance", variance)):
            self.register_buffer(name, _by_setting_and_output(name, _numbers(name, given), shape))
        if (self.variance <= 0).any():
            raise InputError(f"variance must be above zero, but holds {float(self.variance.min()):g}.")
        self.observation_noise = observation_noise

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Returns the `b` values at `b x 1 x d` designs."""
        batch, controls = X.shape[:-2], self.controls.to(X)
        sites = torch.cat([controls.expand(*batch, -1, -1), X.expand(*batch, len(controls), -1)], dim=-1)
        posterior = self.model.posterior(
            sites, observation_noise=self.observation_noise, posterior_transform=self.posterior_transform
        )
        mean, covariance = joint_moments(posterior)
        targets, gap = self.target.to(mean).flatten(), self.variance.to(mean).flatten().diag()
        by_component = target_log_likelihood(mean, covariance, targets, gap)
        if isinstance(posterior, EnsemblePosterior):
            return (by_component + posterior.weights.to(mean).log()).logsumexp(-1)
        return logmeanexp(by_component, dim=-1) if is_ensemble(self.model) else by_component


def _numbers(name: str, given: Any) -> Tensor:
    try:
        values = torch.as_tensor(given, dtype=torch.float64, device=getattr(given, "device", None))
    except (TypeError, ValueError):
        raise InputError(f"{name} is {given!r}. Give a number, a list of numbers or a tensor.") from None
    if not values.isfinite().all():
        raise InputError(f"{name} must be finite, but is {values.tolist()}.")
    return values


def _by_setting_and_output(name: str, values: Tensor, shape: tuple[int, int]) -> Tensor:
    try:
        return (values.unsqueeze(-1) if shape[1] == values.dim() == 1 else values).expand(shape).clone()
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, for {shape[0]} settings and {shape[1]} outputs. "
            "Give one number, one for each output, or a row for each setting."
        ) from None


@acqf_input_constructor(TargetLikelihood)
def _construct_inputs(
    model: Model,
    target: Numbers,
    variance: Numbers,
    controls: Numbers | None = None,
    observation_noise: bool = False,
    posterior_transform: PosteriorTransform | None = None,
) -> dict[str, Any]:
    return {
        "model": model,
        "target": target,
        "variance": variance,
        "controls": controls,
        "observation_noise": observation_noise,
        "posterior_transform": posterior_transform,
    }
