import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, rosen, rosen_der

from dcto_torch.gp.descent import descend


@given(st.integers(0, 10**6))
def test_each_function_ends_at_its_own_minimum_within_the_bounds(seed):
    random = np.random.default_rng(seed)
    matrices, aims = random.normal(size=(5, 9, 4)) * [0.3, 1, 1, 4], 3 * random.normal(size=(5, 9))

    def losses(points, numbers):
        misses = np.einsum("nij,nj->ni", matrices[numbers], points) - aims[numbers]
        return (misses**2).sum(-1) / 2, np.einsum("nij,ni->nj", matrices[numbers], misses)

    bounds = np.array([[-1, 1], [-np.inf, 0.5], [0, np.inf], [-np.inf, np.inf]])
    ends, values = descend(losses, random.normal(size=(5, 4)), bounds, 200, 1e-12, 1e-8)
    exact = [lsq_linear(a, b, bounds.T, "bvls").cost for a, b in zip(matrices, aims, strict=True)]
    assert values == pytest.approx(exact, rel=1e-6) and (ends == ends.clip(*bounds.T)).all()


def test_it_follows_a_curved_valley_and_backs_away_from_what_is_impossible():
    def losses(points, _):
        values = np.where(points[:, 1] < 1.6, rosen(points.T), np.inf)
        return values, np.stack(list(map(rosen_der, points)))

    starts = np.array([[-1.2, 1.0], [0.0, 0.0], [0.0, 2.0]])
    ends, values = descend(losses, starts, np.array([[-5.0, 5.0]] * 2), 200, 1e-14, 1e-7)
    assert ends[:2] == pytest.approx(np.ones((2, 2)), abs=1e-3) and values[2] == np.inf
