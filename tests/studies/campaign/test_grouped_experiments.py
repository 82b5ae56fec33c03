import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from torch.distributions import Normal

import dcto_torch as dt
from dcto_torch.problem.problem import specification_of

SPREAD, NOISE = 0.3, 0.05


def level(d, k):
    return k + d


def campaign(journal=None, spread=SPREAD, seed=0, **changes):
    stated = {
        "design": {"d": (-2, 2)},
        "calibration": {"k": dt.PerGroup(Normal(0.0, 0.5), spread=spread)},
        "outputs": "y",
        "simulator": level,
        "group": "part",
        "noise_sd": NOISE,
        "discrepancy": False,
    }
    return dt.Campaign(
        dt.Problem(**stated | changes), {"y": dt.Target(0.0)}, journal=journal, ess=100, seed=seed
    )


def test_an_experiment_is_a_new_specimen_unless_it_names_one(tmp_path):
    running = campaign(
        tmp_path / "lab.jsonl", measurements={"part": ["A", "new 1"], "d": [0, 1], "y": [0.1, 1.2]}
    )
    running.tell({"d": [0.1, 0.2, 0.3], "y": [0.2, None, 0.4]})
    running.tell({"d": [0.4, 0.5, 0.6], "y": [0.5, 0.6, 0.7], "part": ["a", None, "B"]})
    assert running.measurements["part"].tolist() == ["A", "new 1", "new 2", "new 3", "A", "new 4", "B"]
    running.save(tmp_path / "lab.dcto")
    again = campaign(tmp_path / "lab.jsonl", measurements=running.measurements[:2])
    for other in (again, dt.load(tmp_path / "lab.dcto", simulator=level)):
        assert_frame_equal(other.measurements, running.measurements)
        assert len(other.failures) == 1


def test_a_series_is_one_specimen_and_two_specimens_are_two_experiments():
    stated = {"series": "t", "controls": {"t": (0, 1)}, "simulator": lambda t, d, k: k * t + d}
    running = campaign(**stated)
    running.tell({"t": [0, 1, 0, 1], "d": [0.1, 0.1, 0.2, 0.2], "y": [0.1, 0.3, 0.2, 0.5]})
    running.tell({"t": [0, 1, 0, 1], "d": 0.3, "y": [0.3, 0.5, 0.3, 0.6], "part": list("AABB")})
    assert running.measurements["part"].tolist() == ["new 1", "new 1", "new 2", "new 2", *"AABB"]
    assert repr(running) == "Campaign(4 measured, 0 pending, 0 failed)"


def test_groups_that_differ_get_the_usual_bias():
    assert specification_of(campaign(discrepancy=None).problem).has_group_bias


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sd", "changes"),
    [
        (0.1, {"spread": 0.1}),
        (1.0, {"spread": 1.0}),
        (1.0, {"calibration": {"k": Normal(0.0, 0.5)}, "discrepancy": dt.Discrepancy(sd=1e-3, group=1.0)}),
    ],
)
def test_the_gain_is_that_of_the_conjugate_model(sd, changes):
    """The RMS miss of the mean part is the sd of k, and a new part is a noisy reading of k."""
    later = (1 / 0.5**2 + 1 / (sd**2 + NOISE**2)) ** -0.5
    # The gain goes as the cube of an sd that is estimated from few draws.
    gains = [campaign(seed=seed, **changes).expected_gain() for seed in range(8)]
    assert np.mean(gains) == pytest.approx(0.5 - later, rel=0.3)
