"""A study file with several experiments."""

import pytest

from dcto_torch.cli.study.file import read_study
from dcto_torch.cli.study.recipe import made

STUDY = """
format = 1
ess = 100

[ranges]
stiffness = [1.2, 2.8]

[experiments.bending]
controls = ["load", "depth"]
calibration = ["stiffness"]
outputs = ["sag"]
runs = "runs.csv"
measurements = "measurements.csv"
noise_sd = 0.005
discrepancy = { sag = false }

[experiments.spring]
design = ["stretch"]
calibration = ["stiffness"]
outputs = ["force"]
ranges = { stretch = [0, 4] }
simulator = { function = "spring.py:force" }
"""


@pytest.fixture
def study(tmp_path, beam):
    (tmp_path / "spring.py").write_text("def force(stretch, stiffness):\n    return stiffness * stretch\n")

    def write(old="", new=""):
        (tmp_path / "study.toml").write_text(STUDY.replace(old, new) if old else STUDY + new)
        return tmp_path / "study.toml"

    return write


@pytest.mark.slow
def test_one_experiment_calibrates_and_another_is_designed(dcto, study, tmp_path):
    data = dcto("run", study(new="goals = { force = { target = 6 } }"), "--json").data
    assert data["kind"] == "experiments" and data["summary"]["stiffness"]["mean"] == pytest.approx(
        2, abs=0.05
    )
    assert data["experiments"]["spring"]["recommended"]["stretch"] == pytest.approx(3, abs=0.1)
    assert (tmp_path / "study-results/report.html").is_file() and (
        tmp_path / "study-results/spring/recommended.csv"
    ).is_file()
    assert (
        dcto("validate", "study-results/bending", "measurements.csv", "--json").data["scores"]["sag"]["rmse"]
        < 0.02
    )
    assert "folder of one of them" in dcto("predict", "study-results", "measurements.csv").err


def test_check_looks_at_each_and_next_asks_for_one(dcto, study):
    assert list(dcto("check", study(), "--json").data["experiments"]) == ["bending", "spring"]
    assert "several experiments" in dcto("next", study()).err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ess = 100", 'outputs = ["sag"]', '"outputs" belongs to one experiment'),
        ("noise_sd = 0.005", "seed = 3", "experiments.bending.seed cannot be one experiment's own"),
        ("noise_sd = 0.005", "noise_sd = -1", "experiments.bending is wrong: noise_sd is -1"),
        ("stiffness = [1.2, 2.8]", "stiffness = [1, 3]\nstifness = [1, 2]", 'unknown variable "stifness"'),
        ("[experiments.spring]", '[experiments."../up"]', "names a folder too"),
        (
            "stretch = [0, 4]",
            "stretch = [0, 4], stiffness = [1, 9]",
            'one prior in "bending" and another in "spring"',
        ),
        ("sag = false", "sag = false, sagg = true", 'unknown output "sagg"'),
    ],
)
def test_a_slip_is_placed(dcto, study, old, new, message):
    outcome = dcto("run", study(old, new))
    assert outcome.status != 0 and message in outcome.err


def test_an_output_named_as_an_option_of_the_discrepancy_is_told_from_it(study):
    def read(text):
        path = study('outputs = ["force"]', f'outputs = ["drift", "force"]\ndiscrepancy = {text}')
        return made(read_study(path).experiments["spring"].given["discrepancy"])

    assert read("{ drift = 0 }").drift == 0 and read("{ drift = false }") == {"drift": False}
    assert read('{ force = { sd = 2 }, drift = "robust" }')["force"].sd == 2
