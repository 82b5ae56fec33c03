"""Each sampler runs to its ESS."""

import numpy as np
import pytest
from scipy import stats

from dcto_torch.inference.density import Density
from tests.inference.test_samplers import SAMPLERS, run, skewed


@pytest.mark.parametrize("name", SAMPLERS)
def test_it_reaches_its_ess_on_a_known_density_and_changes_nothing_global(name, leaves_global_state_alone):
    chains = leaves_global_state_alone(lambda: run(name, Density(skewed, 2)))
    assert chains.convergence.shortfall(300) <= 1
    first, second = (chains.coordinates.flatten(0, 1).numpy() - [0.5, 0]).T
    # The 0.1% point for 300 independent draws.
    assert stats.kstest(np.exp(first / 1e-3), stats.gamma(3).cdf).statistic < 0.112
    assert stats.kstest((second - first / 4e-3) / 0.1, "norm").statistic < 0.112
