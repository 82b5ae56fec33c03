"""The estimator of rare events, against closed forms."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dcto_torch.gp.randomness import generator_for, normal
from dcto_torch.inference.rare_events import regions_of

TAIL = stats.norm.sf


def estimate(severity, dimensions, seed=0, count=2**14):
    generator = generator_for(seed, "test", torch.device("cpu"))
    sample = regions_of(severity, dimensions, 1024, 1e-12, generator, goal=0.0).sample(count, generator)
    happens = severity(sample.normals) > 0
    return sample.chance(happens).tolist(), sample.error(happens).tolist()


@given(st.floats(-1, 6.3), st.integers(1, 30), st.integers(0, 1000))
def test_a_half_space_in_any_direction(index, dimensions, seed):
    direction = normal((dimensions, 1), generator_for(seed, "direction", torch.device("cpu")))
    (chance,), (error,) = estimate(lambda u: u @ direction / direction.norm() - index, dimensions, seed, 4096)
    assert chance == pytest.approx(TAIL(index), abs=4 * error)
    assert error < 0.07 * chance


@pytest.mark.parametrize(
    ("severity", "dimensions", "truth"),
    [
        (lambda u: torch.maximum(u[:, 0] - 5, (-30 * (5 + u[:, 0])).clamp(min=-9)), 2, 2 * TAIL(5)),
        (lambda u: (u.sum(-1) > 4.5 * 3**0.5).double() - 0.5, 3, TAIL(4.5)),
        (lambda u: 0.001 - (u[:, 0] - 3).abs(), 2, TAIL(2.999) - TAIL(3.001)),
        (lambda u: u.amax(-1) - 5, 12, 12 * TAIL(5)),
        (lambda u: u.square().sum(-1) - 40, 4, stats.chi2(4).sf(40)),
    ],
    ids=["a steep second side", "no slope", "a narrow band", "twelve regions", "all round"],
)
def test_awkward_regions(severity, dimensions, truth):
    (chance,), _ = estimate(lambda u: severity(u)[:, None], dimensions, count=2**16)
    assert chance == pytest.approx(truth, rel=0.12)


def test_one_sample_serves_cases_that_lie_decades_apart():
    indices = torch.tensor([1.0, 3.0, 6.0], dtype=torch.float64)
    chances, _ = estimate(lambda u: u[:, :1] - indices, 3)
    assert chances == pytest.approx(TAIL(indices.numpy()), rel=0.1)
