"""Fits a GP's hyperparameters to its data, one output at a time."""

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from dcto_torch import clock
from dcto_torch.errors import InputError
from dcto_torch.gp.marginal_likelihood import MarginalLikelihood
from dcto_torch.gp.model import BatchGP

# In log likelihood. Such gains are far inside the hyperparameters' own uncertainty.
_LEAST_GAIN, _LEAST_SLOPE = 0.002, 0.05
# The loss where the runs have no probability. L-BFGS-B's line search needs a finite one to back away from.
_IMPOSSIBLE = 1e10


def maximise(
    likelihood: MarginalLikelihood, outputs: Tensor, iterations: int, variances: Tensor | None = None
) -> BatchGP:
    """Returns the GPs at the most probable hyperparameters, by L-BFGS-B."""
    count, bounds = outputs.shape[-1], likelihood.bounds

    def loss(free: np.ndarray, values: Tensor, known: Tensor | float) -> tuple[float, np.ndarray]:
        value, gradient = likelihood.with_gradient(outputs.new_tensor(free), values, known)
        if not value.isfinite():
            return _IMPOSSIBLE, np.zeros_like(free)
        # Per run, so that the first step, whose length is the gradient's, is a modest one.
        return -float(value) / count, -gradient.cpu().numpy() / count

    stop = {"maxiter": iterations, "maxls": 8, "ftol": _LEAST_GAIN / count, "gtol": _LEAST_SLOPE / count}
    best = likelihood.starts.cpu().numpy().clip(*bounds.T)
    for index, values in enumerate(outputs):
        # Each output gets its turn, however short the time.
        with clock.share(1 / (len(outputs) - index)):
            if not clock.expired():
                search = {"jac": True, "bounds": bounds, "options": stop, "callback": _stop_when_expired}
                found = minimize(
                    loss,
                    best[index].copy(),
                    (values, 0.0 if variances is None else variances[index]),
                    "L-BFGS-B",
                    **search,
                )
                if found.fun >= _IMPOSSIBLE:
                    raise InputError(
                        "The emulator cannot be fitted: the runs have no probability at its first "
                        "hyperparameters. Start each one of its kernel and mean inside its prior and its "
                        "constraint."
                    )
                best[index] = found.x
    return likelihood.model(outputs.new_tensor(best))


def _stop_when_expired(_: np.ndarray) -> None:
    clock.check()
    if clock.expired():
        raise StopIteration
