"""A limit that is worst at a corner of many controls."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.design.test_worst_settings import thinnest


@settings(max_examples=5)
@given(st.lists(st.sampled_from([-2.0, -0.5, 1.0, 3.0]), min_size=2, max_size=11))
def test_the_worst_corner_is_found(weights):
    names = [f"x{j}" for j in range(len(weights))]
    design = thinnest(
        dict.fromkeys(names, (0, 1)),
        lambda **x: 1 + sum(weight * x[name] for name, weight in zip(names, weights, strict=True)) / 3,
    )
    assert design.recommended["area"] == pytest.approx(1 + np.clip(weights, 0, None).sum() / 3, rel=1e-3)
    assert design.worst_settings.iloc[0].tolist() == pytest.approx(np.greater(weights, 0) * 1.0, abs=1e-6)
