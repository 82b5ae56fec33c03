"""A GP conditioned on data, once, with its leave-one-out errors."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, gaussian_log_density, identity_like, inverse_root, times
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Anchors, Process
from dcto_torch.gp.sizing import chunk_size


@dataclass(frozen=True)
class Regression:
    """The conditioned GP, with each point's error and variance, `outputs x n`, when it is left out."""

    process: Process
    errors: Tensor
    variances: Tensor

    def log_scores(self) -> Tensor:
        """The log density of each point, over all outputs, given the others."""
        return -(self.errors.square() / self.variances + self.variances.log()).sum(0) / 2


def log_marginal_likelihood(prior: Process, inputs: Tensor, outputs: Tensor) -> Tensor:
    """log p(`outputs` | hyperparameters), `... x outputs`."""
    covariance = add_diagonal(prior_covariance(prior, inputs, inputs), prior.nugget)
    return gaussian_log_density(outputs - prior.mean(Points.of(inputs)), covariance)


def regress(prior: Process, inputs: Tensor, outputs: Tensor, noise: Tensor | None = None) -> Regression:
    """The GP given `n x d` inputs and `outputs x n` values, whose `noise` variances default to the nugget."""
    points, noise = Points.of(inputs), prior.nugget.unsqueeze(-1) if noise is None else noise
    covariance = prior_covariance(prior, inputs, inputs)
    root = inverse_root(torch.addcmul(covariance, noise.unsqueeze(-1), identity_like(covariance)))
    weights = times(root.mT, times(root, outputs - prior.mean(points)))
    anchors = Anchors(points, root, prior.locate(points).terms, weights, root * noise.sqrt().unsqueeze(-2))
    precisions = root.square().sum(-2)
    return Regression(replace(prior, anchors=anchors), weights / precisions, 1 / precisions)


def prior_covariance(prior: Process, a: Tensor, b: Tensor) -> Tensor:
    """Some rows at a time, because the differences of all pairs take d times the memory."""
    columns = prior.locate(Points.of(b))
    pieces = a.split(chunk_size(b.numel() // 8, a.device, 1))
    rows = [prior.covariance(prior.locate(Points.of(piece)), columns) for piece in pieces]
    return rows[0] if len(rows) == 1 else torch.cat(rows, dim=-2)
