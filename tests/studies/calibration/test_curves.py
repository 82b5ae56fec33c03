"""Simulators that return whole series, and runs that are on their own time steps."""

import numpy as np
import pandas as pd
import pytest

import dcto_torch as dt

TIMES = np.linspace(0.2, 3, 15)
GAUGE = pd.DataFrame({"t": TIMES, "y": 3 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.02, 15)})
RANGES = {"a": (1, 5), "b": (0.3, 2)}


def decay(t, a, b):
    return a * np.exp(-b * t)


def found(**source):
    arguments = {"controls": ["t"], "series": "t", "calibration": RANGES, "outputs": "y", "noise_sd": 0.02}
    problem = dt.Problem(**arguments | {"measurements": GAUGE, "discrepancy": False} | source)
    return dt.calibrate(problem, seed=0).summary().loc[["a", "b"]]


@pytest.fixture(scope="module")
def exact():
    return found(simulator=decay)


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_curve_gets_sorted_times_and_gives_the_posterior_of_the_formula(exact, vectorized):
    def curve(t, a, b):
        assert (np.diff(t) > 0).all() and isinstance(a, np.ndarray if vectorized else float)
        if not vectorized and b > 1.8:
            raise ArithmeticError("the solver gave up")
        return decay(t, np.asarray(a)[..., None], np.asarray(b)[..., None])

    ours = found(simulator=dt.Curve(curve, vectorized), measurements=GAUGE.sample(frac=1, random_state=0))
    assert ((ours["mean"] - exact["mean"]).abs() < 0.2 * exact["sd"]).all()
    assert np.allclose(ours["sd"], exact["sd"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["own steps", "one extra time", "some stop early"])
def test_ragged_runs_give_the_answer_of_the_formula(exact, kind):
    random, even, runs = np.random.default_rng(1), np.linspace(0, 3, 61), []
    for index, (a, b) in dt.simulate(lambda a, b: 0.0, RANGES, 24)[["a", "b"]].iterrows():
        t = {
            "own steps": np.r_[0, np.sort(random.uniform(0, 3, 80 + index)), 3],
            "one extra time": np.union1d(even, [0.123] * (index == 3)),
            "some stop early": even[: 61 - 25 * (index % 6 == 0)],
        }[kind]
        runs.append(pd.DataFrame({"a": a, "b": b, "t": t, "y": decay(t, a, b)}))
    assert ((found(runs=pd.concat(runs))["mean"] - exact["mean"]).abs() < exact["sd"]).all()


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        (dt.Curve(lambda t, a, b: np.ones(3)), "shape"),
        (dt.Curve(lambda t, a, b: np.outer(t, a), vectorized=True), "a row for each setting"),
        (dt.Curve(lambda t, a: t), "TypeError"),
        (dt.Curve(lambda t, a, b: {"Y": t}), 'no "y"'),
    ],
)
def test_a_faulty_curve_is_refused_with_its_cause(curve, cause):
    with pytest.raises(dt.InputError, match=cause):
        found(simulator=curve)


def test_several_outputs_on_a_log_scale_are_inverted_together():
    def both(a, b, c):
        return {"y": pd.Series(decay(TIMES, a, 1.0), TIMES), "z": pd.Series(decay(TIMES, c, b), TIMES)}

    variables = {"a": (1, 5), "b": dt.Log(1e-4, 10), "c": 2.0}
    best = dt.invert(both, variables, both(3.0, 0.02, 2.0), budget=40).best
    assert best == pytest.approx({"a": 3, "b": 0.02, "c": 2}, rel=0.01)
