"""Computes the Gaussian log density, and the batched linear algebra that goes with it."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor


def outer(a: Tensor, b: Tensor) -> Tensor:
    """Returns a bᵀ over the last two axes.

    Unlike `matmul`, it never copies an operand that a batch shares.
    """
    if a.shape[-1] == 1:
        return a * b.mT
    # einsum covers every case, but its many views cost more than a small product does.
    if math.prod(b.shape[:-2]) == 1 and b.dim() <= a.dim():
        return torch.nn.functional.linear(a, b if b.dim() == 2 else b.reshape(b.shape[-2:]))
    return a @ b.mT if a.shape[:-2] == b.shape[:-2] else torch.einsum("...pn,...qn->...pq", a, b)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    if math.prod(matrix.shape[:-2]) == 1 and matrix.dim() <= vector.dim() + 1:
        return torch.nn.functional.linear(vector, matrix.reshape(matrix.shape[-2:]))
    return outer(matrix, vector.unsqueeze(-2)).squeeze(-1)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def product(factors: Tensor, dim: int) -> Tensor:
    """Does as `Tensor.prod`, whose gradient looks for zeros and so makes a GPU wait for the host."""
    return reduce(torch.mul, factors.unbind(dim))


def add_diagonal(matrix: Tensor, variance: Tensor) -> Tensor:
    """Returns matrix + variance I, for one `variance` a matrix."""
    return torch.addcmul(matrix, variance[..., None, None], identity_like(matrix))


def spread_between(means: Tensor) -> Tensor:
    """Returns the covariance of `... x members x p` means.

    Centring first keeps it exact when the means are large.
    """
    centred = (means - means.mean(-2, keepdim=True)).mT
    return centred @ centred.mT / means.shape[-2]


def inverse_root(covariance: Tensor) -> Tensor:
    """Returns W = L⁻¹, so that Wᵀ W is the inverse.

    Products with W lose half the digits that the inverse would. A matrix that is not positive definite gives
    NaN, and leaves the rest of its batch alone.
    """
    factor, failed = torch.linalg.cholesky_ex(covariance)
    root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    return root.masked_fill(failed[..., None, None] > 0, math.nan).contiguous()


def gaussian_log_density(residual: Tensor, covariance: Tensor) -> Tensor:
    """Returns log N(residual; 0, covariance) over the last axis; -inf where the factorisation fails."""
    if covariance.shape[-1] == 1:
        variance = covariance[..., 0, 0]
        value = -(residual[..., 0].square() / variance + torch.log(2 * math.pi * variance)) / 2
        return value.nan_to_num(-math.inf, neginf=-math.inf)
    return _GaussianLogDensity.apply(residual, covariance)


class _GaussianLogDensity(torch.autograd.Function):
    """Computes the Gaussian log density, with its gradients written out.

    With α = S⁻¹ r, they are -α and (α αᵀ - S⁻¹) / 2: far cheaper than going back through Cholesky.
    """

    @staticmethod
    def forward(ctx: Any, residual: Tensor, covariance: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(covariance)
        whitened = torch.linalg.solve_triangular(factor, residual.unsqueeze(-1), upper=False)
        ctx.save_for_backward(factor, whitened)
        value = -whitened.square().sum((-2, -1)) / 2 - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        value = value - residual.shape[-1] * math.log(2 * math.pi) / 2
        return value.masked_fill((failed > 0) | value.isnan(), -math.inf)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor | None]:
        factor, whitened = ctx.saved_tensors
        weights = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        by_residual = -upstream.unsqueeze(-1) * weights.squeeze(-1)
        if not ctx.needs_input_grad[1]:
            return by_residual, None
        by_covariance = _inverse(factor).addcmul_(weights, weights.mT, value=-1)
        return by_residual, by_covariance.mul_((upstream / -2)[..., None, None])


def _inverse(factor: Tensor) -> Tensor:
    """Returns (L Lᵀ)⁻¹. LAPACK's own routine does a third of the work.

    But it is slow on small matrices, and a GPU would wait for its check of the pivots.
    """
    if factor.shape[-1] > 100 and factor.is_cpu:
        # It raises on a zero pivot. That chain is rejected already, so any inverse will do for it.
        return torch.cholesky_inverse(factor + torch.diag_embed(factor.diagonal(dim1=-2, dim2=-1) == 0))
    root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    return root.mT @ root


def log_gain(covariance: Tensor, gram: Tensor, pull: Tensor) -> Tensor:
    """Returns log E exp(bᵀu - uᵀ Γ u / 2), for u ~ N(0, K).

    K and the `gram` Γ may be singular. b is a column.
    """
    return _LogGain.apply(*torch.broadcast_tensors(covariance, gram), pull)


class _LogGain(torch.autograd.Function):
    """Computes `log_gain`. Its gradients are the moments of u given the data, and the same of K⁻¹ u."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, gram: Tensor, pull: Tensor) -> Tensor:
        factor, pivots, _ = torch.linalg.lu_factor_ex(identity_like(gram) + covariance @ gram)
        kept = torch.linalg.lu_solve(factor, pivots, identity_like(gram).expand_as(gram))
        weights = (kept * pull).sum(-2).unsqueeze(-1)
        mean = (covariance * weights).sum(-2).unsqueeze(-1)
        ctx.save_for_backward(covariance, gram, kept, weights, mean)
        return ((pull * mean).sum((-2, -1)) - factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)) / 2

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        covariance, gram, kept, weights, mean = ctx.saved_tensors
        half = upstream[..., None, None] / 2
        by_covariance = (weights * weights.mT - gram @ kept) * half
        return by_covariance, (kept @ covariance + mean * mean.mT) * -half, 2 * half * mean
