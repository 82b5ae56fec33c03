"""A campaign whose every experiment is on a new specimen."""

import numpy as np
import pytest

from tests.studies.campaign.test_grouped_experiments import NOISE, SPREAD, campaign, level


def test_a_campaign_on_new_specimens_finds_the_conjugate_posterior():
    random = np.random.default_rng(0)
    running = campaign().run(
        lambda d: level(d, random.normal(0.6, SPREAD)) + random.normal(0, NOISE), 8, batch=4
    )
    readings, variance = running.measurements.eval("y - d"), SPREAD**2 + NOISE**2
    precision = 1 / 0.5**2 + 8 / variance
    mean, sd = readings.sum() / variance / precision, precision**-0.5
    result = running.result()
    assert running.measurements["part"].nunique() == 8
    assert result.recommended["d"] == pytest.approx(-mean, abs=0.4 * sd)
    assert result.calibration.draws["k"].std() == pytest.approx(sd, rel=0.25)
