"""The documented arguments and members of an inversion, each on a small problem."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dcto_torch as dt
from tests.release import cases
from tests.release.cases import TANK, TANK_TRUTH, tank

TARGET = tank(**TANK_TRUTH)


def slow_when_full(start, rate):
    time.sleep(3 * (start > 7.75))
    return tank(start, rate)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_run_that_passes_its_time_limit_fails_alone():
    runs = dt.invert(slow_when_full, TANK, TARGET, 4, 4, timeout=1).runs
    assert ((runs.failure != "") == (runs.start > 7.75)).all()


@pytest.mark.parametrize("method", ["auto", "msce", "history-matching"])
def test_an_inversion_finds_the_inputs_and_has_every_member(method):
    result = dt.invert(
        function=tank,
        variables=TANK,
        target=TARGET,
        budget=20,
        initial=10,
        method=method,
        cutoff=3.5,
        seed=2,
        device="cpu",
        progress=False,
    )
    assert isinstance(result, dt.Inversion)
    assert result.best == pytest.approx(TANK_TRUTH, rel=0.1)
    assert (result.method, result.seed, result.bounds) == (method, 2, TANK)
    assert list(result.runs) == ["start", "rate", "rmse", "stage", "failure"]
    assert 10 < len(result.runs) <= 20
    assert result.series.shape == (12, len(result.runs))
    assert np.allclose(result.fit.best, tank(**result.best))
    assert result.rmse == result.runs.rmse.min()
    assert result.rmse == pytest.approx(((result.fit.best - result.fit.target) ** 2).mean() ** 0.5, abs=1e-9)
    assert result.norm_d == pytest.approx(result.rmse**2 / TARGET.var(ddof=0), abs=1e-9)
    assert result.r_squared > 0.99
    assert list(result.knots) == ["time", "error", "used"]
    assert list(result.plausible) == list(result.summary().index) == ["start", "rate"]
    assert 0 <= result.plausible_share < 0.2


SPOILT = TARGET.where(TARGET.index > cases.DAYS[1], 50.0)


@pytest.mark.parametrize(
    "ignoring",
    [
        {"warmup_until": "2024-01-03", "transform": "log"},
        {"weights": [0, 0] + [1] * 10, "transform": np.sqrt},
    ],
)
def test_times_that_do_not_count_do_not_move_the_match(ignoring):
    def two_series(start, rate):
        return {"level": tank(start, rate), "other": -tank(start, rate)}

    with ThreadPoolExecutor(1) as pool:
        result = dt.invert(
            two_series,
            TANK,
            SPOILT,
            60,
            10,
            "auto",
            pool,
            output="level",
            noise_sd=0.01,
            tolerance=1e-3,
            batch=2,
            **ignoring,
        )
    assert result.best == pytest.approx(TANK_TRUTH, rel=0.02)
    assert (result.noise_sd, result.rmse <= 1e-3, len(result.runs) < 60) == (pytest.approx(0.01), True, True)


def test_an_inverter_is_told_by_number_by_inputs_and_of_failures(tmp_path):
    study = dt.Inverter(
        variables=TANK,
        target=SPOILT.to_frame().assign(other=1.0).reset_index(),
        budget=10,
        initial=4,
        method="history-matching",
        journal=tmp_path / "study.jsonl",
        weights=np.ones(12),
        transform="log1p",
        warmup_until="2024-01-03",
        output="level",
        noise_sd=0.01,
        tolerance=1e-6,
        cutoff=2.0,
        seed=1,
        device="cpu",
    )
    asked = study.ask(n=4)
    study.tell(run=asked.index[0], series=None)
    assert study.pending.equals(asked[1:])
    for _, inputs in asked[1:].round(4).iterrows():
        study.tell(inputs, tank(**inputs))
    assert not study.done
    study.tell(TANK_TRUTH, TARGET)
    assert study.done
    assert (study.result().best, "rows-dropped" in cases.codes(study.result())) == (TANK_TRUTH, True)
