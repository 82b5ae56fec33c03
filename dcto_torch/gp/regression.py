"""Conditions a GP on data, once, and gives its leave-one-out errors in closed form (Dubrule 1983)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import gaussian_log_density, identity_like, inverse_root, times
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Conditioning, Process
from dcto_torch.gp.sizing import chunk_size

# The variance of the error of a value that counts for nothing. A gap then needs no matrix of its own, and all
# outputs stay in one batch.
SAYS_NOTHING = 1e12


@dataclass(frozen=True)
class Regression:
    """Holds the conditioned GP, with each point's error and variance, `outputs x n`, when it is left out.

    Both are NaN where a point lacks an output.
    """

    process: Process
    errors: Tensor
    variances: Tensor

    def log_scores(self) -> Tensor:
        """Returns the log density of each point, over all outputs, given the others."""
        return -(self.errors.square() / self.variances + self.variances.log()).nansum(0) / 2


def log_marginal_likelihood(
    prior: Process, inputs: Tensor, outputs: Tensor, noise: Tensor | None = None
) -> Tensor:
    """Returns log p(`outputs` | hyperparameters), `... x outputs`.

    Each NaN among them adds only a constant.
    """
    residuals, noise = with_gaps(prior, inputs, outputs, noise)
    return gaussian_log_density(residuals, _with_noise(prior_covariance(prior, inputs, inputs), noise))


def regress(prior: Process, inputs: Tensor, outputs: Tensor, noise: Tensor | None = None) -> Regression:
    """Conditions on `n x d` inputs and `outputs x n` values, whose `noise` defaults to the nugget."""
    points, (residuals, noise) = Points.of(inputs), with_gaps(prior, inputs, outputs, noise)
    root = inverse_root(_with_noise(prior_covariance(prior, inputs, inputs), noise))
    weights = times(root.mT, times(root, residuals))
    conditioning = Conditioning(
        points,
        root,
        prior.locate(points).terms,
        weights,
        root * noise.sqrt().unsqueeze(-2),
        is_triangular=True,
    )
    precisions = root.square().sum(-2).masked_fill(outputs.isnan(), math.nan)
    return Regression(replace(prior, conditioning=conditioning), weights / precisions, 1 / precisions)


def with_gaps(
    prior: Process, inputs: Tensor, outputs: Tensor, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Returns the residuals from the prior mean, and noise variances under which a NaN says nothing."""
    unknown, noise = outputs.isnan(), prior.nugget.unsqueeze(-1) if noise is None else noise
    residuals = outputs.masked_fill(unknown, 0.0) - prior.mean(Points.of(inputs))
    return residuals, torch.where(unknown, SAYS_NOTHING, noise)


def _with_noise(covariance: Tensor, noise: Tensor) -> Tensor:
    return torch.addcmul(covariance, noise.unsqueeze(-1), identity_like(covariance))


def prior_covariance(prior: Process, a: Tensor, b: Tensor) -> Tensor:
    """Forms the covariance some rows at a time, as the differences of all pairs take d times the memory."""
    columns = prior.locate(Points.of(b))
    pieces = a.split(chunk_size(b.numel() // 8, a.device, 1))
    rows = [prior.covariance(prior.locate(Points.of(piece)), columns) for piece in pieces]
    return rows[0] if len(rows) == 1 else torch.cat(rows, dim=-2)
