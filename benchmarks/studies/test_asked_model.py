"""A user's model that can only be asked for its posterior."""

import pytest
from botorch.models import ModelListGP
from torch.testing import assert_close

import dcto_torch as dt
from tests.studies.test_users_modules import QUICK, fitted, toy


def test_a_model_that_can_only_be_asked_gives_the_answer_of_one_that_is_taken_apart():
    model = fitted(["y"])
    designs = [
        dt.dcto(
            toy(emulator=each, runs=None, outputs="y", discrepancy=False),
            {"y": dt.Target(0.4)},
            {"x": [0.5]},
            **QUICK,
        )
        for each in (model, ModelListGP(model))
    ]
    assert_close(*(each.calibration.summary().iloc[0, :2].to_numpy() for each in designs), rtol=0, atol=5e-3)
    for design in designs:
        predicted = designs[0].calibration.predict({"x": 0.5, **design.recommended}).iloc[0]
        assert predicted["y_mean"] == pytest.approx(0.4, abs=0.01)
        # The ends of an interval from 200 functions have a standard error of 0.15 sd.
        ends = design.expected.loc["y", ["lower", "upper"]].tolist()
        assert ends == pytest.approx(predicted[["y_lower", "y_upper"]].tolist(), abs=0.5 * predicted["y_sd"])
    assert designs[0].calibration.emulator is model
