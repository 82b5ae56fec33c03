import math
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcto_torch as dt
from dcto_torch.cli.study import model
from dcto_torch.cli.study.file import read_study
from dcto_torch.cli.study.recipe import made
from dcto_torch.problem import options

NAMES = (
    'format = 1\ncontrols = ["load"]\ncalibration = ["stiffness"]\ndesign = ["depth"]\noutputs = ["sag"]\n'
)
BASE = NAMES + 'runs = "runs.csv"\nmeasurements = "measurements.csv"\n'
RANGES = "[ranges]\nload = [1, 2]\nstiffness = [1, 3]\ndepth = [1, 3]\n"
PROGRAM = NAMES + RANGES + "[simulator]\ncount = 5\nprogram = "

# Format 1 as released. Every later release must read this as it stands.
EVERYTHING = """
format = 1
seed = 7
ess = 100
device = "cpu"
method = "map"
design_method = "two-step"
controls = ["load"]
calibration = ["stiffness", "creep"]
design = ["depth", "ribs"]
outputs = ["sag", "cost"]
runs = { path = "data/lab.xlsx", sheet = "Runs", cells = "A:G" }
measurements = "data/rig.csv"
noise_sd = { sag = 0.01, cost = "cost_sd" }
at = { load = [1, 2] }
constraints = [{ weights = { depth = 1, ribs = 2 }, high = 10 }]

[ranges]
load = [1, 2]
stiffness = { prior = "lognormal", median = 2, log_sd = 0.5 }
creep = { range = [0, 1], over = ["load"], lengthscale = 0.5 }
depth = { choice = [1, 2.5] }
ribs = { integer = [0, 4] }

[goals]
sag = { target = 0.3, tolerance = 0.01, below = 0.5, probability = 0.95 }
cost = { aim = "minimize", priority = 2 }

[emulator]
kernel = "matern52"
nugget = 1e-6

[discrepancy]
mean = "linear"
sd = { sag = { prior = "halfnormal", scale = 0.1 }, cost = 3 }
orthogonal = true

[gap]
variance = "reference"
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("studies") / "study.toml"

    def read(text, encoding="utf-8"):
        path.write_text(text, encoding=encoding)
        return read_study(path)

    return read


def test_format_1_means_the_same_objects_as_the_api(read):
    study = read(EVERYTHING)
    given = made(dict(study.given))
    assert given["runs"] == dt.Sheet(study.path.parent / "data" / "lab.xlsx", "Runs", "A:G")
    assert given["goals"] == {
        "sag": [dt.Target(0.3, tolerance=0.01), dt.Below(0.5, probability=0.95)],
        "cost": [dt.Minimize(priority=2)],
    }
    stiffness = given["ranges"].pop("stiffness")
    assert (float(stiffness.loc), float(stiffness.scale)) == (math.log(2), 0.5)
    assert given["ranges"] == {
        "load": (1, 2),
        "creep": dt.Varying((0, 1), over=["load"], lengthscale=0.5),
        "depth": dt.Choice([1, 2.5]),
        "ribs": dt.Integer(0, 4),
    }
    assert given["constraints"] == [dt.Linear({"depth": 1, "ribs": 2}, high=10)]
    assert given["emulator"] == dt.Emulator(kernel="matern52", nugget=1e-6)
    assert given["gap"] == dt.Gap(variance="reference")
    assert float(given["discrepancy"].sd["sag"].scale) == 0.1


@pytest.mark.parametrize(
    ("prior", "mean"),
    [('"normal", mean = 2, sd = 1', 2), ('"gamma", shape = 6, rate = 2', 3), ('"beta", a = 1, b = 3', 0.25)],
)
def test_priors_take_their_usual_parameters(read, prior, mean):
    study = read(BASE + f"[ranges]\nstiffness = {{ prior = {prior} }}")
    assert float(made(study.given["ranges"]["stiffness"]).mean) == mean


def test_the_choices_checked_without_torch_are_those_of_the_api():
    assert (model.KERNELS, model.MEANS) == (options.KERNELS, options.MEANS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_saved_on_windows_is_read(read, encoding):
    assert read(BASE.replace("\n", "\r\n"), encoding).given == read(BASE).given


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "sead = 1", 'unknown key "sead". Did you mean "seed"'),
        (BASE.replace("outputs", "output"), 'Did you mean "outputs"'),
        (BASE + "[goals]\nsagg = 'minimize'", 'unknown output "sagg" in goals. Did you mean "sag"'),
        (BASE + "[goals]\nsag = { targt = 1 }", 'in goals.sag. Did you mean "target"'),
        (BASE + "[goals]\nsag = 'minimise'", 'Did you mean "minimize"'),
        (BASE + "[goals]\nsag = 0.3", "such as { target = 0.3 }"),
        (BASE + "[goals]\nsag = { target = '0.3' }", "without quotes"),
        (BASE + "[goals]\nsag = { target = 3, below = 1 }", "contradicts itself"),
        (BASE + "[goals]\nsag = { below = 1, probability = 90 }", "between 0 and 1"),
        (BASE + "[ranges]\nseed = 1", "move it above the first [section]"),
        (BASE + "[ranges]\ndepth = [3, 1]", "low below high"),
        (BASE + "[ranges]\ndepth = [1, inf]", "must be a number"),
        (BASE + "[ranges]\nstiffness = { choice = [1, 2] }", "only for a design variable"),
        (BASE + "[ranges]\nload = { prior = 'normal', mean = 1 }", 'needs the key "sd"'),
        (BASE + "[ranges]\nstiffness = { over = ['lode'] }", 'Did you mean "load"'),
        (BASE + "[sweep]\nsag = [1, 2]", "no effect without goals"),
        (BASE + "noise_sd = -1", "0 or more"),
        (BASE + "seed = true", "whole number"),
        (BASE.replace('["load"]', '["load", "depth"]'), '"depth" is in both controls and design'),
        (BASE.replace('["depth"]', "[]") + "[goals]\nsag = 'minimize'", "nothing to choose"),
        (BASE.replace("format = 1", "format = 2\nnovelty = 1"), "later release"),
        (BASE.replace("format = 1", ""), '"format = 1"'),
        (BASE + "seed = 0,5", "line 8"),
        (BASE + 'at = "C:\\Users\\at.csv"', "forward slashes"),
        (NAMES, "either runs"),
        (NAMES + "[simulator]\nfunction = 'package.beam:sag'", '"load" has no runs to take a range from'),
        (NAMES + "[simulator]\nfunction = 'beam.py:sag'", "does not exist"),
        (NAMES + "[simulator]\nfunction = 'sag'", "does not name a function"),
        (PROGRAM + "'beam {load}'", "a list of the program and its arguments"),
        (PROGRAM + "['./beam', '{lode}']", 'Did you mean "load"'),
        (PROGRAM + "['./beam', '{load}', '{depth}']", 'never passes "stiffness"'),
        (PROGRAM + "['./beam', '{load}', '{depth}', '{stiffness}']", "not a program that can be run"),
        (BASE + "[invert]\ntarget = 'y.csv'\nbudget = 9", 'an inversion takes no "runs"'),
    ],
)
def test_a_mistake_is_named_with_its_remedy(read, text, message):
    with pytest.raises(dt.InputError, match=f"^study.toml.*{re.escape(message)}"):
        read(text)


@given(
    st.integers(0, EVERYTHING.count("\n") - 1),
    st.sampled_from(
        ["1", "-1", "nan", "'x'", "''", "[]", "[[1]]", "{}", "{ prior = 1 }", "true", "2024-01-01"]
    ),
)
def test_any_wrong_value_is_an_input_error_or_makes_valid_objects(read, line, value):
    lines = EVERYTHING.splitlines()
    lines[line] = re.sub("= .*", f"= {value}", lines[line], count=1)
    try:
        study = read("\n".join(lines))
    except dt.InputError as error:
        assert str(error).startswith("study.toml")
    else:
        assert made(dict(study.given)).keys() == study.given.keys()


def test_the_studies_in_the_docs_are_valid(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    studies = re.findall(r"```toml\n(format = .*?)```", page, re.DOTALL)
    for name in ("beam", "river.py"):
        (tmp_path / name).touch(0o755)
    for text in studies:
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        assert made(dict(read_study(tmp_path / "study.toml").given))["outputs"]
    assert len(studies) == 3
