"""Log scales, noise, curves, categories and mixtures in a study file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CURVE = """
format = 1
measurements = "gauge.csv"
controls = ["t"]
series = "t"
calibration = ["a", "b", "c", "start", "floor"]
outputs = ["y"]
transform = "log"
discrepancy = false
ess = 50

[ranges]
b = { log = [0.01, 100] }
start = { prior = "normal", mean = 2, sd = 2, low = 0 }
floor = 0.0

[[joint]]
names = ["a", "c"]
mean = [1, 1]
covariance = [[1e-6, 5e-7], [5e-7, 1e-6]]

[noise]
sd = "learned"
tails = "student"

[simulator]
function = "decaying.py:decay"
curve = true
vectorized = true
"""
BLEND = """
format = 1
runs = "runs.csv"
design = ["a", "b", "c", "solvent"]
outputs = ["y"]
constraints = [{ weights = { a = 1, b = 1, c = 1 }, low = 1, high = 1 }]
ess = 100

[ranges]
a = [0, 1]
b = [0, 1]
c = [0, 1]

[goals]
y = "maximize"
"""


@pytest.mark.slow
def test_a_curve_is_calibrated_on_a_log_scale_with_censored_cells(dcto):
    t = np.linspace(0, 4, 20)
    y = 3 * np.exp(-t) * np.random.default_rng(0).lognormal(0, 0.03, 20)
    pd.DataFrame({"t": t, "y": [each if each > 0.1 else "<0.1" for each in y]}).to_csv(
        "gauge.csv", index=False
    )
    Path("decaying.py").write_text(
        "import numpy as np\n\ndef decay(t, a, b, c, start, floor):\n"
        "    return floor[:, None] + (a * c * start)[:, None] * np.exp(-b[:, None] * t)\n"
    )
    Path("study.toml").write_text(CURVE)
    assert dcto("run", "study.toml", "--json", "--out", "out").data["kind"] == "calibration"
    means = pd.read_csv("out/summary.csv", index_col=0)["mean"]
    assert means[["start", "b"]].to_numpy() == pytest.approx([3, 1], rel=0.05)


@pytest.mark.slow
def test_a_mixture_with_a_column_of_text_is_designed_and_predicted(dcto):
    runs = pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(3), 45), columns=list("abc"))
    runs["solvent"] = ["water", "ethanol", "hexane"] * 15
    runs["y"] = (runs["solvent"] == "ethanol") - (runs["a"] - 0.5) ** 2 - (runs["b"] - 0.3) ** 2
    runs.to_csv("runs.csv", index=False)
    Path("study.toml").write_text(BLEND)
    best = dcto("run", "study.toml", "--json", "--out", "out").data["recommended"]
    assert best.pop("solvent") == "ethanol"
    assert best == pytest.approx({"a": 0.5, "b": 0.3, "c": 0.2}, abs=0.02)
    assert "ethanol" in dcto("predict", "out", "out/recommended.csv").out


def test_init_notices_decades_and_categories(dcto):
    random = np.random.default_rng(0)
    runs = pd.DataFrame({"k": 10 ** random.uniform(-4, 1, 40), "x": random.uniform(size=40)})
    runs.assign(solvent=["water", "ethanol"] * 20, y=np.log(runs["k"]) + runs["x"]).to_csv(
        "runs.csv", index=False
    )
    assert dcto("init", "runs.csv").status == 0
    text = Path("study.toml").read_text()
    assert "k = { log = [" in text and '"solvent"' in text
