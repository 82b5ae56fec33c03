"""Findings that take several whole fits to show."""

import numpy as np
import pytest

from tests.cases import codes
from tests.studies.calibration.test_verdict import NOISE, X, fitted, message, runs_of, wave


@pytest.mark.parametrize("discrepancy", [True, False])
def test_parameters_that_enter_as_a_product_are_confounded(discrepancy):
    ranges = {"a": (0.4, 1.5), "b": (0.4, 1.5)}
    fit = fitted(lambda x, a, b: wave(x, a * b), calibration=ranges, discrepancy=discrepancy)
    assert message(fit, "confounded").startswith("a and b")
    assert "not-converged" not in codes(fit)


@pytest.mark.parametrize("noise_sd", [None, 0.02])
@pytest.mark.parametrize("slip", [0.5, 10])
def test_a_mistyped_measurement_is_named(slip, noise_sd):
    fit = fitted(y=wave(X, 0.6) + slip * (np.arange(20) == 7), noise_sd=noise_sd)
    assert message(fit, "outlying-measurement").startswith("In the measurements, row 7 disagrees")


def test_an_output_that_spans_orders_of_magnitude_is_sent_to_its_logarithm():
    def logarithm(x, t):
        return 8 * x + t

    true = logarithm(X, 0.6) + 0.1 * np.sin(5 * X)
    raw = {"x": X, "y": np.exp(true + NOISE)}
    fit = fitted(lambda x, t: np.exp(logarithm(x, t)), measurements=raw)
    assert 'transform="log"' in message(fit, "skewed-output")
    assert "skewed-output" not in codes(fitted(logarithm, true))
    unmeasured = fitted(**runs_of(lambda x, t: np.exp(logarithm(x, t)), 8), measurements=None)
    assert "skewed-output" in codes(unmeasured)
