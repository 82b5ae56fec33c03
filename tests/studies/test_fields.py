"""Runs that each give a whole field."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcto_torch as dt
from dcto_torch.problem.problem import specification_of
from tests.fields import RANGES, TRUTH, gauges, grid, plate, runs_of, scattered, warmth


def holds_truth(fit, sds=4, widest=0.05):
    rows = fit.summary().loc[list(TRUTH)]
    return ((rows["mean"] - pd.Series(TRUTH)).abs() < sds * rows["sd"]).all() and rows["sd"].max() < widest


def emulated(runs, controls=RANGES, **changes):
    stated = {"controls": controls, "field": ["x", "y"], "outputs": "T", "runs": runs}
    return dt.calibrate(dt.Problem(**stated | changes), seed=0)


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(plate(), ess=100, seed=0)


@pytest.mark.parametrize(
    "nodes",
    [lambda run: grid(9), lambda run: scattered(0), scattered, lambda run: grid(9 + run % 3)],
    ids=["a grid", "scattered", "a mesh for each run", "several grids"],
)
def test_the_field_is_predicted_between_the_nodes_whatever_the_order_of_the_rows(nodes):
    points = gauges(40).assign(**TRUTH)
    found = emulated(runs_of(16, nodes).sample(frac=1, random_state=0)).predict(points)
    assert found["T_mean"].to_numpy() == pytest.approx(warmth(points.x, points.y, **TRUTH), abs=0.02)


def test_a_field_changes_in_time_beside_a_second_field_and_a_scalar():
    def outputs(rows):
        own = warmth(rows.x, rows.y, rows.source, rows.loss)
        return {"T": own * (1 + rows.t), "flux": rows.x * rows.loss, "peak": rows.source**2}

    runs = runs_of().merge(pd.Series([0.0, 1.0, 2.0], name="t"), "cross")
    points = gauges().assign(**TRUTH, t=0.5)
    found = emulated(runs.assign(**outputs(runs)), series="t", outputs=["T", "flux", "peak"]).predict(points)
    for name, expected in outputs(points).items():
        assert found[f"{name}_mean"].to_numpy() == pytest.approx(expected, abs=0.04)


def test_a_scalar_that_is_written_beside_every_gauge_is_one_measurement():
    runs = runs_of().assign(peak=lambda rows: rows.source**2)
    problem = plate(runs=runs, outputs=["T", "peak"], measurements=gauges().assign(peak=1.7))
    assert problem.measurements[["T", "peak"]].count().tolist() == [10, 1]


def test_a_gauge_outside_the_mesh_is_named():
    measured = gauges()
    measured.loc[3, "x"] = 1.4
    with pytest.raises(dt.InputError, match=r"row 3: the gauge at x = 1\.4, y = .* is outside the mesh"):
        plate(measurements=measured)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"field": ["x", "loss"]}, "loss"),
        ({"field": list("xyzw")}, "coordinates"),
        ({"runs": runs_of().assign(y=lambda rows: rows.x)}, "do not spread"),
        ({"measurements": gauges().assign(x=np.nan, y=np.nan)}, "Say where"),
    ],
)
def test_a_field_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(dt.InputError, match=message):
        plate(**changes)


def test_a_prediction_outside_the_mesh_is_flagged(fit):
    with pytest.warns(UserWarning, match="extrapolation"):
        fit.predict({"x": [1.5], "y": [0.5]})


def as_table(source, loss):
    return grid().assign(T=warmth(**grid(), source=source, loss=loss))


def as_array(source, loss):
    return as_table(source, loss).set_index(["x", "y"])["T"].to_xarray()


def as_nodes(source, loss):
    return xr.Dataset.from_dataframe(as_table(source, loss)).set_coords(["x", "y"])


@pytest.mark.parametrize("function", [as_table, as_array, as_nodes])
def test_simulate_takes_a_table_or_an_xarray(function):
    runs = dt.simulate(function, RANGES, 5, seed=0)
    assert len(runs) == 5 * 49
    assert runs["T"].to_numpy() == pytest.approx(warmth(runs.x, runs.y, runs.source, runs.loss))


@pytest.mark.slow
@pytest.mark.parametrize("function", [as_table, as_array])
def test_an_expensive_field_is_calibrated(function):
    problem = plate(runs=None, simulator=dt.Expensive(function, 24), discrepancy=False)
    assert holds_truth(dt.calibrate(problem, ess=100, seed=0))


def test_the_constants_are_found_and_the_maps_show_the_prediction(fit):
    assert holds_truth(fit, widest=0.25)
    titles = [axes.get_title("left") for axes in fit.plot("field").axes]
    assert {"T: the simulator", "T: reality", "T: the bias", "T: the bias's sd"} <= set(titles)


def test_it_is_saved_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.dcto")
    loaded = dt.load(tmp_path / "fit.dcto")
    pd.testing.assert_frame_equal(loaded.predict(gauges(seed=1)), fit.predict(gauges(seed=1)))
    pd.testing.assert_frame_equal(loaded.problem.runs, fit.problem.runs)


@pytest.mark.slow
def test_a_gauge_is_left_out_with_all_of_its_readings():
    once = gauges(6)
    once.loc[2, "T"] += 0.2
    fit = dt.calibrate(
        plate(measurements=pd.concat([once] * 3, ignore_index=True), discrepancy=False), ess=100, seed=0
    )
    table = fit.cross_validate(by="gauge").measurements
    errors = (table["observed"] - table["predicted"]).groupby(table["row"] % 6).mean()
    assert table["gauge"].nunique() == 6 and errors[2] == pytest.approx(0.2, abs=0.04)


@pytest.mark.slow
def test_a_limit_holds_at_the_worst_point_of_the_field():
    ranges = {"source": (0.5, 2.0)}
    runs = runs_of(10, lambda run: grid(15), ranges=ranges, loss=0.6).assign(cost=lambda rows: -rows.source)
    problem = dt.Problem(design=ranges, field=["x", "y"], outputs=["T", "cost"], runs=runs)
    design = dt.dcto(problem, {"cost": dt.Minimize(), "T": dt.Below(2.6)}, seed=0)
    assert warmth(**grid(101), source=design.recommended["source"], loss=0.6).max() == pytest.approx(
        2.6, abs=0.03
    )


@pytest.mark.slow
def test_groups_have_their_own_constants_and_experiments_share_theirs():
    sources = {"a": 1.0, "b": 1.3, "c": 1.6}
    measured = pd.concat(gauges(8, j, source=s).assign(plate=n) for j, (n, s) in enumerate(sources.items()))
    calibration = RANGES | {"source": dt.PerGroup((0.5, 2.0))}
    problem = plate(measurements=measured, group="plate", calibration=calibration, discrepancy=False)
    found = dt.calibrate(problem, ess=100, seed=0).predict(measured)
    assert np.abs(found["T_mean"].to_numpy() - measured["T"]).max() < 0.05
    each = {name: plate(measurements=gauges(5, j), discrepancy=False) for j, name in enumerate("ab")}
    assert holds_truth(dt.calibrate(each, ess=100, seed=0))


@pytest.mark.parametrize("count", [2, 3, 5, 8])
def test_thinned_measurements_keep_every_gauge_of_a_regular_table(count):
    measured = pd.concat([gauges(count)] * 200, ignore_index=True).assign(T=np.linspace(1, 2, 200 * count))
    kept = specification_of(plate(measurements=measured)).thinned_rows(200)
    assert len(set(kept)) == 200 and set(kept % count) == set(range(count))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_groups_that_differ_only_by_their_bias_print_without_a_warning():
    measured = pd.concat(gauges(6, j).assign(plate=j) for j in range(3))
    assert "3 groups" in repr(dt.calibrate(plate(measurements=measured, group="plate"), ess=10, seed=0))
