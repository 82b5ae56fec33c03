import dataclasses
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist

import dcto_torch as dt
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.likelihoods import noise
from dcto_torch.problem import priors
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.studies.calibration.record import CalibrationRecord

QUICK = {"ess": 10, "seed": 0}
NOT_SAVED = {"saved", "proposal", "arguments", "simulator"}
POINTS = {"x": [0.1, 0.9], "d": [0.8, 0.3]}


def model(x, d, k):
    return {"y": k * x + d, "cost": 2 - d * d}


def tables():
    generator = np.random.default_rng(0)
    runs = pd.DataFrame(generator.random((16, 3)), columns=["x", "d", "k"])
    measured = pd.DataFrame(generator.random((7, 2)), columns=["x", "d"], index=range(12, 5, -1))
    measured["y"] = model(**measured, k=0.6)["y"] + 0.02 * generator.normal(size=7)
    measured.loc[9, "y"] = np.nan
    return runs.assign(**model(**runs)), measured.assign(error=np.linspace(0.02, 0.05, 7))


def problem(**changes):
    roles = {"controls": {"x": (0, 1)}, "design": {"d": np.array([0, 1])}, "calibration": {"k": (0, 1)}}
    return dt.Problem(**roles | {"outputs": "y", "simulator": model, "measurements": tables()[1]} | changes)


def emulated(**changes):
    return problem(simulator=None, runs=tables()[0], **changes)


def assert_same(a, b, where="result"):
    """All the way down, so that a member that the archive forgets fails here."""
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True, check_freq=False, obj=where)
    elif isinstance(a, np.ndarray | torch.Tensor):
        np.testing.assert_array_equal(a, b, where)
    elif isinstance(a, dist.Distribution):
        assert repr(a) == repr(b), where
    elif isinstance(a, dict):
        assert list(a) == list(b), where
        for key in a:
            assert_same(a[key], b[key], f"{where}[{key!r}]")
    elif isinstance(a, list | tuple):
        assert len(a) == len(b), where
        for pair in zip(a, b, strict=True):
            assert_same(*pair, where)
    elif isinstance(a, Problem):
        assert_same(specification_of(a), specification_of(b), where)
    elif isinstance(a, CalibrationRecord):
        assert_same((a.fit, a.findings, a.versions), (b.fit, b.findings, b.versions), where)
    elif isinstance(a, Posterior):
        # It is compiled again from these, and the predictions are compared.
        assert_same((a.spec, a.approximations), (b.spec, b.approximations), where)
    elif dataclasses.is_dataclass(a):
        for name in {field.name for field in dataclasses.fields(a)} - NOT_SAVED:
            assert_same(getattr(a, name), getattr(b, name), f"{where}.{name}")
    elif hasattr(a, "verdict"):
        for name in vars(a):
            assert_same(getattr(a, name), getattr(b, name), f"{where}.{name}")
    else:
        assert a == b or (a != a and b != b), where


@pytest.fixture
def reloaded(tmp_path):
    def through_file(result, **supplies):
        result.save(tmp_path / "result.dcto")
        return dt.load(tmp_path / "result.dcto", **supplies)

    return through_file


@pytest.fixture(scope="module")
def direct():
    return dt.calibrate(problem(discrepancy=False, noise_sd=0.03), **QUICK)


CASES = {
    "emulator": lambda: (emulated(calibration={"k": dist.Beta(2.0, 2.0)}, noise_sd="error"), {}),
    "full": lambda: (emulated(emulator=dt.Emulator.published()), {"method": "full", "max_draws": 8}),
    "map": lambda: (problem(discrepancy=False), {"method": "map", "resamples": 3}),
    "covariance": lambda: (
        problem(
            noise_covariance=1e-3 * (np.diag(np.arange(1, 8)) + 0.5),
            discrepancy=dt.Discrepancy(mean={"y": 0.1}, sd=0.1, lengthscale=0.4),
        ),
        {},
    ),
    "varying": lambda: (
        problem(calibration={"k": dt.Varying(dist.Normal(0.5, 0.2), ["x"], 1.0)}, discrepancy=False),
        {"max_draws": 8},
    ),
    "no measurements": lambda: (emulated(measurements=None, outputs=["y", "cost"]), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_calibration_comes_back_whole_and_predicts_identically(case, reloaded):
    given, options = CASES[case]()
    fit = dt.calibrate(given, **QUICK | options)
    back = reloaded(fit, simulator=model)
    assert_same(fit, back)
    assert_same(fit.problem, back.problem)
    assert str(back) == str(fit)
    for of in ("reality", "simulator", "discrepancy", "measurement"):
        assert_same(fit.predict(POINTS, of), back.predict(POINTS, of))


def test_outputs_that_share_a_discrepancy_still_share_it(reloaded):
    def three(x, d, k):
        return model(x, d, k) | {"z": k * d}

    bias = dt.Discrepancy(sd=dist.LogNormal(-2.0, 0.5))
    given = problem(
        outputs=["y", "cost", "z"], simulator=three, discrepancy={"y": bias, "cost": False, "z": bias}
    )
    fit = dt.calibrate(given, "map", resamples=2, seed=0)
    back = reloaded(fit, simulator=three)
    assert [form.outputs for form in specification_of(back.problem).biases] == [("y", "z")]
    assert_same(fit.predict(POINTS), back.predict(POINTS))


def test_a_series_keeps_its_dates_and_its_basis(reloaded, monkeypatch):
    days, steps = pd.date_range("2021-03-20", periods=12, tz="Europe/Paris"), np.arange(12)
    runs = pd.concat([pd.DataFrame({"day": days, "k": k, "y": np.exp(-steps / k)}) for k in range(2, 9)])
    measured = pd.DataFrame({"day": days, "y": np.exp(-steps / 4.5)})
    given = {"calibration": ["k"], "outputs": "y", "series": "day", "noise_sd": 0.02, "discrepancy": False}
    fit = dt.calibrate(dt.Problem(**given, runs=runs, measurements=measured), **QUICK)
    monkeypatch.setattr("dcto_torch.models.emulator.training.decompose", None)
    back = reloaded(fit)
    assert_same(fit.predict(measured), back.predict(measured))
    assert "Mar" in back.plot("fit").axes[0].xaxis.get_major_formatter().format_ticks([18687, 18718, 18748])


def test_a_map_estimate_outlives_a_change_of_prior(reloaded, monkeypatch):
    fit = dt.calibrate(problem(discrepancy=False), method="map", resamples=3, seed=0)
    summary = fit.summary()
    monkeypatch.setattr(noise, "_NOISE_VARIANCE", priors.log_normal(5.0, 1.0))
    assert_same(summary, reloaded(fit, simulator=model).summary())


def test_a_design_comes_back_whole_and_its_calibration_can_be_built_on(direct, reloaded):
    options = {"goals": {"y": [dt.Target([0.5, 0.9]), dt.Below(2, 0.8)]}, "at": {"x": [0.2, 0.8]}, **QUICK}
    best = dt.dcto(direct, gap=dt.Gap(variance=0.01), **options)
    back = reloaded(best, simulator=model)
    assert_same(best, back)
    assert_same(best.draws, dt.dcto(back.calibration, gap=back._record.design_spec.gap, **options).draws)


def test_a_sweep_comes_back_whole(reloaded):
    given = problem(outputs=["y", "cost"], measurements=None, design={"d": dt.Choice([0.2, 0.5, 0.9])})
    bands = dt.pareto(given, {"y": dt.Minimize(), "cost": dt.Minimize()}, sweep={"cost": [1.5, 2]}, **QUICK)
    assert_same(bands, reloaded(bands, simulator=model))


def test_an_inversion_comes_back_whole(reloaded):
    days, steps = pd.date_range("2020-01-01", periods=20), np.arange(20)
    target = pd.Series(np.exp(-steps / 7), days)
    result = dt.invert(lambda k: np.exp(-steps / k) if k < 9 else 1 / 0, {"k": (2, 12)}, target, budget=9)
    assert result.runs["rmse"].isna().any()
    assert_same(result, reloaded(result))


def test_a_campaign_asks_for_the_same_points_in_a_new_process(tmp_path, reloaded):
    campaign = dt.Campaign(emulated(noise_sd=0.03), {"y": dt.Target(0.8)}, **QUICK)
    unstarted = reloaded(campaign)
    asked = campaign.ask(3)
    assert_same(asked, unstarted.ask(3))
    campaign.tell(asked.head(2).assign(y=[0.8, np.nan]))
    back = reloaded(campaign)
    assert_same(campaign._history.to_plain(), back._history.to_plain())
    for member in ("score", "settings", "particles"):
        assert_same(getattr(campaign._strategy, member), getattr(back._strategy, member))
    fit = dt.calibrate(campaign.problem, **QUICK)
    fit.save(tmp_path / "fit.dcto")
    program = (
        "import dcto_torch as dt\n"
        "print(dt.load('result.dcto').ask(2).to_dict())\n"
        f"print(dt.load('fit.dcto').predict({POINTS}).to_dict())"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert printed.splitlines() == [str(campaign.ask(2).to_dict()), str(fit.predict(POINTS).to_dict())]


def test_a_campaign_asks_again_for_its_rule_and_its_simulator(reloaded):
    campaign = dt.Campaign(problem(), {"y": dt.Minimize()}, rule=model, **QUICK)
    with pytest.raises(dt.InputError, match="rule=model"):
        reloaded(campaign, simulator=model)
    with pytest.raises(dt.InputError, match="With the simulator passed"):
        reloaded(campaign, simulator=lambda x, d, k: x - d * k, rule=model)
    assert reloaded(campaign, simulator=model, rule=model)._strategy.score.rule is model


def test_a_missing_or_changed_simulator_is_never_silent(direct, reloaded):
    with pytest.raises(dt.InputError, match=r"holds no code.*load\(path, simulator=model\)"):
        reloaded(direct)
    with pytest.raises(dt.InputError, match="With the simulator passed to load, the predictions differ"):
        reloaded(direct, simulator=lambda x, d, k: k * x - d)
    nearly = reloaded(direct, simulator=lambda x, d, k: k * x + 1.005 * d)
    assert nearly.verdict()[0].code == "model-changed"


def test_a_prior_or_a_mean_that_is_code_is_asked_for_and_costs_nothing(reloaded):
    class Own(dist.Normal):
        pass

    def bias(x, d):
        return 0.1 * x

    own, options = Own(0.5, 0.2), dt.Discrepancy(mean=bias, sd=0.05, lengthscale=0.5)
    fit = dt.calibrate(problem(calibration={"k": own}, discrepancy=options, noise_sd=0.03), **QUICK)
    with pytest.raises(dt.InputError, match=r'priors=\{"k": ...\}'):
        reloaded(fit, simulator=model, discrepancy_mean=bias)
    with pytest.raises(dt.InputError, match="discrepancy_mean=bias"):
        reloaded(fit, simulator=model, priors={"k": own})
    back = reloaded(fit, simulator=model, discrepancy_mean=bias, priors={"k": own})
    assert_same(fit.predict(POINTS), back.predict(POINTS))


def test_saving_and_loading_change_nothing_global(direct, reloaded, leaves_global_state_alone):
    assert leaves_global_state_alone(lambda: reloaded(direct, simulator=model)).seed == 0
