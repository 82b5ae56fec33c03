import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from torch.distributions import Normal

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.simulation.designs import space_filling


def fall_time(height, g):
    return np.sqrt(2 * height / g)


@pytest.fixture(scope="module")
def ball(shared_data):
    drops = pd.read_csv(shared_data / "ball_drops.csv")
    low, high = drops["height"].min(), drops["height"].max()
    runs = pd.DataFrame([low, 6] + [high - low, 8] * space_filling(21, 2, seed=0), columns=["height", "g"])
    return dt.Problem(
        controls=["height"],
        calibration={"g": (6, 14)},
        outputs="time",
        runs=runs.assign(time=fall_time(**runs)),
        measurements=drops,
    )


@pytest.mark.slow
def test_the_orthogonal_fit_of_the_ball_holds_least_squares_more_tightly(ball):
    (best,), _ = optimize.curve_fit(fall_time, ball.measurements["height"], ball.measurements["time"], [9.0])
    ordinary, orthogonal = (
        dt.calibrate(ball.replace(discrepancy=dt.Discrepancy(orthogonal=on)), seed=0).summary().loc["g"]
        for on in (False, True)
    )
    assert orthogonal["q05"] < best < orthogonal["q95"]
    assert orthogonal["q95"] - orthogonal["q05"] < ordinary["q95"] - ordinary["q05"]


X = np.linspace(0.1, 1, 25)
Y = 2 * X + np.random.default_rng(0).normal(0, 0.2, 25)


def proportional(x, t):
    return t * x


def line(**changes):
    arguments = {
        "calibration": {"t": (0, 5)},
        "measurements": {"x": X, "y": Y},
        "noise_sd": 0.2,
        "discrepancy": False,
    }
    return dt.Problem(controls=["x"], outputs="y", simulator=proportional, **arguments | changes)


def test_map_finds_the_mode_in_physical_units():
    fit = dt.calibrate(line(calibration={"t": Normal(1.0, 0.1)}), "map", resamples=2, seed=0)
    assert fit.summary().loc["t", "mean"] == pytest.approx(
        (X @ Y / 0.04 + 100) / (X @ X / 0.04 + 100), abs=1e-3
    )


@pytest.mark.slow
def test_the_bootstrap_and_the_jackknife_give_their_textbook_errors():
    bootstrap = dt.calibrate(line(), "map", resamples=150, seed=0).summary().loc["t"]
    assert bootstrap["mean"] == pytest.approx(X @ Y / (X @ X), abs=1e-3)
    assert bootstrap["sd"] == pytest.approx(0.2 / (X @ X) ** 0.5, rel=0.2)
    slopes = (X @ Y - X * Y) / (X @ X - X * X)
    jackknife = dt.calibrate(line(), "map", uncertainty="jackknife", seed=0).summary().loc["t"]
    assert jackknife["sd"] == pytest.approx((24 * slopes.var()) ** 0.5, rel=0.06)


@pytest.mark.parametrize("method", ["modular", "map"])
def test_cross_validation_equals_refitting_without_each_row(method):
    table = dt.calibrate(line(), method, resamples=2, seed=0).cross_validate().measurements
    precisions = X @ X - X * X
    assert list(table["predicted"]) == pytest.approx(X * (X @ Y - X * Y) / precisions, abs=0.012)
    spread = 0.2 * np.sqrt(1 + (X * X / precisions if method == "modular" else 0 * X))
    assert list(table["sd"]) == pytest.approx(spread, rel=0.03)


def test_fits_of_different_measurements_are_not_compared():
    fits = {
        name: dt.calibrate(line(measurements={"x": X, "y": Y + shift}), seed=0)
        for name, shift in [("a", 0), ("b", 1)]
    }
    with pytest.raises(dt.InputError, match="not the same"):
        dt.compare(fits)


@pytest.mark.slow
@pytest.mark.parametrize(
    "emulator", [None, dt.Emulator.published()], ids=["default priors", "published priors"]
)
def test_the_full_method_samples_the_emulator_and_agrees_when_runs_are_plenty(emulator):
    runs = pd.DataFrame(space_filling(20, 2, seed=0) * [1, 5], columns=["x", "t"])
    problem = line().replace(simulator=None, runs=runs.assign(y=proportional(**runs)), emulator=emulator)
    summary = dt.calibrate(problem, "full", seed=0).summary()
    assert summary.loc["emulator_lengthscale[y, t]", "sd"] > 0
    assert summary.loc["t", "r_hat"] < 1.01 and (summary["r_hat"] < 1.05).all()
    assert summary.loc["t", "mean"] == pytest.approx(X @ Y / (X @ X), abs=0.03)


def test_a_varying_parameter_recovers_its_step():
    study = examples.Synthetic(stepped=True, noise_sd=0.005)
    varying = {"t_c": dt.Varying((1.0, 4.5), over=["t_d"])}
    fit = dt.calibrate(study.problem(120, calibration=varying, discrepancy=False, noise_sd=0.005), seed=0)
    knots = fit.summary().filter(like="t_c[", axis=0)
    places = knots.index.str.extract(r"=(.*)\]")[0].astype(float).to_numpy()
    # Near t_d = 1 the simulator does not depend on t_c, and the step itself falls between two knots.
    clear = (places > 1.5) & (np.abs(places - 2.5) > 0.4)
    assert list(knots["mean"][clear]) == pytest.approx(study.true_t_c(places[clear]), abs=0.08)
    assert (knots["r_hat"] < 1.01).all()


def test_sobol_indices_match_the_ishigami_function():
    def ishigami(a, b, c):
        return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    problem = dt.Problem(controls=dict.fromkeys("abc", (-np.pi, np.pi)), outputs="y", simulator=ishigami)
    indices = dt.calibrate(problem, seed=0).sensitivity(level=0.95).loc["y"]
    for order, exact in [("first", [0.3139, 0.4424, 0.0]), ("total", [0.5576, 0.4424, 0.2437])]:
        assert list(indices[order]) == pytest.approx(exact, abs=0.01)
        assert ((indices[f"{order}_lower"] <= exact) & (exact <= indices[f"{order}_upper"])).all()


def test_sobol_intervals_widen_with_the_emulators_error():
    def width(count):
        runs = pd.DataFrame(space_filling(count, 2, seed=0), columns=["a", "b"])
        runs["y"] = np.sin(5 * runs["a"]) + 2 * runs["b"] ** 2
        indices = dt.calibrate(dt.Problem(controls=["a", "b"], outputs="y", runs=runs), seed=0).sensitivity()
        return (indices["total_upper"] - indices["total_lower"]).mean()

    assert width(6) > 5 * width(40)
