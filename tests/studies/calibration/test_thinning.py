"""A long table's predictions, against the same rows predicted in short ones."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import dcto_torch as dt
from dcto_torch.examples import vibration
from dcto_torch.models.prediction import mixture_statistics
from dcto_torch.models.thinning import PILOT_ROWS, thinning_of

STATISTICS = partial(mixture_statistics, level=0.9)


def normal(seed, *shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.slow
@pytest.mark.parametrize("of", ["reality", "measurement"])
def test_a_long_table_is_within_a_fiftieth_of_an_sd_of_short_ones(of):
    fit, random = dt.calibrate(vibration(), ess=200, seed=0), np.random.default_rng(0)
    table = pd.DataFrame({"mass": random.uniform(0.9, 1.1, 5000), "gain": random.uniform(5, 90, 5000)})
    long, short = fit.predict(table, of)[:300], fit.predict(table[:300], of)
    errors = (long - short).div(short["damping_sd"], axis=0)
    assert 1e-6 < errors.pow(2).mean().max() ** 0.5 < 0.02 and errors.abs().max().max() < 0.15


def test_components_that_share_nothing_are_not_thinned():
    means = normal(0, 200, 1, PILOT_ROWS)
    assert thinning_of(means, torch.ones_like(means), STATISTICS) is None


def test_a_row_unlike_the_pilot_is_caught_by_its_witnesses():
    means = (normal(0, 200, 5) @ normal(1, 5, PILOT_ROWS + 40)).unsqueeze(1)
    means[..., -20:] = normal(2, 200, 1, 20)
    variances = torch.full_like(means, 0.01)
    thinning = thinning_of(means[..., :PILOT_ROWS], variances[..., :PILOT_ROWS], STATISTICS)
    guessed, _, sound = thinning.whole(means[thinning.kept], variances[thinning.kept])
    assert sound[:-20].all() and sound[-20:].sum() <= 3
    torch.testing.assert_close(guessed[..., :-20], means[..., :-20], atol=1e-6, rtol=0)
