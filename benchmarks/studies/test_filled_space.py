"""Runs that fill their space raise no finding."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dcto_torch.gp.coverage import gaps, unseen_interactions
from dcto_torch.simulation.designs import space_filling


@given(st.integers(0, 999), st.integers(2, 6), st.integers(6, 15))
def test_runs_that_fill_the_space_cover_all_of_it(seed, size, for_each):
    runs, points = (
        space_filling(size * for_each, size, seed=seed),
        np.random.default_rng(seed).uniform(-0.2, 1.2, (200, size)),
    )
    assert (
        unseen_interactions(runs, range(size)) == ()
        and list(gaps(runs, points.clip(0, 1), list(range(size)))) == []
    )
