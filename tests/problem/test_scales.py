"""Log scales and output transforms, against doing the same by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.problem.warps import WARPS
from tests.cases import codes

X = np.linspace(0.5, 3, 10)
RANDOM = np.random.default_rng(0)
RUNS = pd.DataFrame({"x": RANDOM.uniform(0.5, 3, 40), "k": 10 ** RANDOM.uniform(-3, 1, 40)})
ERRORS = RANDOM.normal(0, 0.05, 10)


def rise(x, k):
    return np.tanh((np.log10(k) + 1) / 2) * x + 4


def stated(k, function=rise, runs=None, **changes):
    source = {"simulator": function} if runs is None else {"runs": runs}
    measurements = {"x": X, "y": rise(X, 0.3) + ERRORS}
    arguments = {"controls": {"x": (0.5, 3)}, "calibration": {"k": k}, "measurements": measurements}
    return dt.Problem(outputs="y", **arguments | source | changes)


# Two means then differ by 0.035 sd by chance, a quarter of what `assert_alike` allows.
ESS = 1_600


def assert_alike(found, expected):
    assert found.mean() == pytest.approx(expected.mean(), abs=0.15 * expected.std())
    assert found.std() == pytest.approx(expected.std(), rel=0.12)


@pytest.mark.parametrize("name", WARPS)
def test_a_warp_has_its_inverse_and_its_slope(name):
    warp, values = WARPS[name], torch.linspace(0.05, 0.95, 7, dtype=torch.float64, requires_grad=True)
    assert_close(warp.inverse(warp.forward(values)), values)
    assert_close(warp.slope(values), torch.autograd.grad(warp.forward(values).sum(), values)[0])


@pytest.mark.parametrize("from_runs", [False, True])
def test_log_gives_the_posterior_of_taking_logarithms_by_hand(from_runs):
    runs = RUNS.assign(y=rise(**RUNS)) if from_runs else None
    logged = runs.assign(k=np.log(runs["k"])) if from_runs else None
    ours = stated(dt.Log(1e-3, 10), runs=runs, discrepancy=False)
    by_hand = stated(tuple(np.log([1e-3, 10])), lambda x, k: rise(x, np.exp(k)), logged, discrepancy=False)
    fit, other = dt.calibrate(ours, ess=ESS, seed=0), dt.calibrate(by_hand, ess=ESS, seed=1)
    assert_alike(np.log(fit.draws["k"]), other.draws["k"])


@pytest.mark.parametrize("discrepancy", [False, dt.Discrepancy(sd=0.05)])
def test_a_log_transform_gives_the_posterior_by_hand_and_a_log_normal_mean(discrepancy):
    ours = stated((0.01, 1), transform="log", discrepancy=discrepancy, noise_sd=0.3)
    logged = ours.measurements.assign(y=np.log(ours.measurements["y"]))
    by_hand = ours.replace(transform=None, simulator=lambda x, k: np.log(rise(x, k)), measurements=logged)
    fit, other = dt.calibrate(ours, ess=ESS, seed=0), dt.calibrate(by_hand, ess=ESS, seed=1)
    assert_alike(fit.draws["k"], other.draws["k"])
    found, logs = (each.predict({"x": [2.0]}, of="measurement").iloc[0] for each in (fit, other))
    assert found["y_mean"] == pytest.approx(np.exp(logs["y_mean"] + logs["y_sd"] ** 2 / 2), rel=0.01)
    assert found["y_upper"] == pytest.approx(np.exp(logs["y_upper"]), rel=0.01)
    assert fit.log_evidence == pytest.approx(other.log_evidence - logged["y"].sum(), abs=0.15)
    scores = [dt.compare({"a": each, "b": each}).iloc[0, 0] for each in (fit, other)]
    assert scores[0] == pytest.approx(scores[1] - 2 * logged["y"].mean(), abs=0.05)


@pytest.mark.slow
def test_a_limit_under_a_transform_is_in_physical_units():
    problem = dt.Problem(
        design={"d": (1, 10)},
        calibration={"k": stats.lognorm(0.5)},
        outputs="y",
        simulator=lambda d, k: d * k,
        transform="log",
    )
    goals = {"y": [dt.Maximize(), dt.Below(8, 0.9)]}
    logged, plain = (
        dt.dcto(problem.replace(transform=each), goals, seed=0, ess=50) for each in ("log", None)
    )
    assert logged.recommended == pytest.approx(plain.recommended, rel=0.01)
    assert logged.expected.iloc[0]["mean"] == pytest.approx(plain.expected.iloc[0]["mean"], rel=0.02)


def test_a_plain_range_of_decades_is_emulated_on_its_logarithm_and_log_is_suggested():
    fit = dt.calibrate(stated((1e-3, 10), runs=RUNS.assign(y=rise(**RUNS)), discrepancy=False), seed=0)
    assert fit.draws["k"].median() == pytest.approx(0.3, rel=0.2)
    assert "Log(" in next(each.message for each in fit.verdict() if each.code == "wide-range")
    assert "wide-range" not in codes(dt.calibrate(stated(dt.Log(1e-3, 10), discrepancy=False), seed=0))


@pytest.mark.parametrize(("transform", "value"), [("log", 0), ("log1p", -1), ("sqrt", -0.1), ("logit", 1)])
def test_a_value_that_a_transform_cannot_take_is_named_with_its_row(transform, value):
    with pytest.raises(dt.InputError, match=rf"(?s)(?=.*[Rr]ow 2)(?=.*{transform})"):
        stated((0.01, 1), transform=transform, measurements={"x": X[:4], "y": [0.5, 0.4, value, 0.2]})
