"""A limit with no `at` holds over the whole range of the controls."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dcto_torch as dt
from dcto_torch.design import exchange
from dcto_torch.design.setting_splines import SettingSpline
from dcto_torch.simulation.designs import space_filling
from tests.cases import codes

QUICK = {"seed": 0, "ess": 20}
FREQUENCIES = np.linspace(10, 200, 100_001)


def gain(f, zeta, natural=73):
    return ((1 - (f / natural) ** 2) ** 2 + (2 * zeta * f / natural) ** 2) ** -0.5


def zeta_for(peak):
    """The peak is 1 / (2 ζ √(1 − ζ²))."""
    return ((1 - (1 - peak**-2) ** 0.5) / 2) ** 0.5


def mount(**changes):
    arguments = {"controls": {"f": (10, 200)}, "design": {"zeta": (0.002, 0.5)}, "simulator": gain}
    return dt.Problem(outputs="gain", **arguments | changes)


def tuned(**changes):
    design, cost = {"zeta": (0.002, 0.5), "natural": (30, 150)}, {"cost": "zeta + ((natural - 90) / 300)^2"}
    return mount(**{"design": design, "derived": cost} | changes)


def thinnest(controls, load, limit=None, **changes):
    problem = dt.Problem(
        controls=controls,
        design={"area": (0.2, 20)},
        outputs="stress",
        simulator=lambda area, **x: load(**x) / area,
        **changes,
    )
    return dt.dcto(problem, {"area": dt.Minimize(), "stress": limit or dt.Below(1)}, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("span", [(10, 200), (1, 1e5), (0, 3000)])
def test_a_resonance_is_found_and_named(span):
    design = dt.dcto(mount(controls={"f": span}), {"zeta": dt.Minimize(), "gain": dt.Below(5)}, **QUICK)
    assert design.recommended["zeta"] == pytest.approx(zeta_for(5), rel=1e-3)
    assert design.worst_settings.loc["gain below 5", "f"] == pytest.approx(72.26, abs=0.1)
    assert "the worst setting is f = 72." in " ".join(str(design).split())
    assert design.predict()["gain_mean"].max() == pytest.approx(5, rel=1e-3)


def test_a_narrow_peak_of_one_category_is_found():
    def load(x, fluid):
        return 1 + x + 3 * (fluid == "oil") * np.exp(-(((x - 0.37) / 0.004) ** 2))

    design = thinnest({"x": (0, 1), "fluid": dt.Choice(["air", "oil", "water"])}, load)
    assert design.recommended["area"] == pytest.approx(4.37, rel=1e-3)
    assert design.worst_settings["fluid"].tolist() == ["oil"]


def test_one_of_many_whole_values_is_found():
    design = thinnest(
        dict.fromkeys("ij", dt.Integer(1, 200)), lambda i, j: 3 - abs(i - 77) / 99 - abs(j - 150) / 99
    )
    assert design.recommended["area"] == pytest.approx(3, rel=1e-3)


def pulse(time, dose):
    return dose * (0.2 + np.exp(-(((time - 3.3) / 0.08) ** 2)))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["curve", "runs"])
def test_a_moment_of_a_series_is_found(source):
    runs = pd.DataFrame({"dose": np.linspace(1, 9, 9)}).merge(
        pd.DataFrame({"time": np.arange(0, 24, 0.1)}), "cross"
    )
    given = (
        {"simulator": dt.Curve(pulse)} if source == "curve" else {"runs": runs.assign(level=pulse(**runs))}
    )
    problem = dt.Problem(
        controls={"time": (0, 23.9)}, series="time", design={"dose": (1, 9)}, outputs="level", **given
    )
    design = dt.dcto(problem, {"dose": dt.Maximize(), "level": dt.Below(6)}, **QUICK)
    assert design.recommended["dose"] == pytest.approx(5, rel=0.005)


@pytest.mark.slow
def test_a_corner_of_an_emulator_is_found():
    runs = pd.DataFrame(space_filling(60, 4, seed=0), columns=[*"abc", "wall"])
    problem = dt.Problem(
        controls=dict.fromkeys("abc", (0, 1)),
        design={"wall": (0, 1)},
        outputs="y",
        runs=runs.assign(y=runs[list("abc")].sum(axis=1) - 2 * runs["wall"]),
    )
    design = dt.dcto(problem, {"wall": dt.Minimize(), "y": dt.Below(2)}, **QUICK)
    assert design.recommended["wall"] == pytest.approx(0.5, abs=0.01) and codes(design) == []


@pytest.mark.slow
@pytest.mark.parametrize("peak", [5, 50])
def test_a_peak_that_the_design_moves_is_followed_and_saved(peak, tmp_path):
    design = dt.dcto(tuned(), {"cost": dt.Minimize(), "gain": dt.Below(peak)}, **QUICK)
    assert design.recommended == pytest.approx({"zeta": zeta_for(peak), "natural": 90}, rel=5e-3)
    design.save(tmp_path / "mount.dcto")
    loaded = dt.load(tmp_path / "mount.dcto", gain)
    assert str(loaded) == str(design) and len(loaded.plot().axes) == len(design.plot().axes)


def test_when_the_rounds_run_out_the_limit_still_holds(monkeypatch):
    monkeypatch.setattr(exchange, "_MOST_ROUNDS", 1)
    design = dt.dcto(mount(), {"zeta": dt.Minimize(), "gain": dt.Below(1.5)}, **QUICK)
    assert 1.49 < gain(FREQUENCIES, **design.recommended).max() < 1.5001


@pytest.mark.slow
def test_settings_that_were_added_bring_no_noise_of_their_own():
    design = thinnest(
        {"x": (0, 1)}, lambda x: 2 - 50 * (x - 0.4) ** 2, dt.Below(1, share=0.99), noise_sd=0.01
    )
    assert 2 / design.recommended["area"] == pytest.approx(1 - 0.01 * stats.norm.ppf(0.99), abs=5e-4)


def test_a_campaign_measures_and_recommends_where_the_limit_truly_binds():
    problem = mount(noise=dt.Noise(0.02, gauge=True), discrepancy=False, calibration={"natural": (72, 74)})
    campaign = dt.Campaign(problem, {"zeta": dt.Minimize(), "gain": dt.Below(5)}, rule="optimum", **QUICK)
    assert campaign.ask(2)["zeta"].tolist() == pytest.approx([zeta_for(5)] * 2, rel=0.05)
    assert campaign.result().recommended["zeta"] == pytest.approx(zeta_for(5), rel=3e-3)


@pytest.mark.parametrize("where", ["design", "goal"])
def test_settings_that_the_user_gives_are_taken_as_given(where):
    at = {"f": [20, 60, 150]}
    goals = {"zeta": dt.Minimize(), "gain": dt.Below(5, at=at if where == "goal" else None)}
    design = dt.dcto(mount(), goals, at if where == "design" else None, **QUICK)
    assert design.recommended["zeta"] == pytest.approx(0.002) and design.worst_settings["f"].tolist() == [60]


def test_an_aim_is_averaged_over_the_default_settings_alone():
    design = dt.dcto(mount(), {"zeta": dt.Minimize(), "gain": dt.Below(5)}, **QUICK)
    usual = gain(np.linspace(10, 200, 8), **design.recommended).mean()
    assert design.expected.loc["gain", "mean"] == pytest.approx(usual)


def test_a_peak_that_no_design_can_hold_is_infeasible():
    design = dt.dcto(mount(design={"zeta": (0.002, 0.05)}), {"gain": dt.Below(5)}, **QUICK)
    assert codes(design) == ["infeasible"] and "10.01" in design.verdict()[0].message


@given(st.integers(0, 999), st.integers(1, 4))
def test_a_track_passes_through_its_nodes_and_follows_a_plane(seed, size):
    random = np.random.default_rng(seed)
    nodes, others, slopes = (
        random.uniform(size=(20, size)),
        random.uniform(size=(5, size)),
        random.normal(size=size),
    )
    settings = np.stack([nodes @ slopes, np.sin(3 * nodes.sum(1))], -1)
    spline = SettingSpline(0, nodes, settings, settings[:0]).interpolant(torch.zeros((), dtype=torch.float64))
    np.testing.assert_allclose(spline(torch.tensor(nodes)), settings, atol=1e-5)
    np.testing.assert_allclose(spline(torch.tensor(others))[:, 0], others @ slopes, atol=1e-5)
