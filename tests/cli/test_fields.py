"""Fields and fidelities in a study file."""

import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.fields import TRUTH, gauges, two_meshes

STUDY = """
format = 1
measurements = "gauges.csv"
field = ["x", "y"]
calibration = ["source", "loss"]
outputs = ["T"]
discrepancy = false
ess = 100
{runs}

[ranges]
source = [0.5, 2]
loss = [0.2, 1]

[fidelity]
column = "mesh"
costs = {{ coarse = 1, fine = 20 }}
"""
SIMULATOR = f"""
[simulator]
program = ["{sys.executable}", "-I", "-S", "solve.py", "{{source}}", "{{loss}}", "{{mesh}}"]
copy = ["solve.py"]
budget = 120

[simulator.outputs]
T = {{ file = "nodes.csv", column = "T", index = ["x", "y"] }}
"""
SOLVER = """
import sys
from math import exp

source, loss, error = float(sys.argv[1]), float(sys.argv[2]), 0.2 * (sys.argv[3] == "coarse")
with open("nodes.csv", "w") as file:
    print("x,y,T", file=file)
    for x, y in ((i / 8, j / 8) for i in range(9) for j in range(9)):
        spot = exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / (0.2 + error / 4))
        print(x, y, source * spot + exp(-(2 + error) * loss * x) * (1 + y), sep=",", file=file)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [STUDY.format(runs='runs = "runs.csv"'), STUDY.format(runs="") + SIMULATOR],
    ids=["table", "program"],
)
def test_a_field_at_two_meshes_is_calibrated(dcto, study):
    two_meshes().runs.to_csv("runs.csv", index=False)
    gauges().to_csv("gauges.csv", index=False)
    Path("solve.py").write_text(SOLVER)
    Path("study.toml").write_text(study)
    assert dcto("check", "study.toml").status == 0
    assert dcto("run", "study.toml", "--json", "--out", "out").data["kind"] == "calibration"
    means = pd.read_csv("out/summary.csv", index_col=0)["mean"]
    assert means[list(TRUTH)].to_dict() == pytest.approx(TRUTH, abs=0.05)
