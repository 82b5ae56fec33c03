"""Groups, shares and formulas in a study file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

WELDS = """
format = 1
runs = "{data}/spotweld_runs.csv"
measurements = "{data}/spotweld_measurements.csv"
controls = ["thickness"]
design = ["load", "current"]
calibration = ["tuning"]
outputs = ["diameter"]
ess = 100

[goals]
current = "minimize"
diameter = {{ above = 5, at = {{ thickness = 1 }} {share} }}
"""
LOTS = """
format = 1
measurements = "lots.csv"
design = ["x"]
calibration = ["gain"]
outputs = ["y"]
group = "lot"
discrepancy = false
ess = 20

[ranges]
x = [1, 4]
gain = { range = [1, 3], per_group = true, spread = 0.1 }

[noise]
sd = 0.01
gauge = true

[derived]
cost = "3 * x^2"

[scatter]
x = 0.01

[simulator]
function = "amplifier.py:amplified"

[goals]
cost = "minimize"
y = [{ above = 4, share = 0.9, probability = 0.5 }, { below = 9 }]
"""


@pytest.mark.slow
def test_a_study_with_groups_is_run_validated_and_predicted_from(dcto, no_report):
    gains, x = 2 * np.exp(np.linspace(-0.15, 0.15, 7)), np.tile([2.0, 3.0], 7)
    pd.DataFrame({"lot": np.repeat(list("abcdefg"), 2), "x": x, "y": np.repeat(gains, 2) * x}).to_csv(
        "lots.csv", index=False
    )
    Path("amplifier.py").write_text("def amplified(x, gain):\n    return gain * x\n")
    Path("lots.toml").write_text(LOTS)
    assert dcto("run", "lots.toml", "--json").data["recommended"]["x"] == pytest.approx(
        2 * np.exp(0.128), rel=0.01
    )
    saved = ("lots-results", "lots.csv", "--simulator", "amplifier.py:amplified", "--json")
    scores = dcto("validate", *saved).data["scores"]["y"]
    assert scores["count"] == 14 and scores["rmse"] < 0.01
    first = dcto("predict", *saved).data["predictions"][0]
    assert first["lot"] == "a" and first["y_mean"] == pytest.approx(2 * gains[0], abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('group = "lot"', "", "the study has no group"),
        ("3 * x^2", "3 * z^2", 'derived.cost uses "z"'),
        ("{ below = 9 }", '{ aim = "minimize", share = 0.5 }', "has a share, which needs"),
        ("x = 0.01", "y = 0.01", 'unknown design variable "y"'),
    ],
)
def test_a_slip_is_named_before_anything_runs(dcto, old, new, words):
    Path("amplifier.py").touch()
    Path("lots.toml").write_text(LOTS.replace(old, new))
    outcome = dcto("run", "lots.toml")
    assert outcome.status == 2 and words in outcome.err
