import numpy as np
import pytest
from scipy.stats import norm

import dcto_torch as dt

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def welds(shared_data):
    problem = dt.Problem(
        controls=["thickness"],
        design=["load", "current"],
        calibration={"tuning": (0.8, 8)},
        outputs="diameter",
        runs=shared_data / "spotweld_runs.csv",
        measurements=shared_data / "spotweld_measurements.csv",
    )
    return dt.calibrate(problem, seed=0)


def test_ten_welds_pin_reality_down_at_their_setting(welds):
    sds = welds.predict({"thickness": 1, "load": 5.3, "current": [23.5, 23.51]})["diameter_sd"]
    assert sds[0] < 0.17 < sds[1]


def biased(design, **options):
    """Reality is d plus a bias that is N(0, 0.1²) at each x, and all but independent from one to the next."""
    bias = dt.Discrepancy(sd=0.1, lengthscale={"y": 0.01, "cost": 1}, **options)
    return dt.Problem(
        controls={"x": (0, 1)},
        design={"d": design},
        outputs=["y", "cost"],
        simulator=lambda x, d: {"y": d, "cost": -10 * d},
        discrepancy=bias,
    )


@pytest.mark.parametrize("seed", range(3))
def test_listed_values_get_the_exact_margin(seed):
    goals = {"cost": dt.Minimize(), "y": dt.Below(1)}
    design = dt.dcto(biased(dt.Choice([0.7, 0.865, 0.875, 0.885])), goals, {"x": [0]}, ess=10, seed=seed)
    assert design.recommended["d"] == 0.865


def test_each_level_of_a_sweep_gets_the_exact_margin():
    problem = dt.Problem(
        design=dict.fromkeys("ab", (0, 1)),
        outputs=["y", "gain", "size"],
        simulator=lambda a, b: {"y": a + b, "gain": a, "size": b},
        discrepancy=dt.Discrepancy(sd={"y": 0.1, "gain": 1e-6, "size": 1e-6}, lengthscale=0.3),
    )
    bands = dt.pareto(problem, {"gain": dt.Maximize(), "y": dt.Below(1)}, {"size": [0.2, 0.4, 0.6]}, seed=0)
    assert np.array(bands.table["a"] + bands.table["b"]) == pytest.approx(
        1 - 0.1 * norm.ppf(0.9) - 0.002, abs=0.0025
    )
