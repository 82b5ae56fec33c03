import numpy as np
import pandas as pd
import pytest

from dcto_torch import InputError, examples

NEAR_OPTIMUM = {"cmax": 195.2, "bexp": 0.1, "alpha": 0.445, "Ks": 0.0444, "Kq": 0.525}


def test_hymod_has_the_reference_error_on_the_real_catchment(shared_data):
    days = pd.read_csv(shared_data / "hymod_catchment.csv", index_col="date", parse_dates=True)
    discharge = examples.hymod(days.rainfall, days.evaporation).function(**NEAR_OPTIMUM)
    assert np.sqrt(((discharge - days.discharge) ** 2).mean()) == pytest.approx(7.5049081545, abs=1e-9)


def test_hymod_releases_all_the_rain_that_the_soil_cannot_hold():
    rain = np.r_[np.full(10, 50.0), np.zeros(1000)]
    discharge = examples.hymod(rain, np.zeros_like(rain), area=2.0).function(**NEAR_OPTIMUM)
    assert discharge.sum() * 86400 / 2e6 == pytest.approx(500 - 195.2 / 1.1)


def test_hymod_refuses_weather_with_gaps():
    with pytest.raises(InputError, match="no gaps"):
        examples.hymod([1.0, np.nan], [0.0, 0.0])


def test_scaled_inputs_give_bliznyuk_the_same_series():
    example, c = examples.bliznyuk(), 1.1
    scales = {"x1": c, "x2": c**2, "x3": c, "x4": 1, "x5": c}
    scaled = example.function(**{name: value * scales[name] for name, value in example.truth.items()})
    assert np.allclose(scaled, example.target, rtol=1e-12)
