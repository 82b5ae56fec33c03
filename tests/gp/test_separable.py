"""The GP of whole curves, against dense formulas."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from dcto_torch.active.focus.variance_reduction import _gains
from dcto_torch.gp.choosing import in_turn
from dcto_torch.gp.separable import RationalQuadratic, Separable, _loss, fit_separable
from dcto_torch.models.emulator.patch import Patch


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def gp_of(count, dimensions, seed):
    ones = torch.ones(1, dtype=torch.float64)
    correlation = RationalQuadratic(normal(1, dimensions, dimensions, seed=seed), ones / 2, ones / 1000)
    return Separable(
        correlation, normal(count, dimensions, seed=seed + 1), normal(1, count, 3, seed=seed + 2), ones
    )


@given(st.integers(3, 9), st.integers(1, 3), st.integers(0, 99))
def test_each_curve_left_out_is_predicted_by_the_dense_gp(count, dimensions, seed):
    gp = gp_of(count, dimensions, seed)
    z, centred = gp.points.numpy(), (gp.curves[0] - gp.centre).numpy()
    squares = (((z[:, None] - z) @ gp.correlation.metric[0].numpy()) ** 2).sum(-1)
    matrix = (1 + squares / 2) ** -2 + (1 + z @ z.T / dimensions) / 2 + np.eye(count) / 1000
    sizes = np.diag(centred.T @ np.linalg.solve(matrix, centred)) / count
    weights = np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
    errors, variances = gp.left_out()
    np.testing.assert_allclose(errors[0, 0], centred[0] - weights @ centred[1:], atol=1e-8)
    np.testing.assert_allclose(variances[0, 0], sizes * (matrix[0, 0] - weights @ matrix[1:, 0]), 1e-6)


def test_the_fits_gradient_is_that_of_its_loss():
    points, columns, free = normal(12, 2), normal(12, 2, seed=1), normal(6, seed=2) / 2
    weights, steps = torch.tensor([1.0, 0.4], dtype=torch.float64), 1e-6 * torch.eye(6, dtype=torch.float64)
    values = np.array(
        [[_loss(free + sign * step, points, columns, weights)[0] for sign in (1, -1)] for step in steps]
    )
    assert _loss(free, points, columns, weights)[1] == pytest.approx(values @ [1, -1] / 2e-6, abs=1e-5)


def test_it_learns_a_direction_that_is_no_inputs_own():
    points, direction = normal(40, 4), torch.tensor([1.0, -1, 1, 1], dtype=torch.float64) / 2
    gp = fit_separable(points, (2 * points @ direction).sin()[None, :, None])
    assert abs(torch.linalg.svd(gp.correlation.metric[0]).U[:, 0] @ direction) > 0.99
    assert gp.left_out()[0].abs().median() < 0.02


def test_each_run_of_a_batch_cuts_the_targets_variance_most_given_those_before():
    gp, candidates, targets = gp_of(5, 2, 0), normal(12, 2, seed=5), normal(20, 2, seed=6)
    patch = Patch(None, None, torch.zeros(2), torch.eye(2, dtype=torch.float64), gp)

    def left(rows):
        known = torch.cat([gp.points, candidates[rows]])
        cross = gp.correlation(known, targets)[0]
        return -float((cross * torch.linalg.solve(gp.correlation.among(known)[0], cross)).sum())

    expected = []
    for _ in range(4):
        expected.append(min(set(range(12)) - set(expected), key=lambda row: left([*expected, row])))
    assert in_turn(4, _gains(patch, candidates, targets)) == expected


def test_the_frequencies_are_the_kernels_spectrum():
    correlation, gaps = gp_of(3, 2, 0).correlation, normal(5, 2, seed=3)
    (waves,), (weights,) = correlation.frequencies(100_000, torch.Generator().manual_seed(0))
    expected = (1 + (gaps @ correlation.metric[0]).square().sum(-1) / 2) ** -2
    assert_close((gaps @ waves.T).cos() @ weights, expected, atol=0.01, rtol=0)
