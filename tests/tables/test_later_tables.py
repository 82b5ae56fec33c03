"""A table that is given to a result is read as the problem's own tables were."""

from dataclasses import replace

import pandas as pd
import pytest

import dcto_torch as dt
from dcto_torch.tables import read_table

ROWS = {"load [N]": [1, 2] * 3, "sag [mm]": [1.0, 2.1, 2.0, 3.9, 3.1, 6.0]}


def sag(load, k):
    return k * load


def fitted(measurements):
    problem = dt.Problem(
        controls=["load"], calibration={"k": dt.PerGroup((0.5, 4))}, outputs="sag", simulator=sag,
        measurements=measurements, group="lot", noise_sd=0.1, discrepancy=False,
    )  # fmt: skip
    return dt.calibrate(problem, ess=30, max_draws=24, seed=0, progress=False)


@pytest.fixture(scope="module", params=["fresh", "loaded"])
def fit(request, tmp_path_factory):
    fit = fitted(ROWS | {"lot": ["A", "a.", "b", " b", "C", "C"]})
    if request.param == "fresh":
        return fit
    fit.save(path := tmp_path_factory.mktemp("later") / "fit.dcto")
    return dt.load(path, simulator=sag)


@pytest.mark.slow
def test_a_group_is_found_under_any_spelling(fit):
    means = fit.predict({"load": 2, "lot": ["A", "a", "B.", "c"]})["sag_mean"]
    assert means.tolist() == pytest.approx([2.1, 2.1, 4, 6], abs=0.3)
    scores = (fit.score({"load": [2], "lot": [lot], "sag": [6]}) for lot in ("C", "c."))
    pd.testing.assert_frame_equal(*scores)


def test_another_unit_is_refused(fit):
    assert len(fit.predict({"load (newtons)": [1]})) == 1
    with pytest.raises(dt.InputError, match=r"\[N\] in measurements, but in \[kN\] in points"):
        fit.predict({"load [kN]": [1]})
    with pytest.raises(dt.InputError, match=r"\[mm\].*\[in\]"):
        fit.score({"load": [1], "sag [in]": [1]})


@pytest.mark.slow
def test_groups_that_were_saved_apart_stay_apart(tmp_path):
    apart = replace(read_table(ROWS | {"lot": list("AAaa--")}, "measurements"), is_clean=True)
    (fit := fitted(apart)).save(tmp_path / "fit.dcto")
    loaded = dt.load(tmp_path / "fit.dcto", simulator=sag)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    means = loaded.predict({"load": 2, "lot": ["A", "a", "-"]})["sag_mean"]
    assert means.tolist() == pytest.approx([2.1, 4, 6], abs=0.3)


def test_a_campaign_holds_each_later_result_to_the_first_unit():
    problem = dt.Problem(
        design={"load": (1, 2)}, calibration={"k": (0.5, 4)}, outputs="sag", simulator=sag, measurements=ROWS
    )
    campaign = dt.Campaign(problem, {"sag": dt.Target(3)})
    campaign.tell({"load": 1.5, "sag (millimetres)": 3.0})
    with pytest.raises(dt.InputError, match=r"\[mm\].*\[in\]"):
        campaign.tell({"load": 1.5, "sag [in]": 0.1})
    assert len(campaign.measurements) == 7
