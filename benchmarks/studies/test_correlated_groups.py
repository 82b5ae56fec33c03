"""A correlation between the constants of many groups."""

import numpy as np
import pandas as pd
import pyro
import pytest

import dcto_torch as dt
from tests.models.test_groups import Dense, decay, many_groups


def test_a_correlation_is_learned_from_many_groups_and_narrows_a_new_groups_difference(tmp_path):
    assert not any("correlation" in name for name in Dense(many_groups(19)[0]).shown)
    stated, seen = many_groups(40, controls={"t": (-1, 1)})
    fit = dt.calibrate(stated, ess=100, max_draws=40, seed=0)
    row = fit.summary().loc["correlation[a,b]"]
    assert row["q05"] < seen < row["q95"] and row["q05"] > 0.5
    # Independent constants would give 0.87.
    predicted = fit.predict({"t": [-1]})
    assert predicted["y_sd"][0] == pytest.approx(0.3 * np.sqrt(np.e**2 + 1 - 1.6 * np.e), rel=0.2)
    assert "correlation[a,b]" in pyro.poutine.trace(fit.pyro_model).get_trace().nodes
    fit.save(tmp_path / "fit.dcto")
    pd.testing.assert_frame_equal(dt.load(tmp_path / "fit.dcto", decay).predict({"t": [-1]}), predicted)
