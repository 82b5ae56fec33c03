import gc
import random
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

from dcto_torch.inference.settings import Settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# The suite runs one process a core.
torch.set_num_threads(1)


def pytest_collection_finish():
    # Otherwise every full collection walks all of torch and all the tests again.
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are not in ../shared/data")
    return folder


@pytest.fixture
def by_chains(monkeypatch):
    """Importance sampling gives up at once, so the chains behind it do the work."""
    monkeypatch.setattr("dcto_torch.inference.samplers.importance._PATIENCE", 1e-9)
    monkeypatch.setattr("dcto_torch.inference.samplers.importance._has_heavy_tail", lambda _: True)


@pytest.fixture(params=["importance", "chains"])
def either_way(request):
    """Runs a test with importance sampling, and again with the chains behind it."""
    if request.param == "chains":
        request.getfixturevalue("by_chains")
    return request.param


def global_state():
    return {
        "default dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "gradient mode": torch.is_grad_enabled(),
        "torch generator": torch.get_rng_state().numpy().tobytes(),
        "NumPy generator": np.random.get_state()[1].tobytes(),
        "Python generator": random.getstate(),
        "warning filters": list(warnings.filters),
    }


@pytest.fixture
def leaves_global_state_alone():
    """A function that calls `work` and fails if anything global changed meanwhile."""

    def check(work):
        before = global_state()
        result = work()
        assert [name for name, value in global_state().items() if value != before[name]] == []
        return result

    return check


@pytest.fixture
def short_chains(monkeypatch):
    """Every fit stops after a few draws, converged or not. It is for code that only has to run."""
    sample = Settings.sample

    def capped(settings, *arguments, **keywords):
        short = replace(settings, options={"max_draws": 24, **settings.options})
        return sample(short, *arguments, **keywords)

    monkeypatch.setattr(Settings, "sample", capped)


@pytest.fixture
def no_report(monkeypatch):
    """`dcto run` writes an empty report. Drawing one takes longer than a small study does."""
    monkeypatch.setattr(
        "dcto_torch.cli.report.write_study_report", lambda study, result, path: Path(path).write_text(" ")
    )
