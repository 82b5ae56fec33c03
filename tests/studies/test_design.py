"""One output: what `dcto` promises of its answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import dcto_torch as dt
from dcto_torch.examples import vibration
from dcto_torch.problem.problem import specification_of
from dcto_torch.simulation.designs import space_filling
from tests.cases import small
from tests.models.test_counts import compiled

FIXED = dt.Discrepancy(shrink=False)


def simulator(x, t, c):
    return x * (t - c) ** 2 + 0.5 * x


def bowl(count=12, **changes):
    """The best `t` is 0.6."""
    sites = pd.DataFrame(space_filling(count, 2, seed=1) + np.array([0.5, 0]), columns=["x", "t"])
    noise = np.random.default_rng(0).normal(0, 0.02, count)
    arguments = {
        "controls": {"x": (0.5, 1.5)},
        "design": {"t": (0, 1)},
        "calibration": {"c": (0.2, 0.9)},
        "outputs": ["y"],
        "simulator": simulator,
        "measurements": sites.assign(y=simulator(**sites, c=0.6) + noise),
        "noise_sd": 0.02,
    }
    return dt.Problem(**arguments | changes)


def codes(result):
    return [finding.code for finding in result.verdict()]


def message(result, code):
    (finding,) = (finding for finding in result.verdict() if finding.code == code)
    return finding.message


@pytest.fixture(scope="module")
def fit():
    return dt.calibrate(bowl(), seed=0)


@pytest.fixture(scope="module")
def lowest(fit):
    return dt.dcto(fit, {"y": dt.Minimize()}, seed=0)


@pytest.mark.slow
def test_a_clean_problem_has_its_optimum_covered_and_no_findings(lowest):
    low, high = lowest.optimum.t.quantile([0.02, 0.98])
    assert low < 0.6 < high
    assert lowest.recommended["t"] == pytest.approx(0.6, abs=0.05)
    assert codes(lowest) == []
    assert lowest.summary().ess.min() >= 400
    assert f"t = {lowest.recommended['t']:.4g}" in str(lowest)


def test_what_to_expect_agrees_with_the_calibrations_own_prediction(fit):
    design = dt.dcto(fit, {"y": dt.Minimize()}, at={"x": [1.2]}, seed=0)
    predicted = fit.predict({"x": [1.2], "t": [design.recommended["t"]]}).iloc[0]
    expected = design.expected.loc["y", ["mean", "lower", "upper"]].tolist()
    assert expected == pytest.approx(
        predicted[["y_mean", "y_lower", "y_upper"]].tolist(), abs=0.4 * predicted.y_sd
    )


def test_goals_do_not_move_the_calibration(lowest):
    other = dt.dcto(bowl(), {"y": dt.Target(5.0, priority=100)}, seed=0)
    assert other.draws.c.equals(lowest.draws.c)
    assert other.calibration.draws.equals(lowest.calibration.draws)
    assert other.draws.t.mean() < 0.05


def test_one_seed_gives_one_design_and_changes_nothing_global(fit, lowest, leaves_global_state_alone):
    again = leaves_global_state_alone(lambda: dt.dcto(fit, {"y": dt.Minimize()}, seed=0))
    assert again.recommended == lowest.recommended
    assert again.draws.equals(lowest.draws)
    assert again.optimum.equals(lowest.optimum)
    assert not dt.dcto(fit, {"y": dt.Minimize()}, seed=1).draws.equals(lowest.draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    "factors",
    [
        {"mass": 1e-6, "gain": 1e10, "modulus": 1e-6, "damping": 1e10},
        {"mass": 1e10, "gain": 1e-6, "modulus": 1e10, "damping": 1e-6},
    ],
)
def test_units_do_not_change_the_design(factors, isolator_design):
    plain = vibration()
    scaled = plain.replace(
        **{
            role: {
                name: tuple(factors[name] * end for end in ends)
                for name, ends in specification_of(plain).arguments[role].items()
            }
            for role in ("controls", "design", "calibration")
        },
        runs=plain.runs * pd.Series(factors),
        measurements=plain.measurements * pd.Series(factors)[plain.measurements.columns],
    )
    # A shrinking bias's chains part by rounding, so that one is compared by its density.
    first, second = compiled(plain), compiled(scaled)
    positions = torch.linspace(-1, 1, 3 * first.parameters.dimensions).double().reshape(3, -1)
    assert second.log_density(positions).tolist() == pytest.approx(
        first.log_density(positions).tolist(), abs=1e-3
    )
    design = dt.dcto(
        scaled.replace(discrepancy=FIXED), {"damping": dt.Target(0.3 * factors["damping"])}, seed=0
    )
    assert design.recommended["gain"] / factors["gain"] == pytest.approx(
        isolator_design.recommended["gain"], rel=0.005
    )
    assert codes(design) == codes(isolator_design)


@pytest.fixture(scope="module")
def isolator_design():
    return dt.dcto(vibration().replace(discrepancy=FIXED), {"damping": dt.Target(0.3)}, seed=0)


@pytest.mark.slow
def test_the_optimum_narrows_as_measurements_grow(lowest):
    few, many = (dt.dcto(bowl(count), {"y": dt.Minimize()}, ess=100, seed=0) for count in (3, 48))
    assert few.optimum.t.std() > 1.3 * lowest.optimum.t.std() > 1.3**2 * many.optimum.t.std()


@pytest.mark.slow
def test_two_step_is_narrower():
    fit, gap = dt.calibrate(bowl(3, noise_sd=0.05), seed=0), dt.Gap(variance=0.001)
    full, plugged = (
        dt.dcto(fit, {"y": dt.Minimize()}, method=method, gap=gap, seed=0) for method in ("dcto", "two-step")
    )
    assert plugged.draws.t.std() < 0.9 * full.draws.t.std()
    assert plugged.draws.c.nunique() == 1
    assert "too narrow" in " ".join(str(plugged).split())


@pytest.mark.slow
def test_the_rig_asks_for_less_gain_than_its_simulator(shared_data):
    problem = dt.Problem(
        controls=["mass"],
        calibration={"modulus": (4.4e10, 7.3e10)},
        design=["gain"],
        outputs=["damping"],
        runs=shared_data / "vibration_runs.csv",
        measurements=shared_data / "vibration_measurements.csv",
    )
    fit = dt.calibrate(problem, seed=0)
    assert 38 < dt.dcto(fit, {"damping": dt.Target(0.3)}, seed=0).recommended["gain"] < 53
    assert dt.dcto(fit, {"damping": dt.Minimize()}, seed=0).recommended["gain"] < 5


def test_a_problem_needs_no_controls():
    settings = np.linspace(0, 1, 6)
    problem = dt.Problem(
        design={"t": (0, 1)},
        calibration={"c": (0.5, 3)},
        outputs=["y"],
        simulator=lambda t, c: c * t,
        measurements={"t": settings, "y": 2 * settings},
        noise_sd=0.01,
    )
    assert dt.dcto(problem, {"y": dt.Target(0.5)}, ess=100, seed=0).recommended["t"] == pytest.approx(
        0.25, abs=0.01
    )


def test_targets_may_vary_with_the_controls():
    problem = dt.Problem(
        controls={"x": (0, 1)},
        design={"base": (-2, 2), "slope": (-2, 2)},
        outputs=["y"],
        simulator=lambda x, base, slope: base + slope * x,
    )
    at = {"x": [1.0, 0.0, 0.5]}
    design = dt.dcto(problem, {"y": dt.Target([-0.5, 1.0, 0.25])}, at, seed=0)
    assert design.recommended == pytest.approx({"base": 1.0, "slope": -1.5}, abs=0.005)
    assert codes(design) == []
    bent = dt.dcto(problem, {"y": dt.Target([0, 0, 1.5])}, at, seed=0)
    assert "No one design suits" in message(bent, "target-unreachable")


def test_an_unreachable_target_is_named_with_what_can_be_reached():
    design = dt.dcto(
        bowl(measurements=None, noise_sd=None, calibration=None, simulator=lambda x, t: 2 + t + 0 * x),
        {"y": dt.Target(5)},
        seed=0,
    )
    assert "from 2 to 3" in message(design, "target-unreachable")
    assert design.recommended == {"t": 1.0}
    assert design.expected.probability["y"] == 0


def test_a_target_that_can_be_passed_is_too_easy(fit):
    assert codes(dt.dcto(fit, {"y": dt.Minimize(target=0.7)}, seed=0)) == ["target-too-easy"]
    assert codes(dt.dcto(fit, {"y": dt.Minimize(target=0.4)}, seed=0)) == []


def test_a_design_beyond_the_runs_or_the_measurements_is_an_extrapolation():
    runs = pd.DataFrame({"t": np.linspace(0, 1, 20)}).eval("y = -t")
    wide = dt.Problem(design={"t": (0, 2)}, outputs=["y"], runs=runs)
    assert "outside the simulator's runs" in message(
        dt.dcto(wide, {"y": dt.Minimize()}, seed=0), "extrapolation"
    )
    spanned = " ".join(str(dt.dcto(wide.replace(design=["t"]), {"y": dt.Minimize()}, ess=50, seed=0)).split())
    assert "The data's span sets the range of t" in spanned
    unchecked = wide.replace(design=["t"], measurements=runs[:6], noise_sd=0.01)
    design = dt.dcto(unchecked, {"y": dt.Minimize()}, ess=100, seed=0)
    assert "outside the measurements" in message(design, "extrapolation")
    assert "This is an extrapolation" in design._answer()[0]


def test_a_cut_that_stops_early_says_so(fit, monkeypatch):
    monkeypatch.setattr("dcto_torch.inference.cut.MOST_ROUNDS", 1)
    assert "not-converged" in codes(dt.dcto(fit, {"y": dt.Minimize()}, seed=0))


@pytest.mark.parametrize(
    ("goals", "arguments", "words"),
    [
        ({"z": dt.Minimize()}, {}, '"z", which is not an output'),
        ({}, {}, "goals must be a dict"),
        ({"y": dt.Minimize}, {}, r"brackets. Write Minimize\(\)"),
        ({"y": "minimize"}, {}, r"Give Minimize\(\)"),
        ({"y": [dt.Minimize(), dt.Maximize()]}, {}, "contradict"),
        ({"y": [dt.Below(1), dt.Above(2)]}, {}, "contradict"),
        ({"y": [dt.Target(3), dt.Below(2)]}, {}, "contradict"),
        ({"y": dt.Target(range(8))}, {}, "has 8 values"),
        ({"y": dt.Target([1, 2, 3])}, {"at": {"x": [1, 1.2]}}, "has 3 values"),
        ({"y": dt.Minimize()}, {"at": {"w": [1]}}, '"x"'),
        ({"y": dt.Minimize()}, {"at": {"x": []}}, "no rows"),
        ({"y": dt.Minimize()}, {"gap": dt.Gap(variance={"z": 1})}, '"z", which is not an output'),
        ({"y": dt.Minimize()}, {"gap": 0.1}, "Give Gap"),
        ({"y": dt.Minimize()}, {"method": "one-step"}, "two-step"),
    ],
)
def test_bad_goals_are_refused_before_any_calibration(goals, arguments, words, monkeypatch):
    monkeypatch.setattr("dcto_torch.studies.calibration.basis.fitted", None)
    with pytest.raises(dt.InputError, match=words):
        dt.dcto(bowl(), goals, **arguments)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dt.Minimize(priority=-1), "priority is -1"),
        (lambda: dt.Target(1, priority=0), "priority is 0"),
        (lambda: dt.Target(np.nan), "finite"),
        (lambda: dt.Below(1, probability=90), "between 0 and 1"),
    ],
)
def test_a_goal_checks_its_numbers(make, words):
    with pytest.raises(dt.InputError, match=words):
        make()


@pytest.mark.slow
def test_a_result_can_come_back_from_another_process():
    best = dt.dcto(small(), {"y": dt.Minimize()}, ess=50, seed=0)
    points, bounds = best.calibration.problem.measurements, best.calibration.bounds
    mean = best.calibration.model.posterior(bounds).mixture_mean
    again = pickle.loads(pickle.dumps(best))
    assert str(again) == str(best)
    assert again.calibration.predict(points).equals(best.calibration.predict(points))
    assert again.calibration.model.posterior(bounds).mixture_mean.equal(mean)


def test_a_limit_lost_to_doubt_is_told_from_one_out_of_reach():
    problem = dt.Problem(
        design={"d": (0, 1)}, outputs="y", simulator=lambda d: d, discrepancy=dt.Discrepancy(sd=0.2)
    )
    unsure, far = (dt.dcto(problem, {"y": dt.Below(limit)}, ess=50, seed=0) for limit in (0.1, -0.5))
    assert "too unsure" in unsure.verdict()[0].message and "widen" in far.verdict()[0].message
    assert "nearest to the limits" in [text.get_text() for text in far.plot().legends[0].texts]


def test_the_tolerance_behind_a_probability_is_printed():
    problem = dt.Problem(design={"d": (0, 1)}, outputs="y", simulator=lambda d: d)
    best = dt.dcto(problem, {"y": dt.Target(0.5)}, ess=50, seed=0)
    assert f"met within {0.1 / 12**0.5:.2g} of its target" in " ".join(str(best).split())


def test_a_sweep_of_a_design_variable_is_shown_the_way():
    with pytest.raises(dt.InputError, match="a copy of another name, as in derived="):
        dt.pareto(small(), {"y": dt.Minimize()}, {"d": [0.5]})
