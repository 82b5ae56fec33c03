import json
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from dcto_torch.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def data(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def dcto(capsys, tmp_path, monkeypatch):
    """Calls the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "nothing")  # Restores the path that loading a function extends.

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def beam(tmp_path):
    """Runs of sag = load / (stiffness * depth), and measurements at a stiffness of 2."""
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.uniform([1, 1, 1], [2, 3, 3], (30, 3)), columns=["load", "stiffness", "depth"])
    runs["sag"] = runs.load / (runs.stiffness * runs.depth)
    measured = pd.DataFrame({"load": [1.2, 1.8] * 4, "depth": np.linspace(1.2, 2.8, 8)})
    measured["sag"] = measured.load / (2 * measured.depth) + rng.normal(0, 0.005, 8)
    runs.to_csv(tmp_path / "runs.csv", index=False)
    measured.to_csv(tmp_path / "measurements.csv", index=False)
    return runs, measured
