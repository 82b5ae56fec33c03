"""Promises about the package as a whole."""

import subprocess
import sys

import pytest

import dcto_torch as dt


def test_every_public_name_has_a_home():
    assert set(dt.__all__) == {"Finding", "InputError", *dt._HOMES}


@pytest.mark.slow
def test_a_whole_study_changes_nothing_global():
    program = """
import random, sys, warnings
import numpy as np, torch

def state():
    generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    return torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters), generators

before = state()
import dcto_torch as dt
problem = dt.Problem(
    calibration={"t": (0, 1)}, design={"d": (0, 1)}, outputs="y", simulator=lambda t, d: t * d,
    measurements={"d": [0.2, 0.9], "y": [0.1, 0.5]},
)
str(dt.dcto(problem, {"y": dt.Target(0.3)}))
assert "gpytorch" in sys.modules and "botorch" not in sys.modules and "matplotlib" not in sys.modules
assert state() == before
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
