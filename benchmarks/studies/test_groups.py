"""Nested groups, groups beside other features, and groups left out."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch.distributions import Normal

import dcto_torch as dt
from tests.cases import codes
from tests.studies.test_specimens import (
    NOISE,
    QUICK,
    gaussian_prediction,
    line,
    log_evidence_of,
    lots,
)


@pytest.fixture(scope="module")
def nested():
    """Four plants, whose lots are numbered alike. The spreads are known, so the posterior is Gaussian."""
    rows = lots((3, 2, 4, 3, 2, 3, 1, 3)).measurements
    plant, lot = np.divmod(rows["lot"].astype(int) - 8, 2)
    rows = rows.assign(
        plant=np.array(list("abcd"))[plant], lot=lot, y=rows["y"] + plant / 2, both=rows["lot"]
    )
    level = dt.PerGroup(Normal(0.0, 2.0), {"plant": 0.6, "lot": 0.4})
    return dt.calibrate(
        lots(measurements=rows, group=["plant", "lot"], calibration={"level": level}), seed=0
    ), rows


def test_groups_that_are_left_out_do_not_help_to_predict_themselves():
    table = lots().measurements.assign(y=lambda rows: rows["y"] + 10 * (rows["lot"].astype(int) > 10))
    table["plant"] = np.where(table["lot"].astype(int) > 10, "south", "north")
    fit = dt.calibrate(lots(measurements=table), **QUICK)
    checked = fit.cross_validate(by="plant").measurements
    assert sorted(checked["row"]) == sorted(fit.problem.measurements.index)
    assert (checked["observed"] - checked["predicted"]).abs().min() > 5
    assert fit.cross_validate().scores["rmse"].item() < 2
    with pytest.raises(dt.InputError, match='no column "plnt"'):
        fit.cross_validate(by="plnt")


def test_runs_a_bias_a_transform_and_scatter_work_with_groups(tmp_path):
    runs = pd.DataFrame(stats.qmc.Sobol(2, rng=0).random(16) * [1, 8] + [0, -3], columns=["x", "level"])
    problem = lots(
        simulator=None,
        runs=runs.assign(y=np.exp(line(**runs))),
        measurements=lots().measurements.assign(y=lambda rows: np.exp(rows["y"])),
        transform="log",
        discrepancy=dt.Discrepancy(sd=0.05, group=0.05),
        scatter={"x": 0.01},
    )
    plain, fit = dt.calibrate(lots(), **QUICK), dt.calibrate(problem, **QUICK)
    assert fit.draws["level[11]"].mean() == pytest.approx(plain.draws["level[11]"].mean(), abs=0.1)
    designs = [
        dt.dcto(each, {"x": dt.Minimize(), "y": dt.Above(limit, 0.5, 0.8)}, seed=0, ess=20)
        for each, limit in ((plain, 0.5), (fit, np.exp(0.5)))
    ]
    assert 0 < designs[0].recommended["x"] == pytest.approx(designs[1].recommended["x"], abs=0.15)


def test_nested_groups_have_the_gaussian_posterior_and_evidence(nested):
    fit, rows = nested
    summary = fit.summary()
    assert list(summary.index[:4]) == ["level", "spread[level, plant]", "spread[level, lot]", "level[a]"]
    row, (mean, sd) = summary.loc["level[b, 1]"], gaussian_prediction(rows, "b", "11")
    assert abs(row["mean"] - mean) < 4 * sd / row["ess"] ** 0.5 and row["sd"] == pytest.approx(sd, rel=0.15)
    assert fit.log_evidence == pytest.approx(log_evidence_of(rows, {"plant": 0.6, "both": 0.4}), abs=0.1)
    assert codes(fit) == []
    assert "between one lot and the next in the same plant changes level by 0.4" in " ".join(str(fit).split())


def test_a_share_counts_every_level_and_a_lot_left_out_is_one_of_its_plant(nested, tmp_path):
    fit, rows = nested
    design = dt.dcto(fit, {"x": dt.Minimize(), "y": dt.Above(0, 0.5, share=0.9)}, seed=0, ess=50)
    mean, sd = gaussian_prediction(rows, "e", "")
    share = stats.norm.cdf((mean + design.recommended["x"]) / np.hypot(sd, NOISE))
    assert design.expected.loc["y", "share"] == pytest.approx(share, abs=0.015)
    checked = fit.cross_validate(by="lot", folds=2).measurements.set_index("row")
    first = rows.index[rows["both"] == "8"][0]
    mean, sd = gaussian_prediction(rows[rows["lot"] == 1], "a", "")
    assert checked.loc[first, "lot"] == "a, 0"
    assert checked.loc[first, "predicted"] == pytest.approx(mean + rows.loc[first, "x"], abs=0.3 * sd)
    fit.report(tmp_path / "plants.html")
    assert "spread[level, plant]" in (tmp_path / "plants.html").read_text()


def test_a_row_is_predicted_for_a_measured_lot_a_new_lot_of_a_plant_or_a_new_plant(nested, tmp_path):
    fit, rows = nested
    points = {"x": [0.0] * 4, "plant": ["b", "b", "b", "e"], "lot": [1, 7, None, 1]}
    predicted = fit.predict(points)
    exact = np.array(
        [gaussian_prediction(rows, *each) for each in (("b", "11"), ("b", ""), ("b", ""), ("e", ""))]
    )
    np.testing.assert_allclose((predicted["y_mean"] - exact[:, 0]) / exact[:, 1], 0, atol=0.3)
    np.testing.assert_allclose(predicted["y_sd"], exact[:, 1], 0.2)
    with pytest.raises(dt.InputError, match='lot "1" was measured in more than one plant'):
        fit.predict({"x": [0.0], "lot": [1]})
    fit.save(tmp_path / "plants.dcto")
    loaded = dt.load(tmp_path / "plants.dcto", line)
    pd.testing.assert_frame_equal(loaded.predict(points), predicted)
    assert loaded.problem.group == ["plant", "lot"]
    assert [axes.get_ylabel() for axes in loaded.plot("population").axes] == ["plant", "lot"]
    assert [len(loaded.plot("fit", by=by).axes) for by in (None, "plant")] == [8, 4]
