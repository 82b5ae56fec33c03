"""Waves of runs, against the same problem with its simulator called directly."""

import json
import pickle
import tempfile
from functools import cache

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import dcto_torch as dt
from dcto_torch.active.focus.spending import WaveSummary, are_settled
from dcto_torch.studies.calibration.result import record_of
from tests.cases import codes

pytestmark = pytest.mark.slow

X = np.linspace(0.1, 1, 6)
TIMES = np.linspace(0, 2, 9)


def decay(x, rate, size):
    return size * np.exp(-rate * x)


def problem(simulator=decay, **changes):
    arguments = {
        "controls": {"x": (0, 1)},
        "calibration": {"rate": dt.Log(0.1, 20), "size": (0, 10)},
        "outputs": "y",
        "simulator": simulator,
        "measurements": {"x": X, "y": decay(X, 2, 3) + np.random.default_rng(0).normal(0, 0.02, 6)},
        "noise_sd": 0.02,
        "discrepancy": False,
    }
    return dt.Problem(**arguments | changes)


def level(simulator, **changes):
    """One reading, which either sign of the constant explains."""
    arguments = {
        "calibration": {"a": (-2, 3)},
        "outputs": "y",
        "measurements": {"y": [1.0]},
        "noise_sd": 0.02,
    }
    return dt.Problem(**arguments | {"simulator": simulator, "discrepancy": False} | changes)


class Counted:
    def __init__(self, function=decay, dies_at=None, error=KeyboardInterrupt):
        self.function, self.calls, self.dies_at, self.error = function, [], dies_at, error

    def __call__(self, **inputs):
        if len(self.calls) == self.dies_at:
            raise self.error
        self.calls.append(inputs)
        return self.function(**inputs)


class Killed(BaseException):
    pass


@cache
def exact():
    """The means and sds, by quadrature."""
    rate, size = np.meshgrid(np.linspace(1.7, 2.3, 301), np.linspace(2.7, 3.3, 301))
    misfits = (decay(X, rate[..., None], size[..., None]) - problem().measurements["y"].to_numpy()) / 0.02
    weights = np.exp(-(misfits**2).sum(-1) / 2) / rate
    means = np.array([np.average(each, weights=weights) for each in (rate, size)])
    return means, np.sqrt([np.average(each**2, weights=weights) for each in (rate, size)] - means**2)


def assert_right(fit):
    means, sds = exact()
    found = fit.summary().loc[["rate", "size"]]
    np.testing.assert_array_less(abs(found["mean"] - means), 0.2 * sds)
    np.testing.assert_allclose(found["sd"], sds, rtol=0.15)


def share_near(runs):
    means, sds = exact()
    return (abs(runs[["rate", "size"]] - means) < 10 * sds).all(axis=1).mean()


@pytest.fixture(scope="module")
def counted():
    return Counted()


@pytest.fixture(scope="module")
def fit(counted):
    return dt.calibrate(problem(dt.Expensive(counted, 200)), seed=0)


@pytest.fixture(scope="module")
def spread():
    runs = dt.simulate(decay, {"x": (0, 1), "rate": dt.Log(0.1, 20), "size": (0, 10)}, 20, output="y", seed=0)
    return dt.calibrate(problem(None, runs=runs), ess=100, seed=0)


def test_it_finds_the_posterior_stops_early_and_counts_every_call(fit, counted):
    assert_right(fit)
    assert len(counted.calls) == len(fit.problem.runs) < 150 and codes(fit) == []
    said = " ".join(str(fit).split())
    assert f"run {len(counted.calls)} times, of 200 allowed. The runs stopped early" in said
    assert fit.emulator_share().max() < 0.02


def test_it_is_saved_and_pickled_without_the_simulator(fit, tmp_path):
    fit.save(tmp_path / "fit.dcto")
    for other in (dt.load(tmp_path / "fit.dcto"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.predict({"x": X}), fit.predict({"x": X}))
        pd.testing.assert_series_equal(other.emulator_share(), fit.emulator_share())
        assert str(other) == str(fit) and len(other.plot("settling").axes) == 3
    fit.report(tmp_path / "report.html")
    assert "after each wave of runs" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_sampler_pyro_the_evidence_and_a_loaded_fit_share_one_penalised_density(fit, tmp_path):
    compiled = record_of(fit).fit.compiled
    assert compiled.simulator_model.variance_limits is not None
    coordinates = torch.cat([record_of(fit).fit.coordinates[:1], torch.tensor([[2.0, -2.0]]).double()])
    values = compiled.values_at(coordinates)
    plain = compiled.measurements.log_likelihoods(values).sum(-1)
    near, far = compiled.log_likelihood(values) - plain
    assert near == 0 and far < -15
    at = {name: value[1] for name, value in compiled.report(values).items()}
    factor = pyro.poutine.trace(pyro.condition(fit.pyro_model, at)).get_trace().nodes["measurements"]["fn"]
    assert float(factor.log_factor) == pytest.approx(float(plain[1] + far) + compiled.log_unit_jacobian)
    fit.save(tmp_path / "fit.dcto")
    loaded = record_of(dt.load(tmp_path / "fit.dcto")).fit.compiled
    torch.testing.assert_close(loaded.log_density(coordinates), compiled.log_density(coordinates))
    # The penalty is no prior: it must not be normalised over the little that it leaves.
    assert fit.log_evidence == pytest.approx(dt.calibrate(problem(), seed=0).log_evidence, abs=0.2)


def test_a_crowded_table_is_focused_on_where_far_runs_would_spoil_one_gp():
    a = np.r_[np.linspace(-2, 3, 30), np.random.default_rng(0).normal(1, 0.05, 30)]
    fit = dt.calibrate(level(None, runs={"a": a, "y": a + 3 * (a > 2)}), seed=0)
    assert "focused on the posterior" in " ".join(str(fit).split())
    np.testing.assert_allclose(fit.summary().loc["a", ["mean", "sd"]], [1, 0.02], atol=0.003)


def test_a_large_wave_is_all_new_runs_and_a_huge_one_is_refused(spread):
    assert len(spread.next_runs(1000).drop_duplicates()) == 1000
    with pytest.raises(dt.InputError, match="the limit is 1,000"):
        spread.next_runs(1001)


def test_a_few_spread_runs_are_said_to_dominate_and_runs_by_hand_mend_that(spread):
    (about_runs,) = (each for each in spread.verdict() if "emulator" in each.code)
    assert "next_runs" in about_runs.message and about_runs.severity == "warning"
    assert spread.emulator_share({"x": [0.2, 0.9]})["y"].min() > 0.5
    fit = spread
    for _ in range(3):
        wanted = fit.next_runs(14)
        runs = pd.concat([fit.problem.runs, wanted.assign(y=decay(**wanted))], ignore_index=True)
        fit = dt.calibrate(fit.problem.replace(runs=runs), seed=0)
    # The last wave follows a narrow posterior, which a search from the prior can miss.
    assert share_near(wanted) > 0.5
    assert_right(fit)
    assert "emulator-dominates" not in codes(fit)


def test_the_next_runs_of_a_loaded_fit_stay_with_its_posterior(fit, tmp_path):
    fit.save(tmp_path / "fit.dcto")
    assert share_near(dt.load(tmp_path / "fit.dcto").next_runs(12)) > 0.5


def test_the_share_is_what_an_exact_emulator_would_remove():
    """For a line, the posterior's variance is that of the noise and the emulator, over the slope's square."""
    runs = pd.DataFrame({"a": [-2.0, -1, 3, 2.5]}).eval("y = a + 0.1 * sin(2 * a)")
    fit = dt.calibrate(
        level(None, runs=runs, noise_sd=0.05, emulator=dt.Emulator(mean="linear")), ess=100, seed=0
    )
    at = torch.tensor(fit.draws[["a"]].to_numpy()).unsqueeze(1)
    error = fit.emulator.posterior(at, observation_noise=True).variance.mean().item()
    assert 0.1 < error / (error + 0.05**2) == pytest.approx(fit.emulator_share()["a"], abs=0.05)


def test_both_modes_keep_their_shares():
    fit = dt.calibrate(level(dt.Expensive(lambda a: a**2 if a > 0 else a**4, 60)), seed=0)
    # Each has a mass inverse to the simulator's slope there.
    assert (fit.draws["a"] < 0).mean() == pytest.approx(1 / 3, abs=0.07)
    assert fit.draws["a"].abs().sub(1).abs().max() < 0.06


def test_killed_midway_it_repeats_no_run_and_ends_as_if_unbroken(tmp_path):
    def calibrated(function, journal):
        return dt.calibrate(level(dt.Expensive(function, 20, journal=tmp_path / journal)), ess=50, seed=0)

    def grown(a):
        return np.exp(a)

    whole, first, second = Counted(grown), Counted(grown, dies_at=12, error=Killed), Counted(grown)
    with pytest.raises(Killed):
        calibrated(first, "broken.jsonl")
    # It is the same simulator, though this one is not set to die.
    with (tmp_path / "broken.jsonl").open("a") as journal:
        journal.write('{"keep_runs": true}')
    pd.testing.assert_frame_equal(
        calibrated(second, "broken.jsonl").draws, calibrated(whole, "whole.jsonl").draws
    )
    assert first.calls + second.calls == whole.calls and second.calls


def test_without_a_journal_an_error_still_leaves_the_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(Killed) as caught:
        dt.calibrate(problem(dt.Expensive(Counted(dies_at=5, error=Killed), 40)), seed=0)
    (journal,) = tmp_path.iterdir()
    assert journal.name in caught.value.__notes__[0]
    assert sum("run" in json.loads(line) for line in journal.read_text().splitlines()) == 5
    dt.calibrate(level(dt.Expensive(lambda a: a, 6)), ess=10, seed=0)
    assert list(tmp_path.iterdir()) == [journal]


def test_ctrl_c_gives_the_runs_so_far_with_a_finding_and_keeps_their_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.warns(UserWarning, match="interrupted") as said:
        fit = dt.calibrate(problem(dt.Expensive(Counted(dies_at=12), 200)), seed=0)
    assert len(fit.problem.runs) == 12 and any("after 12 of 200 runs" in str(each) for each in fit.verdict())
    (journal,) = tmp_path.glob("*.jsonl")
    assert any(journal.name in str(each.message) for each in said)
    assert journal.read_text().count('"outputs"') == 12


def test_a_posterior_where_runs_fail_is_a_finding():
    fit = dt.calibrate(level(dt.Expensive(lambda a: a if a < 0.5 else np.nan, 30)), ess=50, seed=0)
    assert "simulator-failed" in codes(fit)


def test_a_random_simulator_is_not_told_to_run_more():
    random = np.random.default_rng(0)
    fit = dt.calibrate(level(dt.Expensive(lambda a: a + random.normal(0, 0.2), 40)), ess=50, seed=0)
    assert "average more" in next(each for each in fit.verdict() if each.code == "emulator-dominates").message
    assert fit.summary().loc["a", "sd"] > 0.04


def test_it_goes_on_while_a_second_mode_gains_or_the_posterior_moves():
    def waves(gaps, shifts=(0, 0, 0), share=1e-4):
        ends = np.array([[0.0], [1], [2]])
        return [
            WaveSummary(1, ends + shift, share, share, gap, 0.0)
            for gap, shift in zip(gaps, shifts, strict=True)
        ]

    assert are_settled(waves([np.inf] * 3)) and are_settled(waves([12, 14, 13]))
    assert not any(
        are_settled(each)
        for each in (
            waves([30, 20, 12]),
            waves([3, 3, 3]),
            waves([20] * 3, (0, 0, 1)),
            waves([20] * 3, share=0.1),
        )
    )


def test_too_many_runs_for_the_full_method_are_refused_before_any_is_made():
    with pytest.raises(dt.InputError, match="the limit is 500"):
        dt.calibrate(problem(dt.Expensive(counted := Counted(), 501)), "full")
    assert not counted.calls


@pytest.mark.parametrize(
    ("function", "message", "most"),
    [
        (lambda a: 1 / 0, "0 of .* runs.*ZeroDivisionError|first .* runs", 10),
        (lambda a: {"u": a, "v": a}, 'did not return "y"', 1),
        (lambda a: [a, a], "returns a series", 1),
    ],
)
def test_a_simulator_that_is_wrong_throughout_does_not_use_up_the_budget(function, message, most):
    counted = Counted(function)
    with pytest.raises(dt.InputError, match=message):
        dt.calibrate(level(dt.Expensive(counted, 100)), seed=0)
    assert len(counted.calls) <= most
