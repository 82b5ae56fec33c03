"""Tempered SMC on groups, against quadrature over two modes."""

import numpy as np
import pytest
from scipy import stats
from torch.distributions import Normal

import dcto_torch as dt
from tests.cases import codes
from tests.studies.test_specimens import log_evidence_of, lots


def test_smc_weighs_two_modes_of_a_shared_constant_and_gives_their_evidence():
    # The sign of the slope is not known, and its prior favours one. Given the slope, all is Gaussian.
    rows = lots().measurements.assign(y=lambda rows: rows["y"] + 3 * rows["x"])
    problem = lots(
        calibration={"level": dt.PerGroup(Normal(0.0, 2.0), 0.8), "root": Normal(0.5, 1.5)},
        simulator=lambda x, level, root: level + root**2 * x,
        measurements=rows,
    )
    fit, roots = dt.calibrate(problem, sampler="smc", seed=0), np.linspace(-3, 3, 301)
    each = [log_evidence_of(rows.assign(x=root**2 * rows["x"]), {"lot": 0.8}) for root in roots]
    weights = np.exp(each) * stats.norm(0.5, 1.5).pdf(roots) * 0.02
    # An interval that spans both signs is rightly said to be wide.
    assert fit.sampler == "smc" and codes(fit) == ["not-identified"]
    assert (fit.draws["root"] < 0).mean() == pytest.approx(weights[roots < 0].sum() / weights.sum(), abs=0.08)
    assert fit.log_evidence == pytest.approx(np.log(weights.sum()), abs=0.1)
