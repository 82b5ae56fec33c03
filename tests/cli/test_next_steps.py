"""`dcto next`, with no goals and with costs."""

from pathlib import Path

import pytest

STUDY = """
format = 1
runs = "runs.csv"
measurements = "measurements.csv"
controls = ["load"]
design = ["depth"]
calibration = ["stiffness"]
outputs = ["sag"]
discrepancy = false
ess = 50
"""


@pytest.fixture
def study(beam, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return Path("study.toml")


def test_with_no_goals_experiments_are_for_the_constants(dcto, study):
    # With so much noise the emulator's error does not count, and the largest sag says most.
    study.write_text(STUDY + "noise_sd = 0.1")
    (first,) = dcto("next", study, "--json").data["experiments"]
    assert first["load"] > 1.7 and first["depth"] < 1.4


@pytest.mark.parametrize("more", ["", "[goals]\nsag = { target = 0.4 }"])
def test_costs_give_steps_within_the_budget(dcto, study, more):
    study.write_text(STUDY + more)
    steps = dcto("next", study, "--costs", "run=1,measurement=4", "--budget", 12, "--json").data["steps"]
    assert 8 < sum(each["cost"] for each in steps) <= 12
    assert all((each["stiffness"] is None) == (each["kind"] == "measurement") for each in steps)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--costs", "run=1"], "go together"),
        (["--costs", "run", "--budget", 5], "such as run=1,measurement=40"),
        (["--costs", "run=0", "--budget", 5], "above zero"),
        (["--costs", "walk=1", "--budget", 5], 'costs names "walk"'),
    ],
)
def test_a_slip_is_named(dcto, study, arguments, message):
    ended = dcto("next", study, *arguments)
    assert ended.status == 2 and message in ended.err
