"""`max_seconds`, Ctrl-C and the progress line. The clock is a mock, which the simulator moves on."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from pyro.infer import NUTS

import dcto_torch as dt
from dcto_torch import clock
from dcto_torch.inference import density
from dcto_torch.inference.smc import replicates as populations

X = np.linspace(0, 1, 8)
GOAL = {"y": dt.Target(1.0)}


class Slow:
    """Each call takes a second, and the call at `ctrl_c` is interrupted."""

    def __init__(self):
        self.now, self.ctrl_c = 0, ()

    def __call__(self, x, slope):
        self.now += 1
        if self.now in self.ctrl_c:
            raise KeyboardInterrupt
        return slope * x

    def problem(self):
        problem = dt.Problem(
            calibration={"slope": (0, 4)},
            design={"x": (0, 1)},
            outputs="y",
            simulator=self,
            measurements={"x": X, "y": 2 * X + np.random.default_rng(0).normal(0, 0.1, 8)},
            discrepancy=False,
        )
        self.now = 0
        return problem


@pytest.fixture
def slow(monkeypatch):
    simulator = Slow()
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: simulator.now))
    # The pieces of work are sized by real time, which would make the count of calls vary.
    monkeypatch.setattr(density, "time", SimpleNamespace(monotonic=lambda: 0))
    return simulator


def message(result):
    return " ".join(finding.message for finding in result.verdict() if finding.code == "not-converged")


@pytest.mark.parametrize(
    ("seconds", "sampler", "words"),
    [
        (1, "auto", "before sampling proper"),
        (50, "smc", "before sampling proper"),
        (150, NUTS, "before sampling proper"),
        (500, "hmc", "during sampling"),
        (70, "auto", "during sampling"),
    ],
)
def test_a_fit_stops_on_time_says_so_and_saves_loads_and_reports(slow, tmp_path, seconds, sampler, words):
    fit = dt.calibrate(slow.problem(), sampler=sampler, ess=10**5, max_seconds=seconds, seed=0)
    assert seconds <= slow.now <= seconds + 30
    assert words in message(fit) and "Raise max_seconds" in message(fit)
    fit.save(tmp_path / "fit")
    back = dt.load(tmp_path / "fit", slow)
    assert back.draws.equals(fit.draws) and message(back) == message(fit)
    if seconds == 1:
        assert len(fit.verdict()) == 1 and "Not converged" in fit.plot().get_suptitle()
        back.report(tmp_path / "report.html")
        assert words in (tmp_path / "report.html").read_text(encoding="utf-8")
    if words == "during sampling":
        assert fit.draws["slope"].mean() == pytest.approx(2, abs=0.1)


def test_with_no_time_for_a_second_population_the_first_is_sampled_from(slow, monkeypatch):
    started, temper = [], populations.temper

    def costly(*arguments):
        started.append(slow.now)
        slow.now += 6000
        return temper(*arguments)

    monkeypatch.setattr(populations, "temper", costly)
    fit = dt.calibrate(slow.problem(), sampler="smc", max_seconds=10_000, seed=0)
    assert len(started) == 1 and fit.summary()["ess"].min() >= 400


def test_an_ample_budget_leaves_no_finding(slow):
    design = dt.dcto(slow.problem(), GOAL, max_seconds=10**6, seed=0)
    assert design.verdict() == [] and design.draws["x"].median() == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_a_design_shares_its_budget_with_the_calibration(slow, tmp_path):
    design = dt.dcto(slow.problem(), GOAL, ess=10**5, max_seconds=100, seed=0)
    assert slow.now < 150 and "Raise max_seconds" in message(design)
    assert design.draws["x"].median() == pytest.approx(0.5, abs=0.05)
    design.save(tmp_path / "design")
    assert message(dt.load(tmp_path / "design", slow)) == message(design)


def test_the_emulators_fit_is_under_the_budget_too(monkeypatch):
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=time.perf_counter_ns))
    monkeypatch.setattr("dcto_torch.gp.descent._newton", pytest.fail)
    x, t = np.random.default_rng(0).random((2, 30))
    problem = dt.Problem(
        controls=["x"],
        calibration=["t"],
        outputs="y",
        runs={"x": x, "t": t, "y": np.sin(3 * x * t)},
        measurements={"x": X, "y": np.sin(1.5 * X)},
    )
    assert "Raise max_seconds" in " ".join(f.message for f in dt.calibrate(problem, max_seconds=1).verdict())


@pytest.mark.slow
def test_ctrl_c_hands_back_the_draws_so_far(slow):
    problem, slow.ctrl_c = slow.problem(), [45]
    with pytest.warns(UserWarning, match="interrupted"):
        fit = dt.calibrate(problem, ess=10**5, seed=0)
    assert slow.now < 75 and "Ctrl-C came during sampling" in message(fit)
    assert fit.draws["slope"].mean() == pytest.approx(2, abs=0.1)


def test_a_second_ctrl_c_raises(slow):
    problem, slow.ctrl_c = slow.problem(), range(50, 10**6)
    with pytest.raises(KeyboardInterrupt):
        dt.dcto(problem, GOAL, seed=0)


def test_progress_names_the_stage_the_ess_and_the_time_left(slow):
    shown = []
    problem = slow.problem()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tqdm.std.tqdm.set_description_str", lambda _, text, refresh: shown.append(text))
        dt.calibrate(problem, sampler="smc", ess=4000, max_seconds=10**6, progress=True, seed=0)
    for words in ("searching for modes", "tempering population 1", "sampling", "s left"):
        assert any(words in text for text in shown), words


@pytest.mark.parametrize("seconds", [0, -1, "5", float("nan")])
def test_a_bad_budget_is_refused(slow, seconds):
    with pytest.raises(dt.InputError, match="max_seconds"):
        dt.calibrate(slow.problem(), max_seconds=seconds)


def test_map_is_refused_with_a_budget(slow):
    with pytest.raises(dt.InputError, match=r"map.*max_seconds"):
        dt.calibrate(slow.problem(), "map", max_seconds=5)
