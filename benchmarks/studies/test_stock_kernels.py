"""Pyro's own kernels on a whole study."""

import numpy as np
import pytest
import torch
from pyro.infer import HMC, NUTS
from scipy import stats

import dcto_torch as dt
from dcto_torch.inference.density import Density
from tests.cases import chains_of
from tests.inference.test_samplers import line


def test_a_kernel_whose_step_shrinks_without_end_is_stopped():
    walled = Density(lambda u: (-u.square() / 2).masked_fill(u.abs() > 0.3, -torch.inf)[..., 0], 1)
    with pytest.raises(dt.InputError, match="HMC took over 10,240 steps"):
        chains_of(walled, HMC, 100, 100)


def test_a_stock_kernel_moves_both_and_is_named_after_saving(tmp_path):
    class Counted(NUTS):
        calls = 0

        def sample(self, params):
            Counted.calls += 1
            return super().sample(params)

    problem = line()
    design = dt.dcto(problem, {"y": dt.Target(1.0)}, sampler=Counted, ess=100, seed=0)
    assert Counted.calls >= len(design.calibration.draws) + 2 * len(design.draws)
    assert design.verdict() == []
    x, y = problem.measurements[["x", "y"]].to_numpy().T
    slope = design.calibration.summary().loc["slope"]
    assert slope["mean"] == pytest.approx(x @ y / (x @ x), abs=0.025)
    assert slope["sd"] == pytest.approx(0.1 / np.sqrt(x @ x), rel=0.25)
    ours = dt.dcto(design.calibration, {"y": dt.Target(1.0)}, ess=1000, seed=1)
    assert stats.ks_2samp(design.draws.x, ours.draws.x).pvalue > 0.001
    design.save(tmp_path / "design")
    back = dt.load(tmp_path / "design", problem._spec.arguments["simulator"])
    assert (back.sampler, back.calibration.sampler) == ("Counted", "Counted")
    assert "Pyro's Counted" in " ".join(str(back).split())
