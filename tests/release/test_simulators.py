"""Programs that run or invert a simulator, or use the examples, as written against release 0.1.0."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt
from dcto_torch import examples
from tests.release import cases
from tests.release.cases import TANK, TANK_TRUTH, tank

TARGET = tank(**TANK_TRUTH)


@pytest.mark.parametrize("design", ["maxpro", "maximin", "sobol"])
def test_simulate_fills_each_range_whatever_runs_it(design):
    arguments = {"function": cases.sag, "variables": cases.RANGES, "n": 8, "design": design, "output": "sag"}
    runs = dt.simulate(**arguments, seed=3, device="cpu", progress=False)
    assert list(runs) == ["load", "depth", "softness", "sag", "failure"]
    assert np.allclose(runs.sag, cases.sag(runs.load, runs.depth, runs.softness))
    assert np.histogram(runs.depth, 4, (1, 2))[0].tolist() == [2] * 4
    with ThreadPoolExecutor(2) as pool:
        assert dt.simulate(**arguments, executor=pool, seed=3).equals(runs)
    assert not dt.simulate(**arguments).equals(runs)


@pytest.mark.parametrize(
    ("returned", "columns", "rows"),
    [
        (1.0, ["y"], 1),
        ({"a": 1, "b": 2}, ["a", "b"], 1),
        (np.ones(3), ["time", "y"], 3),
        (TARGET, ["day", "level"], 12),
    ],
)
def test_the_table_follows_what_the_function_returns(returned, columns, rows):
    runs = dt.simulate(lambda x: returned, {"x": (0, 1)}, 2)
    assert (list(runs), len(runs)) == (["x", *columns, "failure"], 2 * rows)


def slow_when_full(start, rate):
    time.sleep(3 * (start > 7.75))
    return tank(start, rate)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_that_passes_its_time_limit_fails_alone():
    runs = dt.simulate(slow_when_full, TANK, 4, timeout=1)
    assert ((runs.failure != "") == (runs.start > 7.75)).all()
    assert runs.level.isna().any()
    runs = dt.invert(slow_when_full, TANK, TARGET, 4, 4, timeout=1).runs
    assert ((runs.failure != "") == (runs.start > 7.75)).all()


@pytest.mark.parametrize("method", ["auto", "msce", "history-matching"])
def test_an_inversion_finds_the_inputs_and_has_every_member(method):
    result = dt.invert(
        function=tank,
        variables=TANK,
        target=TARGET,
        budget=20,
        initial=10,
        method=method,
        cutoff=3.5,
        seed=2,
        device="cpu",
        progress=False,
    )
    assert isinstance(result, dt.Inversion)
    assert result.best == pytest.approx(TANK_TRUTH, rel=0.1)
    assert (result.method, result.seed, result.bounds) == (method, 2, TANK)
    assert list(result.runs) == ["start", "rate", "rmse", "stage", "failure"]
    assert 10 < len(result.runs) <= 20
    assert result.series.shape == (12, len(result.runs))
    assert np.allclose(result.fit.best, tank(**result.best))
    assert result.rmse == result.runs.rmse.min()
    assert result.rmse == pytest.approx(((result.fit.best - result.fit.target) ** 2).mean() ** 0.5, abs=1e-9)
    assert result.norm_d == pytest.approx(result.rmse**2 / TARGET.var(ddof=0), abs=1e-9)
    assert result.r_squared > 0.99
    assert list(result.knots) == ["time", "error", "used"]
    assert list(result.plausible) == list(result.summary().index) == ["start", "rate"]
    assert 0 <= result.plausible_share < 0.2


SPOILT = TARGET.where(TARGET.index > cases.DAYS[1], 50.0)


@pytest.mark.parametrize(
    "ignoring",
    [
        {"warmup_until": "2024-01-03", "transform": "log"},
        {"weights": [0, 0] + [1] * 10, "transform": np.sqrt},
    ],
)
def test_times_that_do_not_count_do_not_move_the_match(ignoring):
    def two_series(start, rate):
        return {"level": tank(start, rate), "other": -tank(start, rate)}

    with ThreadPoolExecutor(1) as pool:
        result = dt.invert(
            two_series,
            TANK,
            SPOILT,
            60,
            10,
            "auto",
            pool,
            output="level",
            noise_sd=0.01,
            tolerance=1e-3,
            batch=2,
            **ignoring,
        )
    assert result.best == pytest.approx(TANK_TRUTH, rel=0.02)
    assert (result.noise_sd, result.rmse <= 1e-3, len(result.runs) < 60) == (pytest.approx(0.01), True, True)


def test_an_inverter_is_told_by_number_by_inputs_and_of_failures(tmp_path):
    study = dt.Inverter(
        variables=TANK,
        target=SPOILT.to_frame().assign(other=1.0).reset_index(),
        budget=10,
        initial=4,
        method="history-matching",
        journal=tmp_path / "study.jsonl",
        weights=np.ones(12),
        transform="log1p",
        warmup_until="2024-01-03",
        output="level",
        noise_sd=0.01,
        tolerance=1e-6,
        cutoff=2.0,
        seed=1,
        device="cpu",
    )
    asked = study.ask(n=4)
    study.tell(run=asked.index[0], series=None)
    assert study.pending.equals(asked[1:])
    for _, inputs in asked[1:].round(4).iterrows():
        study.tell(inputs, tank(**inputs))
    assert not study.done
    study.tell(TANK_TRUTH, TARGET)
    assert study.done
    assert (study.result().best, "rows-dropped" in cases.codes(study.result())) == (TANK_TRUTH, True)


def test_the_vibration_example_is_the_published_rig():
    problem = examples.vibration()
    assert (problem.controls, problem.design, problem.calibration) == (("mass",), ("gain",), ("modulus",))
    assert (len(problem.runs), problem.measurements.damping.sum()) == (50, pytest.approx(2.9366))
    assert examples.damping_ratio(mass=1.0, gain=40.0, modulus=6e10) == pytest.approx(0.17724, rel=1e-4)


def test_the_synthetic_example_keeps_its_formulas():
    study = examples.Synthetic(case="f3 0.1", stepped=True, noise_sd=1e-9)
    assert study.simulator(x=1.0, t_c=2.0, t_d=1.0) == pytest.approx(1 / (np.exp(-0.75) + 1))
    assert study.reality(x=1.0, t_d=1.0) == pytest.approx(1 / (np.exp(-0.75) + 1) + 0.155)
    assert (study.true_t_c(t_d=5.0), len(study.CASES)) == (pytest.approx(1.5), 7)
    measured = study.problem(count=5, seed=1, discrepancy=False).measurements.sort_index()
    assert np.allclose(measured.y, study.reality(measured.x, measured.t_d))
    assert np.allclose(measured.y, study.measurements(count=5, seed=1).y)
    assert examples.Synthetic().best_t_d() == pytest.approx(4 / 3, abs=0.01)


def test_the_beam_example_keeps_its_formulas():
    beam = examples.Beam(softness=2.0)
    assert beam.simulator(load=1.0, depth=2.0, width=1.0, softness=1.0) == pytest.approx(
        {"sag": 0.25, "mass": 2.1}
    )
    assert beam.reality(load=1.0, depth=2.0, width=1.0) == pytest.approx({"sag": 0.55, "mass": 2.35})
    problem = beam.problem(count=6, seed=1)
    assert (problem.outputs, problem.design, len(problem.measurements)) == (
        ("sag", "mass"),
        ("depth", "width"),
        6,
    )


@pytest.mark.parametrize(
    ("name", "inputs", "mean"),
    [("easom", 2, 5.8425672e-05), ("harari_steinberg", 3, -1.5378318), ("bliznyuk", 5, 9.2092938)],
)
def test_a_series_example_keeps_its_target(name, inputs, mean):
    example = getattr(examples, name)()
    assert (len(example.variables), example.target.mean()) == (inputs, pytest.approx(mean, rel=1e-6))
    corner = {variable: high for variable, (_, high) in example.variables.items()}
    assert example.function(**corner).index.equals(example.target.index)


def test_hymod_turns_rain_into_discharge():
    rain = pd.Series(10.0, cases.DAYS)
    example = examples.hymod(rainfall=rain, evaporation=np.ones(12), area=2.0)
    inputs = {"cmax": 50.0, "bexp": 0.5, "alpha": 0.5, "Ks": 0.05, "Kq": 0.5}
    assert list(example.variables) == list(inputs)
    assert example.function(**inputs)[cases.DAYS[-1]] == pytest.approx(135.2802, rel=1e-6)
