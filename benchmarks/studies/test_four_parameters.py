"""The data set with four known constants."""

import pandas as pd
import pytest

import dcto_torch as dt
from tests.cases import four


@pytest.mark.parametrize(("terms", "width"), [(0, 0.5), (None, 0.75)])
def test_four_parameters_are_recovered_though_a_scaled_bias_can_stand_in_for_one(shared_data, terms, width):
    bias = dt.Discrepancy(relative=terms, drift=terms, shrink=False)
    fit = dt.calibrate(four(shared_data).replace(discrepancy=bias), seed=0)
    summary = fit.summary().loc[["t1", "t2", "t3", "t4"]]
    assert pd.Series([0.3, 0.6, 0.4, 0.7], summary.index).between(summary["q05"], summary["q95"]).sum() >= 3
    # As shares of the prior's interval. With an additive bias, that of t3 lies on the finding's threshold.
    widths = (summary["q95"] - summary["q05"]) / 0.9
    assert widths["t3"] == pytest.approx(width, abs=0.1) and widths.drop("t3").max() < 0.5
    assert [finding.code for finding in fit.verdict()] == ["not-identified"] * bool(widths["t3"] > 0.5)
