"""These need no torch, so that they also run beside ArviZ 1.x alone."""

import sys

import numpy as np
import pandas as pd
import pytest

from dcto_torch.reporting.arviz_data import arviz_data

DRAWS = np.random.default_rng(0).normal(size=(40, 30))


def test_chains_draws_and_rows_keep_their_places():
    arviz = pytest.importorskip("arviz")
    data = arviz_data({"温度": DRAWS}, pd.DataFrame({"y": [0.5, 0.7]}, [4, 9]), {"seed": "3"})
    assert data["posterior"]["温度"].dims == ("chain", "draw")
    assert (data["posterior"]["温度"].to_numpy() == DRAWS).all()
    assert data["observed_data"]["y"].sel(row=9) == 0.7
    assert data["posterior"].attrs["seed"] == "3"
    assert float(arviz.summary(data).loc["温度", "sd"]) == pytest.approx(1, abs=0.1)


def test_a_name_that_xarray_refuses_is_changed_and_none_is_lost():
    pytest.importorskip("arviz")
    data = arviz_data({name: DRAWS + n for n, name in enumerate(["draw", "m/s", "m_s"])}, None, {})
    means = {name: round(float(values.mean())) for name, values in data["posterior"].data_vars.items()}
    assert means == {"draw_": 0, "m_s_": 1, "m_s": 2}


def test_without_arviz_the_error_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r'pip install "dcto_torch\[arviz\]"'):
        arviz_data({"a": DRAWS}, None, {})
