"""The built-in problems keep their published formulas and data."""

import numpy as np
import pandas as pd
import pytest

from dcto_torch import examples

DAYS = pd.date_range("2024-01-01", periods=12)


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
    rain = pd.Series(10.0, DAYS)
    example = examples.hymod(rainfall=rain, evaporation=np.ones(12), area=2.0)
    inputs = {"cmax": 50.0, "bexp": 0.5, "alpha": 0.5, "Ks": 0.05, "Kq": 0.5}
    assert list(example.variables) == list(inputs)
    assert example.function(**inputs)[DAYS[-1]] == pytest.approx(135.2802, rel=1e-6)
