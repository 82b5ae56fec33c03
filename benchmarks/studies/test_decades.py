"""Designs on ranges of up to ten decades, beside SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import dcto_torch as dt
from tests.design.test_free_of_scale import SHAPES, designed


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(1, 4), st.sampled_from(list(SHAPES)))
def test_the_recommendation_matches_scipy_on_ranges_of_up_to_ten_decades(seed, dimensions, shape):
    random, names = np.random.default_rng(seed), list("abcd"[:dimensions])
    lows = 10 ** random.uniform(-8, 3, dimensions)
    highs = lows * 10 ** random.uniform(0.5, 10, dimensions)
    places = [random.uniform(*random.choice([(0, 1), (-0.01, 0.03), (0.97, 1.01)])) for _ in names]
    centres, mixing = (
        lows * (highs / lows) ** places,
        np.eye(dimensions) + random.normal(0, 0.6, [dimensions] * 2),
    )
    if shape in ("bowl", "funnel"):
        lows = np.array([random.choice([low, 0, -high / 3]) for low, high in zip(lows, highs, strict=True)])

    def simulator(**design):
        return SHAPES[shape](np.stack([np.asarray(design[name]) for name in names], -1) / centres, mixing)

    found = designed(
        simulator, dict(zip(names, zip(lows, highs, strict=True), strict=True)), {"y": dt.Minimize()}
    )
    # SciPy is given each variable's true scale, and starts at the answer.
    bounds = np.c_[lows, highs] / centres[:, None]
    oracle = minimize(SHAPES[shape], np.clip(1, *bounds.T), (mixing,), bounds=bounds, tol=1e-12)
    assert simulator(**found.recommended) == pytest.approx(oracle.fun, abs=1e-4, rel=1e-6)
    assert not [f for f in found.verdict() if "check of the design" in f.message]
