"""Simulators at several levels of fidelity."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import dcto_torch as dt
from tests.fields import MESHES, RANGES, TRUTH, gauges, grid, two_meshes, warmth
from tests.studies.test_fields import holds_truth

UNIT = {"a": (0, 1), "b": (0, 1)}


def waves(a, b, mesh="fine"):
    fine = np.sin(6 * a) * np.exp(b) + a * b
    return {"fine": fine, "middle": 0.9 * fine + 0.1 * b, "coarse": 0.8 * fine + 0.3 * a - 0.2}[mesh]


def table(counts, function=waves):
    parts = []
    for seed, (mesh, count) in enumerate(counts.items()):
        rows = pd.DataFrame(qmc.LatinHypercube(2, seed=seed).random(count), columns=list(UNIT))
        parts.append(rows.assign(y=function(rows.a, rows.b, mesh), mesh=mesh))
    return pd.concat(parts, ignore_index=True)


def stated(runs, fidelity=MESHES):
    return dt.Problem(controls=UNIT, outputs="y", runs=runs, fidelity=fidelity)


def scored(problem):
    fit, test = dt.calibrate(problem, seed=0), (0.15 + 0.7 * grid(8)).set_axis(list(UNIT), axis=1)
    found = fit.predict(test)
    errors = found["y_mean"] - waves(**test)
    return (
        np.sqrt((errors**2).mean()),
        (errors.abs() < 2 * found["y_sd"]).mean(),
        [f.code for f in fit.verdict()],
    )


@pytest.mark.parametrize("counts", [{"coarse": 30, "fine": 6}, {"coarse": 30, "middle": 10, "fine": 6}])
def test_rough_runs_at_other_settings_sharpen_the_best_level(counts):
    runs = table(counts)
    error, held, codes = scored(stated(runs, dt.Fidelity("mesh", {n: 5**j for j, n in enumerate(counts)})))
    assert error < 0.2 * scored(stated(runs[runs.mesh == "fine"], None))[0]
    assert held > 0.8 and "fidelity-unrelated" not in codes


def test_an_unrelated_level_does_no_harm_and_is_named():
    runs = table(
        {"coarse": 30, "fine": 14}, lambda a, b, m: waves(a, b) if m == "fine" else np.cos(9 * b) * a
    )
    error, _, codes = scored(stated(runs))
    assert error < 1.2 * scored(stated(runs[runs.mesh == "fine"], None))[0]
    assert "fidelity-unrelated" in codes


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: stated(table({"coarse": 9, "middle": 3, "fine": 3})), '"mesh" is "middle"'),
        (lambda: stated(table({"coarse": 9})), 'no runs of "y" at "fine"'),
        (lambda: stated(table({"coarse": 9, "fine": 3}).drop(columns="mesh")), "mesh"),
        (lambda: dt.Fidelity("mesh", {"fine": 1}), "two levels"),
        (lambda: dt.Fidelity("mesh", {"coarse": 0, "fine": 1}), "coarse"),
    ],
)
def test_levels_that_make_no_sense_are_refused(work, message):
    with pytest.raises(dt.InputError, match=message):
        work()


def test_next_runs_take_the_level_that_teaches_most_for_its_cost():
    def levels(counts, cost):
        problem = stated(table(counts), dt.Fidelity("mesh", {"coarse": 1, "fine": cost}))
        return dt.calibrate(problem, seed=0).next_runs(3)["mesh"].tolist()

    assert levels({"coarse": 9, "fine": 6}, 1000) == ["coarse"] * 3
    assert levels({"coarse": 80, "fine": 4}, 2) == ["fine"] * 3


def test_a_field_on_two_meshes_is_calibrated_and_saved(tmp_path):
    fit = dt.calibrate(two_meshes(discrepancy=False), ess=100, seed=0)
    assert holds_truth(fit)
    fit.save(tmp_path / "fit.dcto")
    loaded = dt.load(tmp_path / "fit.dcto")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(gauges(seed=1)), fit.predict(gauges(seed=1)))


@pytest.mark.slow
def test_a_budget_counts_cost():
    calls = []

    def solve(source, loss, mesh):
        calls.append(mesh)
        return grid(9).assign(T=warmth(**grid(9), source=source, loss=loss, mesh=mesh))

    problem = two_meshes(runs=None, simulator=dt.Expensive(solve, 140), discrepancy=False)
    assert holds_truth(dt.calibrate(problem, ess=100, seed=0))
    assert sum(map(MESHES.costs.get, calls)) <= 140 and calls.count("coarse") > calls.count("fine") > 0


@pytest.mark.slow
def test_levels_go_with_groups_and_with_several_experiments():
    measured = pd.concat(gauges(8, j, source=1 + 0.3 * j).assign(plate=j) for j in range(3))
    calibration = RANGES | {"source": dt.PerGroup((0.5, 2.0))}
    problem = two_meshes(measurements=measured, group="plate", calibration=calibration, discrepancy=False)
    summary = dt.calibrate(problem, ess=30, seed=0).summary()
    assert summary.loc["loss", "mean"] == pytest.approx(TRUTH["loss"], abs=0.04)
    each = {name: two_meshes(measurements=gauges(5, j), discrepancy=False) for j, name in enumerate("ab")}
    assert holds_truth(dt.calibrate(each, ess=100, seed=0))
