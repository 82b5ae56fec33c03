"""Several experiments: the published carotene estimates, and one population of groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch.distributions import HalfNormal, Normal

import dcto_torch as dt
from benchmarks import experiment_cases
from tests.cases import codes
from tests.studies.calibration.test_experiments import QUIET


def test_groups_of_two_experiments_come_from_one_population():
    def lots(values):
        measured = {"lot": list("abc"), "y": values}
        stated = {"calibration": {"level": dt.PerGroup(Normal(0.0, 2.0), HalfNormal(1.0))}, "group": "lot"}
        return dt.Problem(
            **stated, outputs="y", simulator=lambda level: level, measurements=measured, **QUIET
        )

    values = np.array([0.2, 0.9, 1.1, 1.6, 2.4, 1.3])
    draws = dt.calibrate({"p": lots(values[:3]), "q": lots(values[3:])}, max_draws=64, seed=0).draws
    spreads = np.linspace(0.01, 4, 200)
    weights = stats.halfnorm.pdf(spreads) * [
        stats.multivariate_normal(cov=4 + (each**2 + 0.01) * np.eye(6)).pdf(values) for each in spreads
    ]
    assert draws["p: spread[level]"].equals(draws["q: spread[level]"])
    assert draws["p: spread[level]"].mean() == pytest.approx(np.average(spreads, weights=weights), abs=0.07)
    assert draws[["p: level[a]", "q: level[a]"]].mean().tolist() == pytest.approx([0.2, 1.6], abs=0.05)


def test_carotene_has_its_published_estimates(shared_data):
    published = pd.read_csv(shared_data / "carotene_reference.csv", index_col="parameter")
    fit = dt.calibrate(experiment_cases.carotene(shared_data), ess=2000, seed=0)
    logs = np.log(fit.draws[published.index])
    assert ((logs.mean() - np.log(published["published"])).abs() < 0.3 * published["log_sd"]).all()
    assert logs.std().tolist() == pytest.approx(published["log_sd"].tolist(), rel=0.25)
    assert codes(fit) == []
