"""A campaign whose runs and experiments are series."""

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt
from tests.studies.campaign.test_expensive_simulator import campaign


def test_one_run_and_one_experiment_may_each_give_a_series():
    times = np.linspace(0, 1, 6)

    def curve(t, k):
        return pd.Series(t * np.exp(-k * times), times)

    stated = {"series": "time", "controls": {"time": (0, 1)}, "discrepancy": False}
    running = campaign(dt.Expensive(curve, 24), goals={"y": dt.Target(0.3)}, **stated)
    draws = running.run(lambda t: curve(t, 1.3), 2).result().calibration.draws
    assert draws["k"].mean() == pytest.approx(1.3, abs=0.05)
