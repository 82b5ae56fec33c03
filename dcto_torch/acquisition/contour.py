"""Implements expected improvement for finding a contour (Ranjan, Bingham and Michailidis 2008)."""

import math
from typing import Any

import torch
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import t_batch_mode_transform
from numpy.polynomial.laguerre import laggauss
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from dcto_torch.acquisition.moments import moments_by_draw
from dcto_torch.errors import InputError

# Quadrature rules: one for the body of the integral, and one for its exponential tail.
_LEGENDRE = leggauss(40)
_LAGUERRE = laggauss(12)
# A band wider than this many standard deviations holds a peak too sharp for the Legendre nodes.
_WIDEST = 6.0


def log_contour_improvement(mean: Tensor, variance: Tensor, level: Tensor, alpha: float) -> Tensor:
    """Returns ln E max(α²s² − (y − a)², 0) for y ~ N(m, s²), element by element.

    The closed form cancels and then underflows away from the contour, so this integrates in log space.
    """
    z = (mean - level).abs() / variance.sqrt()
    switch = max(20.0 / alpha, alpha + 4.0)
    # Each branch sees only values where it is finite, or the other's gradient would be NaN.
    near, far = _log_near(z.clamp_max(switch), alpha), _log_far(z.clamp_min(switch), alpha)
    return variance.log() + torch.where(z <= switch, near, far) - 0.5 * math.log(2 * math.pi)


def _log_near(z: Tensor, alpha: float) -> Tensor:
    """Returns ln α³ ∫ (1 − v²) exp(−(αv − z)²/2) dv over [−1, 1], by Gauss–Legendre quadrature."""
    v, weights = (z.new_tensor(array) for array in _LEGENDRE)
    terms = (weights * (1 - v**2)).log() - 0.5 * (alpha * v - z[..., None]).square()
    return 3 * math.log(alpha) + terms.logsumexp(dim=-1)


def _log_far(z: Tensor, alpha: float) -> Tensor:
    """Integrates the improvement far from the contour, by Gauss–Laguerre quadrature in bw.

    It returns ln exp(−b²/2) ∫ w (2α − w) exp(−bw − w²/2) dw over [0, 2α], for b = z − α.
    """
    nodes, weights = (z.new_tensor(array) for array in _LAGUERRE)
    b = z - alpha
    w = nodes / b[..., None]
    integral = (weights * nodes * (2 * alpha - w).clamp_min(0) * torch.exp(-0.5 * w.square())).sum(dim=-1)
    return integral.log() - 2 * b.log() - 0.5 * b.square()


class _ContourAcquisition(AnalyticAcquisitionFunction):
    level: Tensor

    def __init__(
        self,
        model: Model,
        level: float | Tensor,
        alpha: float = 0.67,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        """
        Args:
            model: A fitted model with one output.
            level: a, the value of the output on the contour, in the output's units.
            alpha: α, the half-width of the band around the contour in standard deviations; at most 6.
            posterior_transform: Reduces a model with several outputs to one.
        """
        super().__init__(model=model, posterior_transform=posterior_transform)
        if not 0 < alpha <= _WIDEST:
            raise InputError(f"alpha must be above 0 and at most {_WIDEST:g}, not {alpha}. 0.67 is usual.")
        level = torch.as_tensor(level, dtype=torch.float64, device=getattr(level, "device", "cpu"))
        if level.numel() != 1 or not level.isfinite().all():
            raise InputError(f"level must be one finite number, not {level.tolist()}.")
        self.register_buffer("level", level.reshape(()))
        self.alpha = float(alpha)

    def _log_improvement(self, X: Tensor) -> Tensor:
        mean, variance = moments_by_draw(self.model, X, self.posterior_transform)
        by_draw = log_contour_improvement(mean, variance, self.level.to(mean), self.alpha)
        return logmeanexp(by_draw.squeeze(-1), dim=-1)


class ContourExpectedImprovement(_ContourAcquisition):
    """Scores a point by its expected improvement for the contour at a.

    That is E max(α²s² − (y − a)², 0) for y ~ N(m, s²): high where the output is uncertain and may equal a. It
    is averaged over the draws of a mixture. Far from the contour it is 0 and has no gradient, so prefer
    `LogContourExpectedImprovement` with `optimize_acqf`.

    Examples:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.tensor([[0.0], [0.4], [1.0]], dtype=torch.float64)
        >>> model = SingleTaskGP(X, 2 * X)
        >>> value = ContourExpectedImprovement(model, level=0.8)
        >>> value(X.unsqueeze(1)).argmax().item()
        1
    """

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Returns the `b` values at `b x 1 x d` points."""
        return self._log_improvement(X).exp()


class LogContourExpectedImprovement(_ContourAcquisition):
    """Gives the logarithm of `ContourExpectedImprovement`, which keeps a gradient far from the contour.

    Examples:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.tensor([[0.0], [0.4], [1.0]], dtype=torch.float64)
        >>> model = SingleTaskGP(X, 2 * X)
        >>> value = LogContourExpectedImprovement(model, level=0.8)
        >>> value(X.unsqueeze(1)).argmax().item()
        1
    """

    _log = True

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Returns the `b` values at `b x 1 x d` points."""
        return self._log_improvement(X)


@acqf_input_constructor(ContourExpectedImprovement, LogContourExpectedImprovement)
def _construct_inputs(
    model: Model,
    level: float | Tensor,
    alpha: float = 0.67,
    posterior_transform: PosteriorTransform | None = None,
) -> dict[str, Any]:
    return {"model": model, "level": level, "alpha": alpha, "posterior_transform": posterior_transform}
