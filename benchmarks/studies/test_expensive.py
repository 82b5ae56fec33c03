"""Where waves of runs go, and how honest their emulator is, over several seeds."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import dcto_torch as dt
from tests.studies.test_expensive import Counted, decay, problem


def test_the_emulator_is_honest_far_from_the_posterior():
    far = stats.qmc.Sobol(3, rng=1).random(256) * [1, np.log(200), 10] + [0, np.log(0.1), 0]
    far[:, 1] = np.exp(far[:, 1])
    # One emulator's errors go together, so its share swings by several points from seed to seed.
    fits = [dt.calibrate(problem(dt.Expensive(decay, 200)), ess=50, seed=seed) for seed in range(3)]
    posteriors = [each.emulator.posterior(torch.tensor(far).unsqueeze(1)) for each in fits]
    misses = torch.stack([each.mean.flatten() for each in posteriors]) - torch.tensor(decay(*far.T))
    sds = torch.stack([each.variance.flatten().sqrt() for each in posteriors])
    assert (misses.abs() < 2 * sds).double().mean() > 0.85


def test_with_goals_it_runs_near_the_design_and_finds_it():
    def peak(d, k):
        return np.exp(-k * (d - 0.8) ** 2) + 0.5 * np.exp(-20 * (d - 0.2) ** 2) * k / 30

    def share_at_peak(goals, seed):
        counted, d = Counted(peak), np.array([0.1, 0.2, 0.3])
        stated = dt.Problem(
            design={"d": (0, 1)},
            calibration={"k": (10, 50)},
            outputs="y",
            simulator=dt.Expensive(counted, 50),
            measurements={"d": d, "y": peak(d, 30)},
            noise_sd=0.01,
            discrepancy=False,
        )
        if goals:
            assert dt.dcto(stated, goals, ess=20, seed=seed).recommended["d"] == pytest.approx(0.8, abs=0.01)
        else:
            dt.calibrate(stated, ess=20, seed=seed)
        return (pd.DataFrame(counted.calls[15:])["d"].sub(0.8).abs() < 0.05).mean()

    # A few runs pin the peak down, and the rest go elsewhere, so one seed's share is small and uneven.
    aimed, blind = (
        np.mean([share_at_peak(goals, seed) for seed in range(4)]) for goals in ({"y": dt.Maximize()}, None)
    )
    assert aimed > 1.25 * blind
