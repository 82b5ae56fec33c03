import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from dcto_torch.design.evolution import candidates_over
from dcto_torch.design.search import LEVEL, LIMIT, Search

CPU = torch.device("cpu")


def best(measure, counts, constraints=(), thorough=True):
    seeds = candidates_over(len(counts), CPU)
    search = Search(measure, list(constraints), counts, 1e-4)
    return search.best(seeds, measure(seeds), 8, torch.Generator().manual_seed(0), thorough)[0].numpy()


@given(st.integers(0, 10_000), st.integers(1, 7))
def test_a_batch_of_convex_problems_agrees_with_scipy(seed, dimensions):
    random = np.random.default_rng(seed)
    shapes = random.normal(size=(3, dimensions, dimensions)) + 2 * np.eye(dimensions)
    goals, centres = random.uniform(-0.5, 1.5, (3, dimensions)), random.uniform(0, 1, (3, dimensions))

    def measure(points):
        offsets = (points - torch.tensor(goals)).unsqueeze(-1)
        loss = (torch.tensor(shapes) @ offsets).square().sum((-2, -1))
        return torch.stack([loss, (points - torch.tensor(centres)).square().sum(-1) - 0.2], dim=-1)

    for found, shape, goal, centre in zip(
        best(measure, [0] * dimensions, [LIMIT]), shapes, goals, centres, strict=True
    ):
        ball = {"type": "ineq", "fun": lambda x, centre=centre: 0.2 - np.sum((x - centre) ** 2)}

        def loss(x, shape=shape, goal=goal):
            return np.sum((shape @ (x - goal)) ** 2)

        oracle = minimize(loss, centre, bounds=[(0, 1)] * dimensions, constraints=[ball], tol=1e-10)
        assert ball["fun"](found) >= 0
        assert loss(found) <= oracle.fun + 2e-3


@pytest.mark.parametrize(
    "surface",
    [
        lambda u: (64 * u.square() - 3 * torch.cos(16 * torch.pi * u)).sum(-1),
        lambda u: 10 * (u[..., 0] - u[..., 1]).abs() + u.sum(-1).abs(),
        lambda u: (100 * u.abs()).floor().sum(-1),
        lambda u: u.square().sum(-1) + 1e-5 * torch.sin(1e7 * u[..., 0] + 3e7 * u[..., 1]),
        lambda u: (u - 0.2).square().sum(-1).where(u.sum(-1) <= 0, torch.nan),
    ],
    ids=["many basins", "a crease", "steps", "noise", "beside a hole"],
)
def test_rough_ground_does_not_hide_the_optimum(surface):
    optimum = torch.tensor([0.37, 0.58], dtype=torch.float64)
    found = best(lambda points: surface(points - optimum).unsqueeze(-1), [0, 0])
    assert found[0] == pytest.approx(optimum.numpy(), abs=0.011)


@pytest.mark.parametrize("thorough", [True, False])
def test_listed_and_continuous_values_together_agree_with_enumeration(thorough):
    def scores(first, second, free):
        return (first - 6.4) ** 2 / 20 + (second - 3.3) ** 2 / 9 + 4 * (
            free - 0.9
        ) ** 2, first / 9 + free - 1.2

    def measure(points):
        first, second = (points[..., :2] * 10).floor().clamp(max=9).unbind(-1)
        return torch.stack(scores(first, second, points[..., 2]), dim=-1)

    pairs = itertools.product(range(10), repeat=2)
    least = min(scores(first, second, min(0.9, 1.2 - first / 9))[0] for first, second in pairs)
    loss, excess = measure(torch.tensor(best(measure, [10, 10, 0], [LIMIT], thorough)))[0]
    assert excess <= 0
    assert loss == pytest.approx(least, abs=1e-3)


def test_a_level_gives_way_before_a_limit():
    def measure(points):
        x = points[..., 0]
        return torch.stack([-x, x - 0.4, 50 * (0.8 - x)], dim=-1)

    assert best(measure, [0], [LIMIT, LEVEL])[0, 0] == pytest.approx(0.4, abs=1e-3)
