"""Limits that must hold at settings which have to be searched for."""

import pytest
from scipy import stats

import dcto_torch as dt
from tests.design.test_worst_settings import QUICK, mount, tuned, zeta_for


def test_a_peak_whose_place_is_in_doubt_is_held_wherever_it_lies():
    problem = mount(calibration={"natural": (65, 85)})
    design = dt.dcto(problem, {"zeta": dt.Minimize(), "gain": dt.Below(8)}, **QUICK)
    assert design.recommended["zeta"] == pytest.approx(zeta_for(8), rel=3e-3)


def test_a_share_holds_at_the_worst_setting():
    limit = dt.Below(5, share=0.999)
    design = dt.dcto(mount(scatter={"zeta": 0.005}), {"zeta": dt.Minimize(), "gain": limit}, **QUICK)
    assert (design.recommended["zeta"] - zeta_for(5)) / 0.005 == pytest.approx(
        stats.norm.ppf(0.999), abs=0.05
    )


def test_every_level_of_a_sweep_and_its_front_keep_the_limit():
    problem = tuned(derived={"damping": "zeta", "stiffness": "natural"})
    bands = dt.pareto(
        problem, {"damping": dt.Minimize(), "gain": dt.Below(10)}, {"stiffness": [40, 77, 140]}, seed=0
    )
    assert bands.table["zeta"].tolist() == pytest.approx([zeta_for(10)] * 3, rel=2e-3)
    assert bands.worst_settings["f"].tolist() == pytest.approx([40, 77, 140], rel=0.01)
    assert bands.front["damping_mean"].dropna().tolist() == pytest.approx(
        [zeta_for(10)] * bands.front["damping_mean"].count(), rel=0.01
    )
