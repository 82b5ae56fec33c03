"""How often a plain `Curve` is solved, and where."""

import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import dcto_torch as dt
from dcto_torch.problem import solves
from tests.studies.calibration.test_curves import GAUGE, RANGES, decay


def problem(simulator, **changes):
    arguments = {"series": "t", "calibration": RANGES, "outputs": "y", "measurements": GAUGE}
    return dt.Problem(simulator=simulator, **arguments | {"discrepancy": False} | changes)


class Watched:
    def __init__(self):
        self.asked, self.threads, self.offset = [], set(), 0.0

    def __call__(self, t, a, b):
        self.asked.append((len(t), a, b))
        self.threads.add(threading.get_ident())
        return decay(t, a, b) + self.offset


@pytest.mark.parametrize(("bias", "most"), [(False, 12_000), (True, 20_000)])
def test_few_solves_give_the_posterior_of_the_formula(bias, most):
    stated = problem(dt.Curve(watched := Watched()), discrepancy=bias)
    watched.asked.clear()
    fit = dt.calibrate(stated, seed=0)
    assert len(watched.asked) < most and len(set(watched.asked)) == len(watched.asked)
    ours = fit.summary().loc[["a", "b"]]
    exact = (
        dt.calibrate(problem(decay, discrepancy=bias), sampler="hmc", ess=1000, seed=0)
        .summary()
        .loc[["a", "b"]]
    )
    widths = exact["q95"] - exact["q05"]
    assert ((ours["q50"] - exact["q50"]).abs() < 0.1 * widths).all()
    assert np.allclose(ours["q95"] - ours["q05"], widths, rtol=0.3)


def test_a_function_that_has_changed_is_not_recalled_by_the_next_fit():
    stated = problem(dt.Curve(watched := Watched()), noise_sd=0.02)
    first = dt.calibrate(stated, ess=50, seed=0)
    watched.offset = 0.3
    second = dt.calibrate(stated, ess=50, seed=0)
    assert second.draws["b"].mean() > first.draws["b"].mean() + 0.2 and len(watched.asked) > len(
        set(watched.asked)
    )


@pytest.mark.parametrize(
    "kind", [ThreadPoolExecutor, pytest.param(ProcessPoolExecutor, marks=pytest.mark.slow)]
)
def test_an_executor_gives_the_same_draws_and_is_not_saved(kind, tmp_path):
    plain = dt.calibrate(problem(dt.Curve(decay)), ess=50, seed=0)
    with kind(2) as executor:
        curve = dt.Curve(watched := Watched(), executor=executor)
        fit = dt.calibrate(problem(curve), ess=50, seed=0)
        fit.save(tmp_path / "fit")
    assert fit.draws.equals(plain.draws) and pickle.loads(pickle.dumps(curve)).executor is None
    assert len(watched.threads) > 1 if kind is ThreadPoolExecutor else len(watched.asked) < 1000
    assert dt.load(tmp_path / "fit", decay).predict({"t": [1.0]}).equals(plain.predict({"t": [1.0]}))
    # The executor has been shut down, as it is after most fits.
    assert fit.predict({"t": [1.0]}).equals(plain.predict({"t": [1.0]}))


def test_an_executor_is_refused_where_it_would_do_nothing():
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(dt.InputError, match="takes no executor"):
            dt.Curve(decay, True, executor)
        with pytest.raises(dt.InputError, match="Give the executor to it"):
            dt.Expensive(dt.Curve(decay, executor=executor), 10)
    with pytest.raises(dt.InputError, match="submit method"):
        dt.Curve(decay, executor=4)


def test_the_memory_of_solves_is_bounded_and_keeps_the_latest(monkeypatch):
    monkeypatch.setattr(solves, "_MOST_KEPT", 10_000)
    memory, made = solves.Solves(), []

    def solve(rows):
        made.extend(rows)
        return [np.full(920, row[0]) for row in rows]

    for number in (*range(100), 99, 0):
        assert memory.recalled("times", [(number,)], solve)[0][0] == number
    assert made == [(number,) for number in (*range(100), 0)]
    memory.recalled("other times", [(0,)], solve)
    assert len(made) == 102
