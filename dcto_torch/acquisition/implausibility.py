"""Implements the implausibility of history matching (Craig, Goldstein, Seheult and Smith 1997)."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from dcto_torch.acquisition.moments import moments_by_draw
from dcto_torch.errors import InputError

PerOutput = float | Sequence[float] | Tensor


class Implausibility(AnalyticAcquisitionFunction):
    """Scores a point by how many standard deviations its worst output lies from the target.

    That is max_j |m_j − a_j| / sqrt(s_j² + v_j) over the outputs j. Points above 3 are commonly ruled out.
    For a mixture, m and s² are those of the whole mixture, so draws that disagree rule out less.

    Examples:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.tensor([[0.0], [0.4], [1.0]], dtype=torch.float64)
        >>> model = SingleTaskGP(X, 2 * X)
        >>> value = Implausibility(model, target=0.0)
        >>> value(X.unsqueeze(1)).argmax().item()
        2
    """

    target: Tensor
    variance: Tensor

    def __init__(
        self,
        model: Model,
        target: PerOutput,
        variance: PerOutput = 0.0,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
    ) -> None:
        """
        Args:
            model: A fitted model with any number of outputs.
            target: a, the value to match: one number, or one for each output.
            variance: v, the variance allowed for measurement error and bias, in the same form.
            posterior_transform: Reduces the outputs to one before they are compared.
            maximize: With False the value is negated, so that `optimize_acqf` finds the most plausible point.
        """
        super().__init__(model=model, posterior_transform=posterior_transform, allow_multi_output=True)
        outputs = model.num_outputs if posterior_transform is None else 1
        for name, given in (("target", target), ("variance", variance)):
            values = torch.as_tensor(given, dtype=torch.float64, device=getattr(given, "device", "cpu"))
            if values.numel() not in (1, outputs) or not values.isfinite().all():
                raise InputError(
                    f"{name} must be one finite number, or one for each of the {outputs} outputs, "
                    f"not {values.tolist()}."
                )
            self.register_buffer(name, values.flatten())
        if (self.variance < 0).any():
            raise InputError(f"variance cannot be negative, but is {self.variance.tolist()}.")
        self.maximize = maximize

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Returns the `b` values at `b x 1 x d` points."""
        means, variances = moments_by_draw(self.model, X, self.posterior_transform)
        mean = means.mean(dim=-2, keepdim=True)
        variance = (variances + (means - mean).square()).mean(dim=-2) + self.variance.to(mean)
        worst = ((mean.squeeze(-2) - self.target.to(mean)).abs() / variance.sqrt()).amax(dim=-1)
        return worst if self.maximize else -worst


@acqf_input_constructor(Implausibility)
def _construct_inputs(
    model: Model,
    target: PerOutput,
    variance: PerOutput = 0.0,
    posterior_transform: PosteriorTransform | None = None,
    maximize: bool = True,
) -> dict[str, Any]:
    return {
        "model": model,
        "target": target,
        "variance": variance,
        "posterior_transform": posterior_transform,
        "maximize": maximize,
    }
