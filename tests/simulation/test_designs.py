import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from dcto_torch import InputError
from dcto_torch.simulation.designs import KINDS, space_filling


def projection_criterion(points):
    return np.sum(1 / np.prod([pdist(column[:, None]) ** 2 for column in points.T], axis=0))


def random_hypercubes(n, dimensions):
    return [qmc.LatinHypercube(dimensions, scramble=False, rng=seed).random(n) for seed in range(200)]


@given(st.integers(1, 12), st.integers(1, 4), st.sampled_from(["maxpro", "maximin"]), st.integers(0, 99))
def test_every_column_has_one_point_in_each_slice(n, dimensions, kind, seed):
    points = space_filling(n, dimensions, kind=kind, seed=seed)
    assert (np.sort(np.floor(points * n), axis=0) == np.arange(n)[:, None]).all()


def test_maxpro_beats_the_best_of_many_random_hypercubes():
    best = min(map(projection_criterion, random_hypercubes(30, 4)))
    assert projection_criterion(space_filling(30, 4, seed=0)) < best / 2


def test_maximin_beats_the_best_of_many_random_hypercubes():
    best = max(pdist(points).min() for points in random_hypercubes(30, 4))
    assert pdist(space_filling(30, 4, kind="maximin", seed=0)).min() > 1.2 * best


def test_a_larger_sobol_design_contains_a_smaller_one():
    small, large = (space_filling(n, 3, kind="sobol", seed=1) for n in (5, 21))
    assert (large[:5] == small).all()
    assert ((large > 0) & (large < 1)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_decides_the_design(kind):
    first, again, other = (space_filling(9, 2, kind=kind, seed=seed) for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize(("n", "kind"), [(0, "maxpro"), (2.5, "maxpro"), (True, "sobol"), (5, "grid")])
def test_a_bad_size_or_kind_is_refused(n, kind):
    with pytest.raises(InputError):
        space_filling(n, 2, kind=kind, seed=0)
