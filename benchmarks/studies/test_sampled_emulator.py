"""Whole fits whose emulator's hyperparameters are sampled."""

import pytest

import dcto_torch as dt
from tests.models.test_sampled_emulator import CASES, own_kernel


@pytest.mark.parametrize("name", CASES)
def test_such_a_fit_predicts_is_judged_and_is_saved(name, tmp_path):
    problem, table = CASES[name][0](), {"x": [0.3, 0.6], "d": [0.5, 0.2]}
    fit = dt.calibrate(problem, "full", ess=1, max_draws=8, seed=0)
    fit.save(tmp_path / "fit.dcto")
    given = (
        {"emulator": dt.Emulator(kernel=own_kernel(), mean="constant", nugget=1e-4)}
        if name == "their kernel"
        else {}
    )
    loaded = dt.load(tmp_path / "fit.dcto", **given)
    assert loaded.predict(table).equals(fit.predict(table)) and fit.predict(table).notna().all(axis=None)
    assert fit.emulator_share().between(0, 1).all() and fit.verdict()
