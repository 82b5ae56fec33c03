"""Interpolation on a mesh, against functions that are known everywhere."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from dcto_torch.problem.mesh import Line, Mesh, Scattered
from tests.fields import grid, scattered


def mesh_of(nodes):
    return Mesh.of(torch.tensor(np.asarray(nodes)).unique(dim=0))


def interpolated(mesh, function, points):
    values = function(mesh.nodes(torch.arange(len(mesh))))
    return mesh.stencil(points).applied(values[None, :, None])[0, :, 0]


def inside(count, size=2, seed=0):
    return 0.1 + 0.8 * torch.tensor(np.random.default_rng(seed).random((count, size)))


@pytest.mark.parametrize("nodes", [grid(6), scattered(0)], ids=["grid", "scattered"])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6))
def test_a_quadratic_is_reproduced(nodes, c):
    def quadratic(p):
        x, y = p.T
        return c[0] + c[1] * x + c[2] * y + c[3] * x * y + c[4] * x * x + c[5] * y * y

    assert_close(
        interpolated(mesh_of(nodes), quadratic, inside(30)), quadratic(inside(30)), atol=1e-4, rtol=0
    )


def test_nodes_scattered_in_a_solid_give_a_smooth_field():
    nodes = np.r_[np.random.default_rng(0).random((2000, 3)), np.indices((2, 2, 2)).reshape(3, -1).T]
    found = interpolated(mesh_of(nodes), lambda p: (2 * p).sum(-1).sin(), points := inside(50, 3, 1))
    assert (found - (2 * points).sum(-1).sin()).abs().max() < 0.01


def test_every_combination_of_coordinates_is_a_grid_and_any_other_set_is_scattered():
    assert [type(each) for each in mesh_of(grid()).factors] == [Line, Line]
    assert [type(each) for each in mesh_of(grid()[1:]).factors] == [Scattered]


def test_uneven_nodes_give_neither_a_jump_nor_a_wild_swing():
    mesh, x = mesh_of([[0.0], [15.0], [20.0], [25.0]]), torch.linspace(0, 25, 2001, dtype=torch.float64)
    found = interpolated(mesh, lambda p: p.new_tensor([1.0, -1.0, 1.0, -1.0]), x[:, None])
    assert found.diff().abs().max() < 0.03 and found.abs().max() < 3.001


def test_a_point_in_a_hole_or_past_the_edge_is_outside():
    nodes = scattered(0, 30)
    mesh = mesh_of(nodes[np.hypot(nodes.x - 0.5, nodes.y - 0.5) > 0.25])
    points = torch.tensor([[0.5, 0.5], [1.1, 0.5], [0.1, 0.1], [1.0, 0.5], [0.5, 0.76]], dtype=torch.float64)
    assert mesh.outside(points).tolist() == [True, True, False, False, False]
    assert not mesh.outside(mesh.moved_inside(points)).any()
