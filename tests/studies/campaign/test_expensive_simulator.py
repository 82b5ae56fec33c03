import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import dcto_torch as dt


def response(t, k):
    return np.exp(-k * t) * np.cos(2 * t)


def counted(calls, function=response):
    return lambda t, k: calls.append((t, k)) or function(t, k)


def campaign(simulator, journal=None, goals=None, **changes):
    stated = {"design": {"t": (0, 1)}, "calibration": {"k": (0.2, 3)}, "outputs": "y", "noise_sd": 0.002}
    problem = dt.Problem(**stated | {"simulator": simulator} | changes)
    return dt.Campaign(
        problem, goals or {"y": dt.Target(response(0.4, 1.3))}, journal=journal, ess=50, seed=0
    )


@pytest.mark.slow
def test_half_the_runs_span_the_ranges_and_the_rest_sharpen_the_result(tmp_path):
    calls = []
    running = campaign(dt.Expensive(counted(calls), 32), discrepancy=False)
    assert len(calls) == 16 and np.ptp([k for _, k in calls]) > 2.4
    result = running.run(lambda t: response(t, 1.3), 3).result()
    assert 16 < len(calls) <= 32 and len(running.problem.runs) == len(calls)
    assert np.median([abs(k - 1.3) for _, k in calls[16:]]) < 0.2
    assert result.recommended["t"] == pytest.approx(0.4, abs=0.005)
    assert result.calibration.draws["k"].mean() == pytest.approx(1.3, abs=0.03)

    running.save(tmp_path / "lab.dcto")
    loaded = dt.load(tmp_path / "lab.dcto")
    assert len(loaded.problem.runs) == len(calls)
    assert_frame_equal(loaded.ask(), running.ask())


def test_made_again_on_its_journals_it_repeats_no_run_and_no_experiment(tmp_path):
    calls = []
    simulator = dt.Expensive(counted(calls), 20, journal=tmp_path / "runs.jsonl")
    campaign(simulator, tmp_path / "lab.jsonl").tell({"t": 0.3, "y": 0.5})
    again = campaign(simulator, tmp_path / "lab.jsonl")
    assert len(calls) == len(again.problem.runs) == 10 and len(again.problem.measurements) == 1


def test_a_simulator_that_always_fails_does_not_use_up_the_budget():
    calls = []
    with pytest.raises(dt.InputError, match="ZeroDivisionError"):
        campaign(dt.Expensive(counted(calls, lambda t, k: 1 / 0), 1000))
    assert len(calls) == 20


def test_bad_arguments_are_refused_before_any_run():
    calls = []
    with pytest.raises(dt.InputError, match='"why"'):
        campaign(dt.Expensive(counted(calls), 20), goals={"why": dt.Minimize()})
    assert not calls
