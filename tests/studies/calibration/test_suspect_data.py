import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import dcto_torch as dt
from dcto_torch.diagnostics.outliers import _leave_one_out_outliers
from dcto_torch.diagnostics.running_totals import log_odds_of_a_total
from dcto_torch.problem.problem import specification_of
from tests.cases import codes

TIMES = np.arange(30.0)
SMOOTH = {
    "wave": lambda a, b: np.sin(3 * a) + b**2,
    "wiggles": lambda a, b: np.sin(11 * a) * np.cos(7 * b),
    "growth": lambda a, b: np.exp(5 * a * b),
    "kink": lambda a, b: abs(a - 0.4) + b,
    "noise": lambda a, b: np.random.default_rng(0).normal(size=len(a)),
}
JUMPS = {
    "along an input": lambda a, b: a > 0.55,
    "slanted": lambda a, b: a + b > 1.1,
    "curved": lambda a, b: a * b > 0.3,
}


def messages(result, code):
    return " ".join(finding.message for finding in result.verdict() if finding.code == code)


def emulated(function, seed, count=35):
    a, b = qmc.LatinHypercube(2, rng=seed).random(count).T
    return dt.calibrate(
        dt.Problem(design=["a", "b"], outputs="y", runs={"a": a, "b": b, "y": function(a, b)})
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("where", JUMPS)
def test_a_jump_in_the_runs_is_named(where, seed):
    message = messages(
        emulated(lambda a, b: SMOOTH["wave"](a, b) + 1.2 * JUMPS[where](a, b), seed), "poor-emulator"
    )
    assert float(re.search(r"jump in y, of about ([\d.]*\d)", message)[1]) == pytest.approx(1.2, rel=0.2)
    assert ("where a goes from 0.5" in message) == (where == "along an input")


@pytest.mark.parametrize("name", SMOOTH)
def test_runs_without_a_jump_are_not_said_to_have_one(name):
    for seed, count in enumerate((12, 20, 35, 60)):
        assert "jump" not in messages(emulated(SMOOTH[name], seed, count), "poor-emulator")


@pytest.mark.parametrize("values", [[10, 10, 10], [-9999] * 3, [1e3, 1e6, 1e9]])
def test_runs_that_diverged_are_named(values):
    def simulator(a, b):
        y = 0.003 + 0.02 * ((a - 0.3) ** 2 + (b - 0.6) ** 2)
        y[[4, 17, 30]] = values
        return y

    assert "rows 4, 17, 30 disagree" in messages(emulated(simulator, 0), "poor-emulator")


def decay(time, rate):
    return 50 * np.e ** (-rate * time)


def series(y, **changes):
    arguments = {"simulator": decay, "measurements": {"time": TIMES, "y": y}, "discrepancy": False}
    return dt.Problem(series="time", calibration={"rate": (0.05, 3)}, outputs="y", **arguments | changes)


@pytest.mark.parametrize(("rows", "code"), [([7], -9999), ([7, 8, 9], -9999), ([20], -99), ([3], 1e6)])
def test_a_code_in_a_measured_series_is_named(rows, code):
    y = decay(TIMES, 0.1) + np.random.default_rng(0).normal(size=30)
    y[rows] = code
    message = messages(dt.calibrate(series(y), ess=20, seed=0), "outlying-measurement")
    assert f" {', '.join(map(str, rows))} disagree" in message and f"y is {code:.7g} there" in message


@pytest.mark.slow
def test_a_code_in_a_simulated_series_is_named_and_a_true_peak_is_not():
    runs = pd.DataFrame({"rate": np.linspace(2, 3, 12)}).merge(pd.DataFrame({"time": TIMES}), how="cross")
    runs = runs.assign(y=decay(**runs))
    y = decay(TIMES, 2.5) + np.random.default_rng(0).normal(0, 0.1, 30)
    problem = series(y, simulator=None, runs=runs).replace(calibration=["rate"])
    assert codes(dt.calibrate(problem, ess=20, seed=0)) == []
    runs.loc[100, "y"] = -9999
    assert "row 100 disagrees" in messages(
        dt.calibrate(problem.replace(runs=runs), ess=20, seed=0), "poor-emulator"
    )


def share_called_totals(draw, simulated=None):
    """The simulator is the curve's mean, unless it is given."""
    curves = [draw(np.random.default_rng(seed)).astype(float) for seed in range(100)]
    simulated = np.mean(curves, axis=0) if simulated is None else simulated
    rising = [each for each in curves if (np.diff(each) >= 0).all()]
    return sum(log_odds_of_a_total(TIMES, each, simulated) > np.log(30) for each in rising) / len(curves)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "least"),
    [
        (lambda random: random.poisson(0.5 * np.exp(0.2 * TIMES)).cumsum(), 0.6),
        (lambda random: random.poisson(40, 30).cumsum(), 0.75),
        (lambda random: random.gamma(0.7, 3, 30).cumsum(), 0.9),
    ],
    ids=["an outbreak", "steady counts", "rainfall"],
)
def test_running_totals_are_noticed(draw, least):
    assert share_called_totals(draw) >= least


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        lambda random: 50 - decay(TIMES, 0.05) + random.normal(0, 0.02, 30),
        lambda random: np.exp(0.25 * TIMES) * random.normal(1, 0.03, 30),
        lambda random: (20 + 4.3 * TIMES + random.normal(0, 0.3, 30)).round(),
        lambda random: (10 * TIMES + random.normal(0, 2, 30)).round(),
        lambda random: (100 * TIMES + random.normal(0, 10, 30)).round(),
        lambda random: (random.uniform(0.3, 3) * TIMES).round(),
        lambda random: np.minimum(20 * TIMES, 180 + 4 * TIMES) + random.normal(0, 0.7, 30),
        lambda random: 2 * TIMES + random.normal(0, 0.4, 30),
        lambda random: np.sqrt(TIMES),
    ],
    ids=["precise", "relative errors", "rounded", "whole", "large", "stairs", "kink", "noisy", "exact"],
)
def test_a_rising_curve_is_not_taken_for_a_running_total(draw):
    assert share_called_totals(draw) <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("lag", [-1, -0.4, 0.7])
def test_a_turn_that_the_simulator_has_too_early_or_late_is_no_running_total(lag):
    def kink(times):
        return np.minimum(20 * times, 180 + 4 * times)

    assert share_called_totals(lambda random: random.normal(kink(TIMES), 0.7), kink(TIMES + lag)) <= 0.02


@pytest.mark.slow
def test_a_running_total_is_a_finding_of_the_fit():
    """One draw may look just like counts with errors of their own, so the fit is asked of several."""

    def outbreak(time, rate):
        return 0.5 * np.expm1(rate / 10 * (time + 1)) / np.expm1(rate / 10)

    draws = [np.random.default_rng(seed).poisson(0.5 * np.exp(0.2 * TIMES)).cumsum() for seed in range(8)]
    fits = [dt.calibrate(series(totals, simulator=outbreak), ess=20, seed=0) for totals in draws]
    assert sum("running-total" in codes(fit) for fit in fits) > len(fits) / 2


@pytest.mark.parametrize(("floor", "transform"), [(0.01, "log"), (0.0, "sqrt")])
def test_a_skewed_output_is_advised_a_transform_that_it_can_take(floor, transform):
    x = np.linspace(0, 1, 30)
    problem = dt.Problem(
        controls={"x": (0, 1)},
        outputs="y",
        simulator=lambda x: floor + 100 * x**6,
        measurements={"x": x, "y": (floor + 100 * x**6) * np.resize([0.7, 1.3], 30)},
        discrepancy=False,
    )
    assert f'transform="{transform}"' in messages(dt.calibrate(problem, ess=20, seed=0), "skewed-output")
    assert "skewed-output" not in codes(dt.calibrate(problem.replace(transform=transform), ess=20, seed=0))


def test_chance_is_allowed_for_over_all_the_outputs():
    """One of 500 honest errors passes 4.2 sds in a table in 75, and one of 10 hardly ever."""
    names = [f"y{k}" for k in range(50)]
    problem = dt.Problem(design={"x": (0, 1)}, outputs=names, simulator=lambda x: dict.fromkeys(names, x))
    table = pd.DataFrame({"row": range(500), "output": np.repeat(names, 10), "z": 0.5})
    table = table.assign(observed=1.0, predicted=0.0)

    def named(z, rows):
        changed = table.assign(z=table["z"].mask(table["row"] == 3, z))
        return len(_leave_one_out_outliers(specification_of(problem), changed[:rows]))

    assert (named(4.2, 10), named(4.2, 500), named(5.0, 500)) == (1, 0, 1)
