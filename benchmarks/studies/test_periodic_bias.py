"""A periodic kernel beside the default one."""

import numpy as np
import pytest
from gpytorch import kernels, priors

import dcto_torch as dt


def test_a_periodic_kernel_carries_a_periodic_bias_past_the_measurements_where_the_default_cannot():
    def compiled(x):
        return 1.5 * x + 0.4 * np.sin(2 * np.pi * x / 1.7)

    x, far = np.linspace(0, 5, 30), np.linspace(6, 10, 40)
    problem = dt.Problem(
        controls={"x": (0, 10)},
        calibration={"slope": (1, 2)},
        outputs="y",
        simulator=lambda x, slope: slope * x,
        measurements={"x": x, "y": compiled(x) + np.random.default_rng(0).normal(0, 0.03, 30)},
        noise_sd=0.03,
    )
    kernel = kernels.PeriodicKernel(period_length_prior=priors.LogNormalPrior(np.log(0.2), 0.25))
    periodic, default = (
        dt.calibrate(each, seed=0)
        for each in (problem.replace(discrepancy=dt.Discrepancy(kernel=kernel)), problem)
    )
    errors = [
        np.sqrt(np.mean((fit.predict({"x": far})["y_mean"] - compiled(far)) ** 2))
        for fit in (periodic, default)
    ]
    assert errors[0] < 0.05 < 0.25 < errors[1]
    # Twice the period fits as well, and the prior gives it a little.
    assert periodic.summary().loc["discrepancy_period_length[y]", "q50"] == pytest.approx(0.17, abs=0.002)
    assert "held at its own lengthscale" in " ".join(str(periodic).split())
    assert periodic.discrepancy.covar_module.base_kernel.period_length.median().item() == pytest.approx(
        0.17, abs=0.002
    )
