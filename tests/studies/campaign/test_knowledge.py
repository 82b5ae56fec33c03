"""The default rule, and when to stop."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from torch.distributions import Normal

import dcto_torch as dt
from tests.cases import codes

LOWEST = {"y": dt.Minimize()}


def bowl(goals=LOWEST, rule="knowledge", **changes):
    arguments = {"design": {"d": (0, 1)}, "calibration": {"k": (0.3, 0.9)}, "outputs": "y", "noise_sd": 0.005}
    problem = dt.Problem(**arguments | {"simulator": lambda d, k: (d - k) ** 2} | changes)
    return dt.Campaign(problem, goals, rule=rule, ess=50, seed=0)


def line(goal, unit=1.0, **changes):
    """A known function, with a bias whose size and shape are known too, and is all that there is to learn."""
    return bowl(
        {"y": goal},
        design={"d": dt.Choice([0, 1])},
        calibration=None,
        simulator=lambda d: unit * d,
        discrepancy=dt.Discrepancy(sd=unit, lengthscale=0.01),
        noise_sd=0.5 * unit,
        **changes,
    )


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_the_expected_gain_is_the_closed_form_in_the_outputs_units(unit):
    slope = 1 / np.hypot(1, 0.5)
    expected = unit * (slope * norm.pdf(1 / slope) - norm.cdf(-1 / slope))
    for goal in (dt.Minimize(), dt.Maximize(priority=7)):
        campaign = line(goal, unit)
        assert campaign.expected_gain() == pytest.approx(expected, rel=0.1)
        assert campaign.expected_gain() == campaign.ask().attrs["expected_gain"]


def test_for_a_target_it_is_the_fall_in_the_root_mean_square_miss():
    z, slope = norm.ppf((np.arange(2000) + 0.5) / 2000), 1 / np.hypot(1, 0.5)
    later = np.minimum((0.3 - slope * z) ** 2 + 1 - slope**2, 0.7**2 + 1).mean()
    other = np.minimum((0.7 + slope * z) ** 2 + 1 - slope**2, 0.3**2 + 1).mean()
    expected = np.sqrt(0.3**2 + 1) - np.sqrt(min(later, other))
    assert line(dt.Target(0.3)).expected_gain() == pytest.approx(expected, rel=0.1)


def test_it_measures_where_the_constant_shows_though_no_one_would_build_that():
    campaign = bowl(
        simulator=lambda d, k: (d - k) ** 2 * (1 + 20 * (d > 1.5)),
        design={"d": (0, 2)},
        noise_sd=1,
        discrepancy=False,
    )
    assert campaign.ask()["d"].item() > 1.5


def test_reading_the_gain_changes_no_experiment():
    first, second = bowl(), bowl()
    first.expected_gain()
    pd.testing.assert_frame_equal(first.ask(2), second.ask(2), check_exact=True)


def test_a_batch_and_later_asks_keep_apart():
    campaign = bowl(measurements={"d": [0.1, 0.9], "y": [0.25, 0.09]})
    campaign.ask(3), campaign.ask(2)
    assert np.diff(np.sort(campaign.pending["d"])).min() > 0.03


def test_run_stops_when_little_is_left_to_gain_and_the_report_shows_it(tmp_path):
    campaign = bowl().run(lambda d: (d - 0.6) ** 2, 30, min_gain=2e-4)
    assert 3 <= len(campaign.measurements) < 15 and campaign.pending.empty and campaign.expected_gain() < 2e-4
    campaign.save(tmp_path / "saved.dcto")
    again = dt.load(tmp_path / "saved.dcto", simulator=lambda d, k: (d - k) ** 2)
    assert again._history.gains == campaign._history.gains and again._strategy.score.rule == "knowledge"
    pd.testing.assert_frame_equal(again.ask(), campaign.ask(), check_exact=True)


@pytest.mark.slow
def test_it_finds_the_optimum_that_a_mirrored_simulator_hides():
    result = bowl(simulator=lambda d, k: -((d - k) ** 2)).run(lambda d: (d - 0.4) ** 2, 10).result()
    assert result.recommended["d"] == pytest.approx(0.4, abs=0.03) and "simulator-misleads" in codes(result)


@pytest.mark.slow
@pytest.mark.parametrize("is_related", [True, False])
def test_the_first_experiments_cover_the_inside_only_if_the_simulator_is_no_guide(is_related):
    def simulator(u, v, k):
        return k * np.sin(5 * u) + 2 * v

    problem = dt.Problem(
        design={"u": (0, 1), "v": (0, 1)},
        calibration={"k": (1, 2)},
        outputs="y",
        simulator=simulator,
        noise_sd=0.01,
    )

    def asked(seed):
        campaign = dt.Campaign(problem, {"y": dt.Minimize()}, seed=seed)
        for u, v in [(0, 0), (0, 1), (1, 0), (1, 1), (0.3, 0)]:
            campaign.tell(
                {"u": u, "v": v, "y": simulator(u, v, 1.5) if is_related else 0.3 * u * (1 - v) - 4}
            )
        return campaign.ask()[["u", "v"]].to_numpy()[0]

    u, v = np.mean([asked(seed) for seed in range(8)], axis=0)
    assert (u, v) == pytest.approx((0.94, 0) if is_related else (0.5, 0.55), abs=0.25)


@pytest.mark.slow
def test_with_a_limit_it_measures_at_the_edge_and_the_design_keeps_it():
    def rig(d):
        return 1 - d + 0.08 * np.sin(7 * d)

    campaign = bowl({"d": dt.Minimize(), "y": dt.Below(0.4)}, simulator=lambda d, k: 1.6 - k - d).run(rig, 8)
    assert (rig(campaign.measurements["d"][3:]) - 0.4).abs().median() < 0.03
    assert 0.385 < rig(campaign.result().recommended["d"]) < 0.4


FORMS = {
    "only limits": {"goals": {"y": [dt.Below(0.1), dt.Above(0.01)]}},
    "a transform": {"simulator": lambda d, k: (d - k) ** 2 + 0.1, "transform": "log"},
    "a share with scatter": {
        "goals": {"d": dt.Minimize(), "y": dt.Below(0.1, share=0.9)},
        "scatter": {"d": 0.02},
    },
    "a formula": {"goals": {"cost": dt.Minimize()}, "derived": {"cost": lambda d, y: y + 0.1 * d}},
    "a prior": {"design": {"d": Normal(0.5, 0.2)}},
    "a simulator that fails": {"simulator": lambda d, k: np.where(d < 0.95, (d - k) ** 2, np.nan)},
    "two aims": {
        "goals": {"y": dt.Minimize(), "z": dt.Target(0.3)},
        "outputs": ["y", "z"],
        "simulator": lambda d, k: {"y": (d - k) ** 2, "z": k * d},
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_in_any_form_measurements_leave_less_to_gain(form):
    d = np.linspace(0.2, 0.9, 12)
    campaign, y = bowl(**FORMS[form]), (d - 0.6) ** 2 + 0.1 * (form == "a transform")
    before = campaign.expected_gain()
    campaign.tell({"d": d, "y": y, "z": 0.6 * d})
    assert 0 <= campaign.ask().attrs["expected_gain"] < before / 3 < np.inf


@pytest.mark.parametrize("rule", ["knowledge", "posterior", "optimum"])
def test_it_keeps_away_from_a_region_that_fails_though_the_optimum_is_there(rule):
    campaign = bowl(rule=rule, discrepancy=False)
    campaign.tell({"d": [0.3, 0.545, 0.655, 0.555, 0.6, 0.645], "y": [0.09, 0.003, 0.003, *[np.nan] * 3]})
    assert not campaign.ask(4)["d"].between(0.54, 0.66).any()


def test_it_keeps_away_from_controls_that_fail():
    campaign = bowl(controls={"x": (0, 1)}, simulator=lambda x, d, k: (d - k) ** 2 + x, discrepancy=False)
    x, d = np.linspace(0, 1, 12), np.tile([0.1, 0.9, 0.4], 4)
    campaign.tell({"x": x, "d": d, "y": np.where(x < 0.6, (d - 0.6) ** 2 + x, np.nan)})
    assert campaign.ask(5)["x"].max() < 0.65


@pytest.mark.parametrize("rule", ["knowledge", "optimum"])
def test_an_optimum_on_a_bound_is_not_measured_twice(rule):
    assert bowl(rule=rule, simulator=lambda d, k: k * d).run(lambda d: d / 2, 5).measurements["d"].is_unique


@pytest.mark.slow
def test_a_list_is_repeated_only_once_it_is_used_up_and_never_without_noise():
    listed = {"design": {"d": dt.Choice([0.2, 0.5, 0.7])}}
    made = bowl(**listed).run(lambda d: (d - 0.6) ** 2, 4).measurements["d"]
    assert len(made) == 4 and made[:3].is_unique
    with pytest.warns(UserWarning, match="repeat would tell nothing"):
        assert len(bowl(**listed, noise_sd=0).run(lambda d: (d - 0.6) ** 2, 6, batch=2).measurements) == 3
