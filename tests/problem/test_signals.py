"""Logged signals that drive a curve, and the steady state."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

import dcto_torch as dt
from benchmarks.measurement_cases import CELL, cell, pulses
from dcto_torch.inference.search.modes import searched
from dcto_torch.models.density import calibration_density
from tests.cases import ADDITIVE, compiled_of

MAP = {"method": "map", "resamples": 2, "seed": 0}


def warmth(time, power, gain):
    return gain * np.cumsum(power * np.diff(time, prepend=time[0]))


def record(count, seed, gain=2.0):
    random = np.random.default_rng(seed)
    time, power = random.uniform(0.5, 1.5, count).cumsum(), random.integers(0, 3, count).astype(float)
    rows = pd.DataFrame({"time": time, "power": power, "y": random.normal(warmth(time, power, gain), 0.01)})
    return rows.assign(y=rows["y"].where(rows.index % 2 == 1))


def problem(measurements=None, **changes):
    stated = {
        "series": "time",
        "signals": ["power"],
        "calibration": {"gain": (0.5, 4)},
        "outputs": "y",
        "simulator": dt.Curve(warmth),
        "measurements": record(12, 0) if measurements is None else measurements,
        "noise_sd": 0.01,
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def two_records():
    return pd.concat([record(12, 0).assign(rig="a"), record(9, 1).assign(rig="b")], ignore_index=True)


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(
        problem(two_records().sample(frac=1, random_state=0), group="rig", noise=dt.Noise()), **MAP
    )


def test_each_record_drives_its_own_curve_through_the_rows_that_hold_only_signals(fit):
    rows = two_records()
    unit = np.concatenate(
        [warmth(*each[["time", "power"]].to_numpy().T, 1) for _, each in rows.groupby("rig")]
    )
    seen = rows["y"].notna()
    assert fit.summary().loc["gain", "mean"] == pytest.approx(
        unit[seen] @ rows["y"][seen] / (unit[seen] ** 2).sum(), rel=1e-5
    )
    assert fit.problem.controls == ("time",) and len(fit.problem.measurements) == 21
    assert "rows-dropped" not in [each.code for each in fit.verdict()]


def test_a_new_record_is_predicted_and_so_is_a_measured_one_by_name(fit, tmp_path):
    fit.save(tmp_path / "fit.dcto")
    new = record(30, 5)
    for each in (fit, dt.load(tmp_path / "fit.dcto", simulator=warmth)):
        assert each.predict(new)["y_mean"].tolist() == pytest.approx(
            warmth(*new[["time", "power"]].to_numpy().T, 2), rel=2e-3, abs=1e-9
        )
        measured = record(9, 1).dropna()
        predicted = each.predict({"time": measured["time"].tolist(), "rig": "b"})
        assert predicted["y_mean"].tolist() == pytest.approx(measured["y"].tolist(), abs=0.04)
    with pytest.raises(dt.InputError, match="not within one measured record"):
        fit.predict({"time": [3.0]})


def test_a_new_record_does_not_inherit_the_bias_of_another():
    rows = record(12, 0).assign(y=lambda each: each["y"] + 3)
    fit = dt.calibrate(
        problem(
            rows,
            calibration={"gain": 2},
            discrepancy=dt.Discrepancy(sd=2, lengthscale=1, mean=lambda time: 0 * time),
        ),
        **MAP,
    )
    assert fit.predict(rows, of="discrepancy")["y_mean"].tolist() == pytest.approx([3] * 12, abs=0.1)
    other = fit.predict(rows.assign(power=1.0), of="discrepancy")
    assert other[["y_mean", "y_sd"]].to_numpy() == pytest.approx(np.tile([0, 2], (12, 1)), abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"measurements": record(12, 0).replace({"power": {record(12, 0)["power"][0]: np.nan}})},
            'row 0: "power" is empty',
        ),
        (
            {"measurements": pd.concat([record(12, 0), record(12, 0).assign(power=7)], ignore_index=True)},
            "group=",
        ),
        ({"signals": None, "controls": ["power"], "measurements": record(20, 0)}, r'signals=\["power"\]'),
        ({"simulator": warmth}, "Curve"),
        ({"controls": ["power"]}, "one role"),
        ({"measurements": two_records(), "group": "rig", "simulator": dt.Expensive(warmth, 9)}, "2 records"),
    ],
)
def test_what_cannot_drive_a_curve_is_refused(changes, words):
    with pytest.raises(dt.InputError, match=words):
        problem(**changes)


@pytest.mark.slow
def test_a_program_gets_the_record_in_its_folder(tmp_path):
    (tmp_path / "heat.py").write_text(
        "import csv, sys\n"
        "rows, total = list(csv.DictReader(open('signals.csv'))), 0\n"
        "print('time,y')\n"
        "for before, row in zip(rows[:1] + rows, rows):\n"
        "    total += float(sys.argv[1]) * float(row['power']) * (float(row['time']) - "
        "float(before['time']))\n"
        "    print(row['time'], total, sep=',')\n"
    )
    program = dt.Program([sys.executable, "-S", "heat.py", "{gain}"], copy=tmp_path / "heat.py")
    fit = dt.calibrate(problem(simulator=dt.Expensive(program, 8)), ess=50, seed=0)
    assert fit.draws["gain"].mean() == pytest.approx(2, abs=0.01)
    with pytest.raises(dt.InputError, match="not those that the runs were made with"):
        fit.predict(record(12, 3))


def test_a_time_of_inf_is_the_steady_state_and_has_a_bias_of_its_own(tmp_path):
    asked = []

    def rising(time, level):
        asked.append(time[-1])
        return level * (1 - np.exp(-time))

    (tmp_path / "rows.csv").write_text("time,y\n1,1.264\n2,1.729\n3,1.900\ninf,2.5\n")
    stated = {
        "signals": None,
        "calibration": {"level": 2},
        "simulator": dt.Curve(rising),
        "discrepancy": ADDITIVE,
    }
    dt.calibrate(problem(tmp_path / "rows.csv", **stated), **MAP).save(tmp_path / "fit.dcto")
    fit = dt.load(tmp_path / "fit.dcto", simulator=rising)
    assert set(asked) == {np.inf} and fit.problem.measurements["time"].tolist() == [1, 2, 3, np.inf]
    assert fit.predict({"time": [3, np.inf]}, of="discrepancy")["y_mean"].tolist() == pytest.approx(
        [0, 0.5], abs=0.02
    )
    assert fit.plot("fit").axes[0].get_xlim()[1] < 4
    with pytest.raises(dt.InputError, match=r"row 5: .* only a Curve"):
        problem(tmp_path / "rows.csv", **stated | {"simulator": lambda time, level: level})


def test_sensitivity_names_the_signals(fit):
    assert list(fit.sensitivity().index.get_level_values("input")) == ["time", "signals", "gain"]


@pytest.mark.slow
def test_errors_with_a_long_memory_do_not_trap_the_search_on_a_long_record():
    """From afar, every climb ends where the errors explain a poor fit away."""
    problem = cell(pulses(1500, np.random.default_rng(0)))
    density = calibration_density(compiled_of(problem))
    ends, values = searched(density, 16, torch.Generator().manual_seed(0))
    assert (values > values.max() - 1).sum() >= 6
    found = compiled_of(problem).report(compiled_of(problem).values_at(ends[values.argmax(), None]))
    assert {name: float(found[name]) for name in CELL} == pytest.approx(CELL, rel=0.03)
