"""A probability of failure from a study file."""

import json
from pathlib import Path

import pytest
from scipy import stats

STUDY = """
format = 1
controls = ["load"]
design = ["area"]
outputs = ["stress"]

[ranges]
load = [0, 20]
area = [1, 3]

[simulator]
function = "rod.py:stress"
{more}

[reliability.limits]
stress = {limit}

[reliability.inputs]
load = {{ prior = "normal", mean = 10, sd = 1 }}
{area}
"""


def study(more="", limit="{ below = 7 }", area="area = 2"):
    Path("rod.py").write_text("def stress(load, area):\n    return load / area\n")
    Path("study.toml").write_text(STUDY.format(more=more, limit=limit, area=area))
    return "study.toml"


@pytest.mark.parametrize("more", ["", pytest.param("budget = 40", marks=pytest.mark.slow)])
def test_run_gives_the_probability(dcto, no_report, more):
    answer = json.loads(dcto("run", study(more), "--json").out)
    assert answer["kind"] == "reliability"
    assert answer["probability"] == pytest.approx(stats.norm.sf(4), rel=0.1)
    assert answer["failure_point"] == pytest.approx({"load": 14, "area": 2}, rel=0.01)
    assert Path("study-results/summary.csv").read_text().splitlines()[1].startswith("probability,")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"area": ""}, "area = 3.0 under [reliability.inputs]"),
        ({"area": "aera = 2"}, '"area"'),
        ({"limit": '"minimize"'}, 'takes only "below"'),
        ({"limit": "{ below = 7, share = 0.9 }"}, 'takes only "below"'),
        ({"more": '[goals]\narea = "minimize"'}, 'cannot go with "goals"'),
    ],
)
def test_a_slip_is_named(dcto, changes, message):
    ended = dcto("run", study(**changes))
    assert ended.status == 2 and message in ended.err
