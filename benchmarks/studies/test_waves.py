"""Waves of runs with failures, and with many features at once."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt
from tests.cases import ADDITIVE
from tests.studies.test_expensive import TIMES, Counted, assert_right, decay, problem


def test_failures_are_counted_and_a_failing_region_is_left_alone():
    def fragile(x, rate, size):
        if size > 6 or int(x * 1e6) % 10 == 0:
            raise RuntimeError("diverged")
        return decay(x, rate, size)

    counted = Counted(fragile)
    with ThreadPoolExecutor(2) as executor:
        fit = dt.calibrate(problem(dt.Expensive(counted, 130, executor)), seed=0)
    assert_right(fit)
    (finding,) = fit.verdict()
    assert (
        f"{len(counted.calls) - len(fit.problem.runs)} of {len(counted.calls)} runs failed" in finding.message
    )
    assert np.mean([each["size"] > 6 for each in counted.calls[27:]]) < 0.1


@pytest.mark.usefixtures("short_chains")
def test_several_series_after_given_runs_with_a_bias_a_category_and_a_transform():
    def both(t, fluid, rate):
        return {"y": np.exp(-rate * t * {"oil": 1, "water": 2}[fluid]), "z": 1 + rate * t}

    def rows(fluid, rate):
        return pd.DataFrame({"t": TIMES, "fluid": fluid, "rate": rate, **both(TIMES, fluid, rate)})

    counted = Counted(lambda fluid, rate: rows(fluid, rate).set_index("t")[["y", "z"]])
    stated = dt.Problem(
        controls={"fluid": dt.Choice(["oil", "water"])},
        series="t",
        calibration={"rate": (0.1, 3)},
        outputs=["y", "z"],
        runs=pd.concat([rows("oil", 0.2), rows("water", 1.5), rows("oil", 2.9)], ignore_index=True),
        simulator=dt.Expensive(counted, 14),
        measurements=rows("water", 0.8).drop(columns="rate"),
        transform={"y": "log"},
        noise_sd=0.01,
        discrepancy=ADDITIVE,
    )
    fit = dt.calibrate(stated, ess=50, seed=0)
    assert len(fit.problem.runs) == len(TIMES) * (3 + len(counted.calls)) and len(counted.calls) <= 14
    assert fit.summary().loc["rate", "q50"] == pytest.approx(0.8, abs=0.02)
