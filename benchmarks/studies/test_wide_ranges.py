"""A narrow peak in a huge range, over several seeds."""

import numpy as np
import pytest

import dcto_torch as dt
from tests.studies.calibration.test_wide_ranges import codes, regression


@pytest.mark.parametrize("seed", range(3))
def test_a_peak_lost_in_a_huge_range_is_found_or_doubted(seed):
    def peak(x, b1, b2):
        return b1 * np.exp(-(((x - b2) / 0.02) ** 2))

    problem, best, sds, _ = regression(peak, np.linspace(0.9, 1.1, 40), (1, 1), 0.01, [(0.5, 2), (-1e7, 1e7)])
    fit = dt.calibrate(problem, seed=seed, ess=100)
    assert abs(fit.draws["b2"].median() - best[1]) < sds[1] or "not-converged" in codes(fit)
