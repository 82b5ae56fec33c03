import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.distributions import LogNormal, Normal

import dcto_torch as dt
from dcto_torch.design.decision import Decision

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def welds(shared_data):
    problem = dt.Problem(
        controls=["thickness"],
        design=["load", "current"],
        calibration={"tuning": (0.8, 8)},
        outputs="diameter",
        runs=shared_data / "spotweld_runs.csv",
        measurements=shared_data / "spotweld_measurements.csv",
    )
    return dt.calibrate(problem, seed=0)


def test_ten_welds_pin_reality_down_at_their_setting(welds):
    sds = welds.predict({"thickness": 1, "load": 5.3, "current": [23.5, 23.51]})["diameter_sd"]
    assert sds[0] < 0.17 < sds[1]


def biased(design, **options):
    """Reality is d plus a bias that is N(0, 0.1²) at each x, and all but independent from one to the next."""
    bias = dt.Discrepancy(sd=0.1, lengthscale={"y": 0.01, "cost": 1}, **options)
    return dt.Problem(
        controls={"x": (0, 1)},
        design={"d": design},
        outputs=["y", "cost"],
        simulator=lambda x, d: {"y": d, "cost": -10 * d},
        discrepancy=bias,
    )


@pytest.mark.parametrize("seed", range(3))
def test_listed_values_get_the_exact_margin(seed):
    goals = {"cost": dt.Minimize(), "y": dt.Below(1)}
    design = dt.dcto(biased(dt.Choice([0.7, 0.865, 0.875, 0.885])), goals, {"x": [0]}, ess=10, seed=seed)
    assert design.recommended["d"] == 0.865


def test_each_level_of_a_sweep_gets_the_exact_margin():
    problem = dt.Problem(
        design=dict.fromkeys("ab", (0, 1)),
        outputs=["y", "gain", "size"],
        simulator=lambda a, b: {"y": a + b, "gain": a, "size": b},
        discrepancy=dt.Discrepancy(sd={"y": 0.1, "gain": 1e-6, "size": 1e-6}, lengthscale=0.3),
    )
    bands = dt.pareto(problem, {"gain": dt.Maximize(), "y": dt.Below(1)}, {"size": [0.2, 0.4, 0.6]}, seed=0)
    assert np.array(bands.table["a"] + bands.table["b"]) == pytest.approx(
        1 - 0.1 * norm.ppf(0.9) - 0.002, abs=0.0025
    )


def decision_on(prior, count, monkeypatch):
    """Σ t_j d_j must stay below 1, and Σ d_j be large."""
    ts, ds = ([f"{letter}{j}" for j in range(count)] for letter in "td")

    def simulator(**x):
        return {"y": sum(x[t] * x[d] for t, d in zip(ts, ds, strict=True)), "size": sum(x[d] for d in ds)}

    problem = dt.Problem(
        design=dict.fromkeys(ds, (0, 1)),
        calibration=dict.fromkeys(ts, prior),
        outputs=["y", "size"],
        simulator=simulator,
    )
    seen, local_optima = [], Decision.local_optima
    monkeypatch.setattr(
        Decision, "local_optima", lambda *given: seen.append(given[0]) or local_optima(*given)
    )
    dt.dcto(problem, {"size": dt.Maximize(), "y": dt.Below(1)}, seed=0)
    return seen[0]


def test_a_gaussian_limit_has_no_kinks_to_hold_a_search(monkeypatch):
    """Along a line its excess is the root of a quadratic, which is convex."""
    decision = decision_on(Normal(0.0, 1.0), 2, monkeypatch)
    share = torch.linspace(0, 1, 101, dtype=torch.float64)
    line = torch.stack([share, 1 - share], -1).unsqueeze(1)
    outcomes = decision.paths.outcomes(line)
    assert decision.expected(line, outcomes)[:, 0, 1].diff(n=2).min() > 0
    assert decision.objective.assured_excess(outcomes)[:, 0].diff(n=2).min() < 0


def test_a_skewed_limit_is_not_judged_by_its_moments(monkeypatch):
    decision = decision_on(LogNormal(0.0, 2.5), 2, monkeypatch)
    paths = decision.paths
    searched = decision.expected(paths.candidates, paths.survey)[:, 0, 1:]
    assert torch.equal(searched, decision.objective.assured_excess(paths.survey))
