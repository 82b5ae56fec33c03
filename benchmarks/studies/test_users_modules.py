"""The real vibration rig, through a user's own modules."""

from functools import partial

import pandas as pd
import pytest
from gpytorch import kernels
from pyro.infer import NUTS

import dcto_torch as dt
from tests.cases import ADDITIVE, codes, vibration
from tests.kernels import single_task_gp


def rig_with_a_model(folder):
    runs, names = pd.read_csv(folder / "vibration_runs.csv"), ["mass", "gain", "modulus"]
    mass, gain, modulus = ({name: (runs[name].min(), runs[name].max())} for name in names)
    model = single_task_gp(runs, names, ["damping"])
    return vibration(
        folder,
        runs=None,
        emulator=model,
        discrepancy=ADDITIVE,
        controls=mass,
        design=gain,
        calibration=modulus,
    ), {}


ON_THE_RIG = {
    "an RQ emulator": lambda folder: (vibration(folder, emulator=dt.Emulator(kernel=kernels.RQKernel())), {}),
    "an RQ discrepancy": lambda folder: (
        vibration(folder, discrepancy=dt.Discrepancy(kernel=kernels.RQKernel())),
        {},
    ),
    "a SingleTaskGP": rig_with_a_model,
    "hmc": lambda folder: (vibration(folder), {"sampler": "hmc"}),
    "NUTS": lambda folder: (
        dt.calibrate(
            vibration(folder, discrepancy=ADDITIVE), sampler=partial(NUTS, max_tree_depth=3), ess=50, seed=0
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", ON_THE_RIG)
def test_the_real_rig_needs_a_gain_near_45(name, shared_data):
    problem, options = ON_THE_RIG[name](shared_data)
    design = dt.dcto(problem, {"damping": dt.Target(0.3)}, seed=0, **options)
    assert 38 < design.recommended["gain"] < 53
    assert "not-converged" not in codes(design)
