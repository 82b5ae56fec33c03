"""The margin of a limit over several settings."""

import numpy as np
import pytest
from scipy.stats import norm

import dcto_torch as dt
from tests.design.test_margins import biased


@pytest.mark.parametrize("probability", [0.6, 0.9, 0.999])
def test_the_margin_over_several_settings_is_that_of_the_formula(probability):
    goals = {"cost": dt.Minimize(), "y": dt.Below(1, probability)}
    designs = [dt.dcto(biased((0, 2)), goals, {"x": [0, 0.5, 1]}, ess=10, seed=seed) for seed in range(3)]
    exact = 1 - 0.1 * norm.ppf(probability ** (1 / 3))
    assert [each.recommended["d"] for each in designs] == pytest.approx([exact] * 3, abs=0.008)
    # Each is a count of 200 functions, so it moves by half a point at a time.
    stated = np.mean([each.expected.loc["y", "probability"] for each in designs])
    assert stated == pytest.approx(probability, abs=0.02)
