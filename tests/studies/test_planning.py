"""The next experiments and steps, against dense formulas and known optimal designs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dcto_torch as dt

QUICK = {"seed": 0, "ess": 100}
NORMAL, COSTS = stats.norm(), {"run": 1, "measurement": 5}


def line(**changes):
    stated = {
        "controls": {"x": (-1, 1)},
        "calibration": {"a": NORMAL, "b": NORMAL},
        "outputs": "y",
        "simulator": lambda x, a, b: a + b * x,
        "noise_sd": 0.5,
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def readings(x, slope=1.0):
    return {"x": x, "y": slope * np.asarray(x) + np.random.default_rng(0).normal(0, 0.5, len(x))}


def variances(x, bias=None):
    """Those of a and b after measuring at `x`, by the dense formula."""
    x = np.asarray(x, dtype=float)
    terms, errors = np.c_[np.ones_like(x), x], 0.25 * np.eye(len(x))
    if bias is not None:
        # A lengthscale is a share of the range, which is two.
        errors += bias.sd**2 * np.exp(-(((x[:, None] - x) / (2 * bias.lengthscale)) ** 2) / 2)
    return np.diag(np.linalg.inv(np.eye(2) + terms.T @ np.linalg.solve(errors, terms)))


@pytest.fixture(scope="module")
def prior():
    return dt.calibrate(line(), **QUICK)


def test_a_line_is_measured_at_its_ends(prior):
    chosen = prior.next_experiments(6)
    assert sorted(chosen["x"]) == [-1] * 3 + [1] * 3 and list(chosen) == ["x"]
    pd.testing.assert_frame_equal(prior.next_experiments(6), chosen)


@pytest.mark.parametrize("bias", [None, dt.Discrepancy(sd=0.4, lengthscale=0.2)])
def test_the_gain_is_that_of_the_dense_formula(bias):
    x = [0.1, 0.3, 0.5, 0.6]
    chosen = dt.calibrate(line(measurements=readings(x), discrepancy=bias or False), seed=0).next_experiments(
        5
    )
    gain = 1 - (variances([*x, *chosen["x"]], bias) / variances(x, bias)).mean()
    assert chosen.attrs["expected_gain"] == pytest.approx(gain, abs=0.01)
    assert (chosen["x"].nunique() > 2) == (bias is not None)


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=6, unique=True))
def test_one_experiment_is_the_best_of_those_allowed(prior, allowed):
    chosen = prior.next_experiments(1, about=["b"], at={"x": allowed})
    assert variances(chosen["x"])[1] == pytest.approx(min(variances([x])[1] for x in allowed), rel=0.01)


def test_a_prediction_is_best_pinned_down_near_its_setting():
    fit = dt.calibrate(line(discrepancy=dt.Discrepancy(sd=1, lengthscale=0.1)), **QUICK)
    assert fit.next_experiments(3, about={"x": [0.3]})["x"].tolist() == pytest.approx([0.3] * 3, abs=0.03)


def test_a_setting_where_the_bias_is_large_counts_for_little():
    stated = {"controls": {"x": (0, 1)}, "calibration": {"k": (0.9, 1.1)}, "outputs": "y", "noise_sd": 0.001}
    problem = dt.Problem(
        simulator=lambda x, k: k * x + 20 * x**4,
        discrepancy=dt.Discrepancy(sd=1e-4, relative=0.1, drift=0),
        **stated,
    )
    assert dt.calibrate(problem, **QUICK).next_experiments(1)["x"].item() < 0.4
    assert dt.calibrate(problem.replace(discrepancy=False), **QUICK).next_experiments(1)["x"].item() == 1


def test_before_any_measurement_the_usual_noise_and_bias_are_allowed_for():
    chosen = dt.calibrate(line(noise_sd=None, discrepancy=None), **QUICK).next_experiments(6)
    assert 0.5 < chosen.attrs["expected_gain"] < 0.999 and chosen["x"].nunique() > 2


@pytest.mark.parametrize(
    "simulator", [lambda time, rate: np.exp(-rate * time), dt.Curve(lambda time, rate: np.exp(-rate * time))]
)
def test_a_decay_is_measured_at_its_time_constant(simulator):
    stated = {
        "controls": {"time": (0, 500)},
        "calibration": {"rate": (0.48, 0.52)},
        "outputs": "y",
        "series": "time",
    }
    problem = dt.Problem(simulator=simulator, noise=dt.Noise(0.01), discrepancy=False, **stated)
    assert dt.calibrate(problem, **QUICK).next_experiments(2)["time"].tolist() == pytest.approx(
        [2, 2], rel=0.1
    )


def test_times_are_kept_apart_if_errors_have_a_memory():
    time, errors = np.linspace(0, 3, 60), np.sin(np.linspace(0, 14, 60))
    stated = {"controls": {"time": (0, 10)}, "calibration": {"k": (0, 3)}, "outputs": "y", "series": "time"}
    problem = dt.Problem(
        simulator=lambda time, k: k * time,
        measurements={"time": time, "y": time + 0.1 * errors},
        discrepancy=False,
        **stated,
    )
    assert dt.calibrate(problem, **QUICK).next_experiments(3)["time"].nunique() == 3


def test_a_count_is_taken_where_it_says_most():
    """The information on the rate is x² exp(-x), which peaks at 2. With a constant noise it would be at 1."""
    stated = {
        "controls": {"x": (0, 6)},
        "calibration": {"rate": (0.98, 1.02)},
        "outputs": "n",
        "discrepancy": False,
    }
    problem = dt.Problem(simulator=lambda x, rate: 1000 * np.exp(-rate * x), noise=dt.Counts(), **stated)
    assert dt.calibrate(problem, **QUICK).next_experiments(1)["x"].item() == pytest.approx(2, rel=0.05)


def test_the_measurement_that_tells_two_modes_apart_is_chosen():
    stated = {
        "controls": {"x": (0, 1)},
        "calibration": {"k": (-2, 2)},
        "outputs": "y",
        "noise_sd": 0.02,
        "discrepancy": False,
    }
    problem = dt.Problem(
        simulator=lambda x, k: (1 - x) * k**2 + 0.1 * x * k, measurements={"x": [0], "y": [1]}, **stated
    )
    chosen = dt.calibrate(problem, seed=0).next_experiments(1)
    assert chosen["x"].item() > 0.8 and chosen.attrs["expected_gain"] > 0.8


def mixture(**changes):
    stated = {
        "controls": {"heat": (0, 1), "oven": dt.Choice(["old", "new"])},
        "design": dict.fromkeys("pqr", (0, 1)),
        "calibration": {"a": (0, 2), "b": (0, 2)},
        "simulator": lambda heat, oven, p, q, r, a, b: (
            a * p * heat + b * q * (1 - heat) * (1 + (oven == "new")) + r
        ),
        "constraints": [dt.Linear(dict.fromkeys("pqr", 1), low=1, high=1), dt.Linear({"p": 1}, high=0.7)],
        "noise_sd": 0.05,
    }
    return line(**stated | changes)


def test_the_constraints_are_kept():
    fit = dt.calibrate(mixture(), **QUICK)
    free, partly = fit.next_experiments(4), fit.next_experiments(4, at={"r": [0.2, 0.5], "oven": "old"})
    assert free["p"].max() == pytest.approx(0.7, abs=0.01) and set(free[free["q"] > 0.9]["oven"]) == {"new"}
    for chosen in (free, partly):
        assert (
            chosen[list("pqr")].sum(axis=1).tolist() == pytest.approx([1] * 4)
            and chosen["p"].max() < 0.7 + 1e-9
        )
    assert set(partly["r"]) == {0.2} and set(partly["oven"]) == {"old"}
    with pytest.raises(dt.InputError, match="at leaves no setting"):
        fit.next_experiments(1, at={"p": [0.9, 0.5], "q": [0.1, 0.1], "r": [0, 0]})


@pytest.fixture(scope="module")
def two_kinds():
    level = line(
        controls={"t": (0, 1)},
        calibration={"a": NORMAL},
        simulator=lambda t, a: a * t,
        measurements={"t": [1] * 9, "y": np.linspace(-0.5, 0.5, 9)},
    )
    slope = line(calibration={"b": NORMAL}, simulator=lambda x, b: b * x)
    return dt.calibrate({"level": level, "slope": slope}, **QUICK)


def test_with_several_experiments_it_says_which_to_make(two_kinds):
    assert two_kinds.next_experiments(1)["experiment"].tolist() == ["slope"]
    about_a = two_kinds.next_experiments(2, about="a")
    assert (
        about_a[["experiment", "t"]].to_numpy().tolist() == [["level", 1]] * 2 and about_a["x"].isna().all()
    )
    assert about_a.attrs["expected_gain"] == pytest.approx(1 - 37 / 45, abs=0.01)
    assert list(two_kinds["level"].next_experiments(1)) == ["t"]
    assert set(two_kinds.next_steps({"level": 1, "slope": 50}, 20)["experiment"]) == {"level"}
    assert (
        two_kinds.next_experiments(1, about={"slope": {"x": [0.5]}}, at={"slope": {"x": [0.1, -0.4]}})[
            "x"
        ].item()
        == -0.4
    )


def ringing(t, pitch):
    return np.cos(pitch * t)


def emulated(runs, count, noise, **changes):
    t = np.linspace(0.3, 2, count)
    stated = {
        "controls": {"t": (0, 2)},
        "calibration": {"pitch": (1, 3)},
        "outputs": "y",
        "runs": dt.simulate(ringing, {"t": (0, 2), "pitch": (1, 3)}, runs),
        "measurements": {"t": t, "y": ringing(t, 2) + np.random.default_rng(0).normal(0, noise, count)},
        "noise_sd": noise,
        "discrepancy": False,
    }
    return dt.Problem(**stated | changes)


def test_runs_are_bought_while_the_emulator_is_what_limits():
    problem = emulated(9, 10, 0.005)
    fit = dt.calibrate(problem, seed=0)
    steps = fit.next_steps(COSTS, 8)
    assert list(steps) == ["kind", "t", "pitch", "cost", "gain"] and steps["kind"][0] == "run"
    assert steps["cost"].sum() <= 8 and (steps["gain"] / steps["cost"]).is_monotonic_decreasing
    runs = steps.loc[steps["kind"] == "run", ["t", "pitch"]]
    after = dt.calibrate(
        problem.replace(runs=pd.concat([problem.runs, runs.assign(y=ringing(**runs))])), seed=0
    )
    gained = 1 - after.draws["pitch"].var() / fit.draws["pitch"].var()
    assert steps["gain"].sum() == pytest.approx(gained, rel=0.3)


def test_repeats_at_a_measured_setting_gain_what_they_do_beside_it_though_the_emulator_has_a_nugget():
    problem = emulated(30, 4, 0.01)
    rough = problem.runs.assign(y=problem.runs["y"] + 0.1 * np.sin(1e4 * problem.runs["t"]))
    fit = dt.calibrate(problem.replace(runs=rough), **QUICK)
    for about in (None, {"t": [0.3]}):
        there, beside = (
            fit.next_experiments(4, about=about, at={"t": [t]}).attrs["expected_gain"] for t in (0.3, 0.3001)
        )
        assert 0 < there < 1 and there == pytest.approx(beside, rel=0.1)


def test_a_design_that_is_certain_needs_no_runs():
    x = np.linspace(0, 1, 5)
    problem = two_regions(simulator=None, runs={"x": x, "y": x}, discrepancy=False)
    with pytest.warns(match="Nothing is worth"):
        assert dt.dcto(problem, {"y": dt.Minimize()}, **QUICK).next_steps(COSTS, 10).empty


def test_measurements_are_bought_once_the_emulator_is_sharp():
    fit = dt.calibrate(emulated(60, 3, 0.1), **QUICK)
    steps = fit.next_steps(COSTS, 20)
    assert steps["kind"].tolist() == ["measurement"] * 4 and steps["pitch"].isna().all()
    assert set(fit.next_steps({"run": 1, "measurement": 300}, 600)["kind"]) == {"measurement"}


def test_a_cheap_level_is_preferred_only_while_it_is_cheap():
    def meshed(t, pitch, mesh):
        return ringing(t, pitch) * (1 if mesh == "fine" else 0.9)

    runs = [
        dt.simulate(meshed, {"t": (0, 2), "pitch": (1, 3), "mesh": dt.Choice([mesh])}, n)
        for mesh, n in (("coarse", 12), ("fine", 5))
    ]
    fit = dt.calibrate(
        emulated(9, 10, 0.005).replace(
            runs=pd.concat(runs), fidelity=dt.Fidelity("mesh", {"coarse": 1, "fine": 100})
        ),
        **QUICK,
    )
    first, alike = (
        fit.next_steps({"run": 2}, 300).iloc[0],
        fit.next_steps({"coarse": 1, "fine": 1}, 1).iloc[0],
    )
    assert (first["mesh"], first["cost"], alike["mesh"]) == ("coarse", 2, "fine")


def test_when_only_the_bias_is_left_nothing_is_worth_its_cost():
    x = np.linspace(-1, 1, 60)
    problem = line(
        measurements={"x": x, "y": x + 0.2 * x**2},
        noise_sd=0.002,
        discrepancy=dt.Discrepancy(sd=0.3, lengthscale=0.15),
    )
    with pytest.warns(match="Nothing is worth its cost"):
        steps = dt.calibrate(problem, **QUICK).next_steps(COSTS, 25)
    assert steps.empty and list(steps) == ["kind", "x", "cost", "gain"]
    assert [each.code for each in steps.attrs["findings"]] == ["nothing-to-gain"]


def two_regions(**changes):
    """The bias is rough, so that each stretch of the design must be measured for itself."""
    x = np.linspace(0, 1, 5)
    stated = {
        "design": {"x": (0, 1)},
        "outputs": "y",
        "simulator": lambda x: x,
        "measurements": {"x": x, "y": x},
        "noise": dt.Noise(0.02, gauge=True),
        "discrepancy": dt.Discrepancy(sd=0.05, lengthscale=0.1),
    }
    return dt.Problem(**stated | changes)


@pytest.mark.parametrize("goals", [{"y": dt.Target(0.62)}, {"x": dt.Maximize(), "y": dt.Below(0.66)}])
def test_a_design_is_measured_where_it_is_decided(goals):
    best = dt.dcto(two_regions(), goals, **QUICK)
    steps = best.next_steps(COSTS, 5)
    sd = best.predict()["y_sd"].item()
    assert steps["x"].item() == pytest.approx(best.recommended["x"], abs=0.03)
    assert steps["gain"].item() == pytest.approx(sd**2 / (sd**2 + 0.02**2), rel=0.1)


def test_a_peak_is_measured_beside_it_and_a_corner_not_at_all():
    x = np.linspace(0, 1, 5)
    problem = two_regions(
        simulator=lambda x: (x - 0.6) ** 2,
        measurements={"x": x, "y": (x - 0.6) ** 2},
        discrepancy=dt.Discrepancy(sd=0.05, lengthscale=0.3),
    )
    sides = dt.dcto(problem, {"y": dt.Minimize()}, **QUICK).next_steps(COSTS, 10)["x"].sort_values().tolist()
    assert 0.3 < sides[0] < 0.55 and 0.65 < sides[1] < 0.9
    with pytest.warns(match="Nothing is worth"):
        assert dt.dcto(problem, {"x": dt.Minimize(), "y": dt.Below(9)}, **QUICK).next_steps(COSTS, 10).empty


def test_a_probability_is_measured_where_parts_fail(tmp_path):
    risk = dt.reliability(two_regions(), {"y": dt.Below(0.62)}, {"x": stats.norm(0.3, 0.1)}, seed=0)
    steps = risk.next_steps(COSTS, 5)
    assert steps["x"].item() == pytest.approx(0.62, abs=0.04) and 0.4 < steps["gain"].item() < 0.9
    risk.report(tmp_path / "risk.html")
    last = (tmp_path / "risk.html").read_text().split("<h2>")[-1]
    assert last.startswith("The best next steps") and last.count(">measurement<") == 3


def test_further_specimens_are_worth_their_cost_for_a_spread():
    """Half of what is unknown is the spread of eight specimens, so the gain of eight more is about a half."""
    strengths = 10 + stats.norm.ppf(np.linspace(0.06, 0.94, 8))
    stated = {
        "calibration": {"s": dt.PerGroup((-5, 20))},
        "outputs": "y",
        "simulator": lambda s: s,
        "group": "lot",
    }
    problem = dt.Problem(
        measurements={"lot": range(8), "y": strengths},
        noise=dt.Noise(0.05, gauge=True),
        discrepancy=False,
        **stated,
    )
    steps = dt.reliability(problem, {"y": dt.Above(6.5)}, seed=0).next_steps(COSTS, 40)
    assert len(steps) == 8 and 0.35 < steps["gain"].sum() < 0.8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.next_experiments(0), "n is 0"),
        (lambda fit: fit.next_experiments(10_000), "Too many"),
        (lambda fit: fit.next_experiments(1, about=["c"]), 'about names "c"'),
        (lambda fit: fit.next_experiments(1, about=[]), "about is empty"),
        (lambda fit: fit.next_experiments(1, about={"z": [1]}), 'no column "x"'),
        (lambda fit: fit.next_experiments(1, at={"xx": [1]}), '"xx", which is not a setting'),
        (lambda fit: fit.next_experiments(1, at=pd.DataFrame({"x": []})), "at has no rows"),
        (lambda fit: fit.next_steps({"measurement": 0}, 5), 'cost of "measurement" is 0'),
        (lambda fit: fit.next_steps({"run": -1, "measurement": 1}, 5), 'cost of "run" is -1'),
        (lambda fit: fit.next_steps({"measurment": 1}, 5), 'costs names "measurment".*"measurement"'),
        (lambda fit: fit.next_steps({"run": 1}, 5), "called directly"),
        (lambda fit: fit.next_steps(3, 5), "costs must be a dict"),
        (lambda fit: fit.next_steps(COSTS, float("inf")), "budget is inf"),
        (lambda fit: fit.next_steps(COSTS, 2), "cheapest step costs 5"),
    ],
)
def test_bad_input_is_refused_by_name(prior, call, message):
    with pytest.raises(dt.InputError, match=message):
        call(prior)


def test_a_variable_gives_way_to_the_tables_own_columns(vibration):
    steps = vibration.next_steps(COSTS, 10)
    assert steps["gain"].sum() < 1 and steps["gain_"].max() > 10
