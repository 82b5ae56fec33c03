"""Conditions a GP on many runs through inducing points, by FITC (Snelson and Ghahramani 2006)."""

from dataclasses import replace

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal, inverse_root, outer
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.pivots import pivoted_cholesky
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Conditioning, Process
from dcto_torch.gp.regression import Regression, prior_covariance, regress, with_gaps

# The fit costs the runs times the square of this, and every later covariance the square alone.
_MOST_INDUCING_POINTS = 1_000
# An exact GP's variance costs the square of the runs at each point. Beyond this, FITC caps that cost.
MOST_EXACT_RUNS = 2_000


def conditioned(gp: BatchGP) -> Regression:
    """Conditions a GP on its training data: exactly, or by FITC if there are too many runs for that."""
    inputs, outputs = gp.data
    solve = regress if len(inputs) <= MOST_EXACT_RUNS else regress_through_inducing_points
    return solve(gp.prior(inputs.shape[-1]), inputs, outputs, gp.noise_of_data)


def regress_through_inducing_points(
    prior: Process, inputs: Tensor, outputs: Tensor, noise: Tensor | None = None
) -> Regression:
    every, roughest = Points.of(inputs), prior.kernel.roughest()
    diagonals = roughest.diagonal(every).expand(-1, len(inputs))
    # What the chosen points leave of an average of kernels is at least the average of what they leave of
    # each.
    weights = 1 / diagonals.mean(-1) / len(diagonals)
    chosen, _, _ = pivoted_cholesky(
        lambda index: weights @ roughest(every, Points.of(inputs[index : index + 1]))[..., 0],
        weights @ diagonals,
        _MOST_INDUCING_POINTS,
        # What is left unexplained below the nugget changes nothing.
        max(float((prior.nugget / prior.kernel.diagonal(every).mean(-1)).min()), 1e-10),
    )
    inducing, (residuals, noise) = inputs[chosen], with_gaps(prior, inputs, outputs, noise)
    pieces = [
        _one_output(
            Process(prior.kernel.of_output(k), prior.nugget[k : k + 1], prior.trend),
            inducing,
            inputs,
            values,
            noise[k],
        )
        for k, values in enumerate(residuals)
    ]
    root, weights, noise_root, errors, variances = (torch.stack(piece) for piece in zip(*pieces, strict=True))
    points = Points.of(inducing)
    conditioning = Conditioning(points, root, prior.locate(points).terms, weights, noise_root)
    errors, variances = (each.masked_fill(outputs.isnan(), torch.nan) for each in (errors, variances))
    return Regression(replace(prior, conditioning=conditioning), errors, variances)


def _one_output(
    prior: Process, inducing: Tensor, inputs: Tensor, values: Tensor, noise: Tensor
) -> tuple[Tensor, ...]:
    trend = 0.0 if prior.trend is None else prior.trend.sd**2
    jitter = 1e-11 * (prior.kernel.diagonal(Points.of(inducing)).mean(-1) + trend)
    whitener = inverse_root(add_diagonal(prior_covariance(prior, inducing, inducing), jitter))[0]
    features = outer(prior_covariance(prior, inputs, inducing)[0], whitener)
    missed = prior.variance(prior.locate(Points.of(inputs)))[0] - features.square().sum(-1)
    noise = noise + missed.clamp(min=0)
    features /= noise.sqrt().unsqueeze(-1)
    # The singular values of the QR factor keep the small directions that forming the Gram matrix would lose.
    _, singular, directions = torch.linalg.svd(torch.linalg.qr(features, mode="r").R)
    information = singular.square()
    rotated, basis = outer(features, directions), directions @ whitener
    coefficients = rotated.T @ (values / noise.sqrt()) / (1 + information)
    kept = 1 - rotated.square() @ (1 / (1 + information))
    return (
        torch.sqrt(information / (1 + information)).unsqueeze(-1) * basis,
        coefficients @ basis,
        torch.diag((1 + information).rsqrt()),
        (values - noise.sqrt() * (rotated @ coefficients)) / kept,
        noise / kept,
    )
