"""Goals on single parts, on formulas and at settings of their own, against answers in closed form."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dcto_torch as dt
from dcto_torch.formula import Formula
from tests.cases import codes

QUICK = {"seed": 0, "ess": 20}


def wall(**changes):
    arguments = {
        "design": {"d": (1, 5)},
        "outputs": "y",
        "simulator": lambda d: 2 * d,
        "noise_sd": 0.3,
        "scatter": {"d": 0.2},
    }
    return dt.Problem(**arguments | changes)


def thinnest(problem, limit):
    return dt.dcto(problem, {"d": dt.Minimize(), "y": limit}, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "share", "margin"),
    [
        ({}, 0.95, stats.norm(0, 0.5).ppf(0.95)),
        ({}, 0.99999, stats.norm(0, 0.5).ppf(0.99999)),
        ({"noise_sd": None, "noise": dt.Noise(0.3, gauge=True)}, 0.95, stats.norm(0, 0.4).ppf(0.95)),
        ({"noise_sd": 0, "scatter": {"d": stats.uniform(-0.5, 0.6)}}, 0.9, 0.88),
        (
            {"noise_sd": None, "noise": dt.Noise(0.3, tails="student"), "scatter": None},
            0.99,
            stats.t(4, 0, 0.3).ppf(0.99),
        ),
        (
            {"noise_sd": None, "noise": dt.Noise(0, 0.1), "scatter": None},
            0.9,
            4 / stats.norm(1, 0.1).ppf(0.1) - 4,
        ),
    ],
)
def test_the_margin_is_the_quantile_of_what_varies(changes, share, margin):
    design = thinnest(wall(**changes), dt.Above(4, share=share))
    assert 2 * design.recommended["d"] - 4 == pytest.approx(margin, rel=0.03)
    assert design.expected.loc["y", "share"] == pytest.approx(share, abs=0.002)
    assert codes(design) == []


@pytest.mark.slow
def test_a_limit_on_the_average_says_how_many_parts_break_it_and_why():
    (finding,) = thinnest(wall(), dt.Above(4)).verdict()
    assert finding.code == "scatter-breaks-limit"
    assert all(
        words in finding.message for words in ("50% of single parts", "the scatter of d", "Above(4, share=")
    )
    assert (
        codes(thinnest(wall(noise_sd=None, scatter=None, noise=dt.Noise(0.3, gauge=True)), dt.Above(4))) == []
    )
    assert codes(thinnest(wall(), dt.Above(0))) == []


@pytest.mark.slow
def test_doubt_and_scatter_add_up_as_the_conjugate_posterior_says(tmp_path):
    y = np.random.default_rng(0).normal(5.4, 0.3, 4)
    problem = wall(measurements={"d": [2.5] * 4, "y": y}, discrepancy=dt.Discrepancy(sd=0.5, lengthscale=1e3))
    variance = 1 / (4 / 0.09 + 1 / 0.25)
    bias = stats.norm(variance * (y - 5).sum() / 0.09, variance**0.5)
    design = thinnest(problem, dt.Above(4, share=0.95))
    assert 2 * design.recommended["d"] + bias.ppf(0.1) - stats.norm(0, 0.5).ppf(0.95) == pytest.approx(
        4, abs=0.03
    )
    assert design.expected.loc["y", "share_lower"] == pytest.approx(0.95, abs=0.003)
    pd.testing.assert_frame_equal(
        design.predict(), design.calibration.predict({"d": [design.recommended["d"]]})
    )
    design.save(tmp_path / "wall.dcto")
    loaded = dt.load(tmp_path / "wall.dcto", lambda d: 2 * d)
    assert str(loaded) == str(design)
    loaded.report(tmp_path / "wall.html")
    assert "the scatter of d" in (tmp_path / "wall.html").read_text()


def test_with_scatter_a_sharp_optimum_loses_to_a_flat_one():
    def peaks(d):
        return 2 * np.exp(-(((d - 2) / 0.1) ** 2) / 2) + np.exp(-(((d - 4) / 0.6) ** 2) / 2)

    chosen = [
        dt.dcto(wall(simulator=peaks, scatter=each), {"y": dt.Maximize()}, **QUICK)
        for each in (None, {"d": 0.3})
    ]
    assert [each.recommended["d"] for each in chosen] == pytest.approx([2, 4], abs=0.02)
    assert chosen[1].expected.loc["y", "mean"] == pytest.approx(0.6 / np.hypot(0.6, 0.3), abs=0.005)


def tin(**changes):
    arguments = {
        "design": {"r": (0.2, 2), "h": (0.2, 3)},
        "outputs": "v",
        "simulator": lambda r, h: np.pi * r**2 * h,
    }
    return dt.Problem(**arguments | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "area",
    [
        "2 * pi * (r^2 + r * h)",
        lambda r, h: 2 * np.pi * (r**2 + r * h),
        lambda r, v: 2 * np.pi * r**2 + 2 * v / r,
    ],
)
def test_a_formula_takes_aims_and_limits(area):
    problem = tin(derived={"area": area})
    for goals in (
        {"area": dt.Minimize(), "v": dt.Above(2 * np.pi)},
        {"v": dt.Maximize(), "area": dt.Below(6 * np.pi)},
    ):
        design = dt.dcto(problem, goals, **QUICK)
        assert design.recommended == pytest.approx({"r": 1, "h": 2}, abs=0.01)
        assert design.expected.loc["area", "mean"] == pytest.approx(6 * np.pi, rel=1e-3)


def test_a_formula_is_swept_and_saved_and_a_function_is_asked_for_again(tmp_path):
    def area(r, h):
        return 2 * np.pi * (r**2 + r * h)

    problem = tin(derived={"area": area, "slender": "h / r"})
    bands = dt.pareto(problem, {"v": dt.Maximize(), "slender": dt.Below(1)}, {"area": [4 * np.pi]}, seed=0)
    assert bands.table.loc[0, ["r", "h", "v_mean"]].tolist() == pytest.approx([1, 1, np.pi], rel=5e-3)
    bands.save(path := tmp_path / "tin.dcto")
    with pytest.raises(dt.InputError, match=r'derived=\{"area": area\}'):
        dt.load(path, lambda r, h: np.pi * r**2 * h)
    dt.load(path, lambda r, h: np.pi * r**2 * h, derived={"area": area}).report(tmp_path / "tin.html")


@pytest.mark.slow
def test_a_peak_and_a_trough_are_limited_each_at_its_own_time(tmp_path):
    def level(t, dose, rate):
        return dose * np.exp(-rate * t)

    problem = dt.Problem(
        controls={"t": (0, 10)}, design={"dose": (1, 30), "rate": (0.01, 1)}, outputs="c", simulator=level
    )
    goals = {
        "rate": dt.Maximize(),
        "c": [dt.Below(10, at={"t": [0, 1]}), dt.Above(2, at=pd.DataFrame({"t": [8.0]}))],
    }
    design = dt.dcto(problem, goals, **QUICK)
    assert design.recommended == pytest.approx({"dose": 10, "rate": np.log(5) / 8}, rel=1e-3)
    assert design.predict().set_index("t")["c_mean"][[0, 8]].tolist() == pytest.approx([10, 2], rel=1e-3)
    design.save(tmp_path / "dose.dcto")
    assert len(dt.load(tmp_path / "dose.dcto", level).plot().axes) == 4
    targets = dt.dcto(
        problem, {"c": [dt.Target(10, at={"t": [0]}), dt.Target([5, 2.5], at={"t": [2, 4]})]}, **QUICK
    )
    assert targets.recommended == pytest.approx({"dose": 10, "rate": np.log(2) / 2}, rel=1e-2)


def test_a_campaign_takes_these_goals():
    campaign = dt.Campaign(
        wall(derived={"mass": "d^2"}), {"mass": dt.Minimize(), "y": dt.Above(4, share=0.9)}, seed=0
    )
    campaign.tell({"d": [2.0, 2.5, 3.0] * 3, "y": [4.0, 5.0, 6.0] * 3})
    assert campaign.ask(2)["d"].between(2, 4).all()


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (
            lambda: thinnest(wall(scatter=None, noise_sd=None), dt.Above(4, share=0.9)),
            "nothing in the problem makes one",
        ),
        (lambda: dt.Above(4, share=95), "between 0 and 1"),
        (lambda: wall(scatter={"y": 1}), "not a design variable"),
        (lambda: wall(scatter={"d": -1}), "cannot be negative"),
        (lambda: wall(derived={"y": "d"}), "another role"),
        (lambda: wall(derived={"m": lambda depth: depth}), 'takes "depth"'),
        (lambda: wall(derived={"m": "2 * e"}), 'uses "e"'),
        (lambda: wall(derived={"m": "print(d)"}), "A formula takes numbers"),
        (lambda: wall(derived={"m": "d.real"}), "A formula takes numbers"),
        (lambda: wall(derived={"m": "2 d"}), "is not a formula"),
        (lambda: thinnest(wall(), dt.Above(4, at={"t": [1]})), "the problem has none"),
    ],
)
def test_a_slip_is_named(attempt, words):
    with pytest.raises(dt.InputError, match=words):
        attempt()


@given(st.floats(0.1, 10), st.floats(0.1, 10))
def test_a_formula_is_arithmetic(a, b):
    formula = Formula.parsed("-a^2 / 2 + max(`b (mm)`, 1) * sqrt(2) - log(a * pi)", ("a", "b (mm)"), "It")
    value = formula(
        **{"a": torch.tensor(a, dtype=torch.float64), "b (mm)": torch.tensor(b, dtype=torch.float64)}
    )
    assert float(value) == pytest.approx(-(a**2) / 2 + max(b, 1) * 2**0.5 - np.log(a * np.pi))


@pytest.mark.slow
def test_a_known_sd_goes_with_a_noise_that_has_none_and_alike_parts_print_no_share():
    design = thinnest(wall(noise=dt.Noise(gauge=True), scatter=None), dt.Above(5))
    assert design.recommended["d"] == pytest.approx(2.5, abs=0.01) and "share_lower" not in repr(design)
    assert design.predict(of="measurement")["y_sd"][0] == pytest.approx(0.3)
    assert "share_lower" in repr(thinnest(wall(), dt.Above(5)))


@pytest.mark.slow
def test_the_design_nearest_to_an_impossible_share_is_found_by_the_exact_margin():
    random, flask = np.random.default_rng(0), np.repeat(range(4), 3)
    food = np.tile([2.0, 4.0, 6.0], 4)

    def grown(food, rate):
        return 0.4 * food / (1 + 20 * food * np.exp(-11 * rate))

    seen = grown(food, random.lognormal(np.log(0.45), 0.2, 4)[flask]) + random.normal(0, 0.02, 12)
    problem = dt.Problem(
        design={"food": (2, 6)},
        calibration={"rate": dt.PerGroup((0.2, 1))},
        outputs="y",
        simulator=grown,
        measurements={"flask": flask, "food": food, "y": seen},
        group="flask",
        noise=dt.Noise(sd=0.02, gauge=True),
        discrepancy=False,
    )
    design = dt.dcto(dt.calibrate(problem, max_draws=24, **QUICK), {"y": dt.Above(2, share=0.9)}, **QUICK)
    # Every flask grows more on more food.
    assert "infeasible" in codes(design) and design.recommended["food"] > 5.9
