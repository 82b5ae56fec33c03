"""Every way to state a problem, through every call."""

import numpy as np
import pandas as pd
import pyro.infer
import pytest
import torch
from scipy import stats

import dcto_torch as dt

pytestmark = pytest.mark.slow

GAINS = {"water": 1.0, "ethanol": 2.0, "hexane": 0.5}
DESIGN = {"solvent": dt.Choice(list(GAINS)), "dose": dt.Log(0.01, 100)}
GOALS = {"y": dt.Maximize()}
POINTS = {"x": [0.5, 0.5], "solvent": ["water", "ethanol"], "dose": [1.0, 1.0]}


def extract(x, solvent, dose, k, base):
    gain = np.vectorize(GAINS.__getitem__, otypes=[float])(solvent)
    return base + k * gain * (1 + x) * np.exp(-(np.log10(dose) ** 2) / 2)


def stated(from_runs, **changes):
    held = {"k": dt.Log(0.3, 3), "base": 0.5}
    measured = dt.simulate(extract, {"x": (0, 1), **DESIGN, "k": 1.0, "base": 0.5}, 15, seed=1)
    noisy = measured["y"] * np.random.default_rng(0).lognormal(0, 0.03, 15)
    runs = dt.simulate(extract, {"x": (0, 1), **DESIGN, **held}, 60) if from_runs else None
    arguments = {
        "controls": {"x": (0, 1)},
        "design": DESIGN,
        "calibration": held,
        "outputs": "y",
        "runs": runs,
        "simulator": None if from_runs else extract,
        "measurements": measured[list(POINTS)].assign(y=["<0.8" if y < 0.8 else y for y in noisy]),
    }
    return dt.Problem(**arguments | changes)


@pytest.fixture(scope="module", params=["runs", "function"])
def fit(request):
    changes = {
        "runs": {"transform": "log", "noise": dt.Noise(stats.halfnorm(0, 0.1))},
        "function": {"noise": dt.Noise(0.001, None)},
    }[request.param]
    return dt.calibrate(stated(request.param == "runs", **changes), seed=0, ess=200)


def test_predictions_and_the_botorch_model_are_in_physical_units(fit):
    found = fit.predict(POINTS)
    assert found["y_mean"].to_numpy() == pytest.approx([2.0, 3.5], rel=0.1)
    posterior = fit.model.posterior(torch.tensor([[0.5, 0, 1], [0.5, 1, 1]], dtype=torch.float64))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        samples = posterior.rsample(torch.Size([200]))
    assert samples.reshape(-1, 2).mean(0).numpy() == pytest.approx(found["y_mean"].to_numpy(), rel=0.03)


def test_a_design_is_found_reported_and_saved(fit, tmp_path):
    best = dt.dcto(fit, GOALS, seed=0, ess=100)
    assert best.recommended["solvent"] == "ethanol"
    assert np.log10(best.recommended["dose"]) == pytest.approx(0, abs=0.25)
    best.report(tmp_path / "report.html")
    assert "ethanol" in (tmp_path / "report.html").read_text()
    best.save(tmp_path / "best")
    back = dt.load(tmp_path / "best", **({} if fit.problem.runs is not None else {"simulator": extract}))
    assert back.recommended == best.recommended
    pd.testing.assert_frame_equal(back.calibration.predict(POINTS), fit.predict(POINTS))
    pd.testing.assert_frame_equal(back.calibration.problem.measurements, fit.problem.measurements)


def test_the_pyro_model_runs(fit):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        drawn = pyro.infer.Predictive(fit.pyro_model, num_samples=20)()["k"]
    assert 0.3 <= drawn.min() < drawn.max() <= 3


def test_an_unknown_category_is_named_with_its_row(fit):
    with pytest.raises(dt.InputError, match=r'(?s)(?=.*[Rr]ow 1)(?=.*etanol)(?=.*"ethanol")'):
        fit.predict(POINTS | {"solvent": ["water", "etanol"]})


def test_a_capital_or_a_full_stop_makes_no_new_category():
    runs = {"solvent": ["water", "Water.", "oil", " OIL", "oil."], "x": [0, 1, 2, 3, 4], "y": [1, 3, 2, 5, 4]}
    read = dt.Problem(design=["solvent", "x"], outputs="y", runs=runs).runs
    assert sorted(read.groupby("solvent")["x"].apply(sorted)) == [[0, 1], [2, 3, 4]]


def test_the_order_of_categories_does_not_move_the_emulator():
    runs = dt.simulate(extract, {"x": 0.5, **DESIGN, "k": 1.0, "base": 0.5}, 18)
    one, other = (
        dt.calibrate(
            dt.Problem(design=DESIGN | {"solvent": dt.Choice(order)}, outputs="y", runs=runs), seed=0
        )
        .predict(POINTS)[["y_mean", "y_sd"]]
        .to_numpy()
        for order in (list(GAINS), sorted(GAINS))
    )
    assert one == pytest.approx(other, rel=0.02, abs=1e-3)


def test_a_campaign_asks_by_name_and_keeps_a_censored_result(tmp_path):
    problem = stated(False, transform="log", noise_sd=0.03, measurements=None)
    campaign = dt.Campaign(problem, GOALS, seed=0, ess=50)
    asked = campaign.ask(2)
    assert set(asked["solvent"]) <= set(GAINS)
    campaign.tell(asked.assign(y=[extract(**asked.iloc[0], k=1.0, base=0.5).item(), "<9"]))
    campaign.save(tmp_path / "campaign")
    back = dt.load(tmp_path / "campaign", simulator=extract)
    assert back.pending.empty and len(back.measurements) == 2
    pd.testing.assert_frame_equal(back.measurements, campaign.measurements)


@pytest.mark.parametrize(
    ("changes", "pair"),
    [
        ({"transform": "log", "noise": dt.Noise(relative=0.1)}, "(?=.*relative)(?=.*transform)"),
        ({"noise_covariance": np.eye(15)}, "(?=.*noise_covariance)(?=.*censored)"),
        ({"noise": dt.Noise(0.1), "noise_sd": 0.1}, "both noise and noise_sd"),
    ],
)
def test_a_pair_that_cannot_work_is_named(changes, pair):
    with pytest.raises(dt.InputError, match=pair):
        stated(False, **changes)
