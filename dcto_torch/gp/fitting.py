"""Fits a GP's hyperparameters to its data, with all the outputs in one batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.gp.descent import descend
from dcto_torch.gp.marginal_likelihood import MarginalLikelihood
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.sizing import chunk_size

# In log likelihood. Such gains are far inside the hyperparameters' own uncertainty.
_LEAST_GAIN, _LEAST_SLOPE = 0.002, 0.05


def maximise(
    likelihood: MarginalLikelihood, outputs: Tensor, iterations: int, variances: Tensor | None = None
) -> BatchGP:
    """Returns the GPs at each output's most probable hyperparameters."""
    known = torch.zeros_like(outputs) if variances is None else variances

    def with_gradient(free: Tensor, some: Tensor) -> tuple[Tensor, Tensor]:
        return likelihood.with_gradient(free, outputs[some], known[some])

    runs = outputs.shape[-1]
    return likelihood.model(
        most_probable(with_gradient, likelihood.starts, likelihood.bounds, runs, iterations)
    )


def most_probable(
    with_gradient: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    starts: Tensor,
    bounds: np.ndarray,
    runs: int,
    iterations: int,
) -> Tensor:
    """Maximises each output's log posterior. `with_gradient` takes some points, and the outputs' places."""
    size = chunk_size(runs**2, starts.device, 1)

    def losses(free: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = torch.as_tensor(numbers, device=starts.device)
        found = map(with_gradient, starts.new_tensor(free).split(size), places.split(size))
        # Per run, so that the first step, whose length is the gradient's, is a modest one.
        both = torch.cat([torch.column_stack(each) for each in found]).cpu().numpy() / -runs
        return np.where(np.isfinite(both).all(-1), both[:, 0], np.inf), both[:, 1:]

    best, values = descend(
        losses, starts.cpu().numpy(), bounds, iterations, _LEAST_GAIN / runs, _LEAST_SLOPE / runs
    )
    if not np.isfinite(values).all():
        raise InputError(
            "The emulator cannot be fitted: the runs have no probability at its first hyperparameters. Start "
            "each one of its kernel and mean inside its prior and its constraint."
        )
    return starts.new_tensor(best)
