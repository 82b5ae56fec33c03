"""Fit a GP's hyperparameters to its data, one output at a time."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from dcto_torch.gp.marginal_likelihood import MarginalLikelihood
from dcto_torch.gp.model import BatchGP

# In log likelihood. Such gains are far inside the hyperparameters' own uncertainty.
_LEAST_GAIN, _LEAST_SLOPE = 0.002, 0.05


def maximise(
    likelihood: MarginalLikelihood, outputs: Tensor, tick: Callable[[], object], iterations: int
) -> BatchGP:
    """The GPs at the most probable hyperparameters, by L-BFGS-B."""
    count, bounds = outputs.shape[-1], likelihood.bounds

    def loss(free: np.ndarray, values: Tensor) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.with_gradient(outputs.new_tensor(free), values)
        if not value.isfinite():
            return 1e10, np.zeros_like(free)
        # Per run, so that the first step, whose length is the gradient's, is a modest one.
        return -float(value) / count, -gradient.cpu().numpy() / count

    stop = {"maxiter": iterations, "maxls": 8, "ftol": _LEAST_GAIN / count, "gtol": _LEAST_SLOPE / count}
    best = []
    for first, values in zip(likelihood.starts.cpu().numpy().clip(*bounds.T), outputs, strict=True):
        best.append(minimize(loss, first, (values,), "L-BFGS-B", jac=True, bounds=bounds, options=stop).x)
        tick()
    return likelihood.model(outputs.new_tensor(np.stack(best)))
