import numpy as np
import pytest

import dcto_torch as dt
from dcto_torch.design import polish
from tests.cases import codes

QUICK = {"ess": 10, "seed": 0}
# Each is least where the ratio of every variable to its optimum is one. The last two allow any sign.
SHAPES = {
    "cost": lambda ratios, mixing: (ratios + 1 / ratios).sum(-1),
    "valley of logarithms": lambda ratios, mixing: 300 + ((np.log(ratios) @ mixing) ** 2).sum(-1),
    "steep valley": lambda ratios, mixing: np.cosh(np.log(ratios) @ mixing / 2).sum(-1),
    "bowl": lambda ratios, mixing: 1 + (((ratios - 1) @ mixing) ** 2).sum(-1),
    "funnel": lambda ratios, mixing: np.log1p(((ratios - 1) ** 2).sum(-1)),
}


def designed(simulator, ranges, goals, outputs="y", **options):
    return dt.dcto(dt.Problem(design=ranges, outputs=outputs, simulator=simulator, **options), goals, **QUICK)


@pytest.mark.parametrize("ends", [(1, 1e4), (0.01, 100), (1e-3, 1e7), (0, 1e9)])
def test_a_minimum_near_the_low_end_is_found(ends):
    design = designed(lambda d: (d / 30 - 1) ** 2 + 2, {"d": ends}, {"y": dt.Minimize()})
    assert design.recommended["d"] == pytest.approx(30, rel=1e-3)
    assert design.expected.loc["y", "mean"] == pytest.approx(2, rel=1e-6)
    assert codes(design) == []


@pytest.mark.parametrize("low", [1e-4, 0])
def test_a_limit_and_a_sweep_are_exact_on_a_wide_range(low):
    def simulator(a, b):
        return {"cost": a + 4 * b, "strength": a * b}

    ranges, outputs = dict.fromkeys("ab", (low, 1e6)), ["cost", "strength"]
    design = designed(simulator, ranges, {"cost": dt.Minimize(), "strength": dt.Above(9)}, outputs)
    assert design.recommended == pytest.approx({"a": 6, "b": 1.5}, rel=5e-3)
    assert "infeasible" not in codes(design)
    problem = dt.Problem(design=ranges, outputs=outputs, simulator=simulator)
    bands = dt.pareto(problem, {"cost": dt.Minimize()}, {"strength": [1, 100, 1e6]}, **QUICK)
    assert list(bands.table["cost_mean"]) == pytest.approx([4, 40, 4000], rel=2e-3)
    assert codes(bands) == []


def test_the_true_optimum_keeps_its_spread_on_a_wide_range():
    def simulator(d, k):
        return (d / k - 1) ** 2

    design = designed(simulator, {"d": (0, 1e6)}, {"y": dt.Minimize()}, calibration={"k": (20, 40)})
    assert list(design.optimum["d"].quantile([0.1, 0.9])) == pytest.approx([22, 38], abs=1.5)


def test_a_campaign_asks_near_an_optimum_at_the_low_end():
    problem = dt.Problem(
        design={"d": (1, 1e6)},
        calibration={"k": (25, 35)},
        outputs="y",
        simulator=lambda d, k: d / k + k / d,
        discrepancy=False,
    )
    asked = dt.Campaign(problem, {"y": dt.Minimize()}, rule="optimum", seed=0).ask(4)["d"]
    assert asked.between(24, 36).all() and asked.is_unique


def test_a_check_that_never_comes_to_rest_is_a_finding(monkeypatch):
    monkeypatch.setattr(polish, "_MOST_ROUNDS", 1)
    design = designed(
        lambda a, b: (a - 3) ** 2 + (b - a) ** 2, dict.fromkeys("ab", (0, 1e9)), {"y": dt.Minimize()}
    )
    assert "The check of the design" in design.verdict()[-1].message
