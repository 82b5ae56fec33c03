"""Co-kriging, against the dense formula of Kennedy and O'Hagan (2000)."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from dcto_torch.gp.cokriging import CoKriging, LevelPrior
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.points import Points

RHO, CENTRES, NUGGETS, STEPS = 1.3, [0.2, -0.4], [1e-3, 4e-3], [(1.0, 0.3), (0.2, 0.8)]


def step(variance, lengthscale):
    batch = torch.Size([1])
    kernel = ScaleKernel(RBFKernel(ard_num_dims=2, batch_shape=batch), batch_shape=batch).double()
    kernel.outputscale, kernel.base_kernel.lengthscale = torch.tensor(
        [variance, lengthscale], dtype=torch.float64
    )
    return BatchGP(kernel.requires_grad_(False), torch.zeros(1, dtype=torch.float64), None).prior(2)


def dense(a, at_a, b, at_b):
    squares = ((a[:, None] - b) ** 2).sum(-1)
    rough, difference = (variance * np.exp(-squares / (2 * length**2)) for variance, length in STEPS)
    return np.outer(RHO**at_a, RHO**at_b) * rough + np.outer(at_a, at_b) * difference


@pytest.mark.parametrize("level", [0, 1])
def test_each_level_has_the_dense_posterior_and_so_has_each_run_left_out(level):
    random, levels = np.random.default_rng(level), np.repeat([0, 1], [12, 4])
    x, y, new, wanted = (
        random.random((16, 2)),
        random.normal(size=16),
        random.random((5, 2)),
        np.full(5, level),
    )
    tensors = (np.array(each, float)[..., None] for each in ([[1, 0], [RHO, 1]], CENTRES, NUGGETS))
    prior = LevelPrior(tuple(step(*each) for each in STEPS), (0, 1), *map(torch.tensor, tensors))
    source = CoKriging.of(prior, torch.tensor(x), torch.tensor(y)[None], torch.tensor(levels))
    at = replace(source, level=level).locate(Points.of(torch.tensor(new)))

    precision = np.linalg.inv(dense(x, levels, x, levels) + np.diag(np.take(NUGGETS, levels)))
    cross, weights = dense(new, wanted, x, levels), precision @ (y - np.take(CENTRES, levels))
    covariance = dense(new, wanted, new, wanted) - cross @ precision @ cross.T
    assert at.mean[0].numpy() == pytest.approx(CENTRES[level] + cross @ weights, abs=1e-6)
    assert source.covariance(at, at)[0].numpy() == pytest.approx(covariance, abs=1e-6)
    errors, variances = source.left_out()
    assert variances[0].numpy() == pytest.approx(1 / precision.diagonal(), rel=1e-5)
    assert errors[0].numpy() == pytest.approx(weights / precision.diagonal(), abs=1e-5)
