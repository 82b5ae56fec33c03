"""Promises about the package as a whole."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import dcto_torch as dt
from dcto_torch import examples
from tests.cases import small

PACKAGE = str(Path(dt.__file__).parent)
FACTORIES = {
    getattr(torch, name)
    for name in [
        *("arange", "as_tensor", "empty", "eye", "full", "linspace", "logspace", "ones", "rand", "randint"),
        *("randn", "randperm", "tensor", "tril_indices", "triu_indices", "zeros"),
    ]
}


class DefaultDeviceWatch(TorchFunctionMode):
    """Records each place where the package makes a tensor without saying on which device."""

    def __init__(self):
        super().__init__()
        self.checked, self.offenders = 0, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        caller = inspect.currentframe().f_back
        if function in FACTORIES and caller.f_code.co_filename.startswith(PACKAGE):
            self.checked += 1
            if (kwargs or {}).get("device") is None:
                self.offenders.add(f"{caller.f_code.co_filename}:{caller.f_lineno}")
        return function(*args, **(kwargs or {}))


def whole_workflow(device):
    """Calibration, design and prediction, through an emulator and through a NumPy function."""
    study = examples.Synthetic()
    direct = study.problem(
        12,
        simulator=lambda x, t_c, t_d: np.asarray(study.simulator(x, t_c, t_d)),
        calibration={"t_c": torch.distributions.Gamma(20.0, 10.0)},
        discrepancy=dt.Discrepancy(orthogonal=True, mean=0.01),
    )
    answers = []
    for problem, goals in [
        (small(runs=60), {"y": dt.Minimize(), "z": dt.Below(0.5)}),
        (direct, {"y": dt.Target(0.55)}),
    ]:
        fit = dt.calibrate(problem, ess=50, max_draws=80, seed=0, device=device)
        design = dt.dcto(fit, goals, ess=50, seed=0)
        design.verdict()
        answers.append(fit.predict(problem.measurements, of="measurement").filter(like="_mean").to_numpy())
    dt.calibrate(direct, "map", resamples=2, seed=0, device=device).sensitivity()
    return answers


def test_no_tensor_is_made_on_the_default_device():
    with DefaultDeviceWatch() as watch:
        whole_workflow("cpu")
    assert watch.checked > 100
    assert watch.offenders == set()


def test_the_device_watch_sees_an_offender():
    with DefaultDeviceWatch() as watch:
        exec(compile("torch.zeros(1)", f"{PACKAGE}/careless.py", "exec"))
    assert len(watch.offenders) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_gives_the_answers_of_the_cpu():
    for on_gpu, on_cpu in zip(whole_workflow("cuda"), whole_workflow("cpu"), strict=True):
        assert on_gpu == pytest.approx(on_cpu, abs=0.03)


def test_every_public_name_has_a_home():
    assert set(dt.__all__) == {"Finding", "InputError", *dt._HOMES}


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
