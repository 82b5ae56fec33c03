"""The hares and lynxes, against Stan's draws."""

import numpy as np

import dcto_torch as dt
from benchmarks import lynx
from tests.cases import codes


def test_hares_and_lynxes_have_the_published_posterior(shared_data):
    fit = dt.calibrate(lynx.problem(lynx.SOLVERS["vectorised"]), seed=0)
    ours, theirs = fit.summary().loc[lynx.REFERENCE.index], lynx.REFERENCE
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.15 * theirs["sd"]).all()
    assert np.allclose(ours["sd"], theirs["sd"], rtol=0.15)
    assert codes(fit) == ["confounded"]
    hares = next(axes for axes in fit.plot("fit").axes if axes.get_ylabel() == "hare")
    assert 0 < hares.get_ylim()[0] < hares.get_ylim()[1] < 150
