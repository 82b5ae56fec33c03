"""Problems with several specimens: theophylline, titanium, and made-up batches."""

import numpy as np
import pandas as pd
import torch
from torch.distributions import HalfNormal, LogNormal

import dcto_torch as dt
from benchmarks.data import DATA


def concentration(time, dose, ka, ke, CL):
    return dose * ke * ka / (CL * (ka - ke)) * (torch.exp(-ke * time) - torch.exp(-ka * time))


def theophylline(**changes):
    medians = {"ka": LogNormal(0.4, 0.7), "ke": LogNormal(-2.5, 0.5), "CL": LogNormal(-3.2, 0.7)}
    arguments = {
        "controls": ["time"],
        "design": {"dose": (1, 8)},
        "calibration": {name: dt.PerGroup(prior, HalfNormal(0.5)) for name, prior in medians.items()},
        "outputs": "concentration",
        "simulator": concentration,
        "measurements": pd.read_csv(DATA / "theophylline.csv"),
        "group": "subject",
        "discrepancy": False,
    }
    return dt.Problem(**arguments | changes)


def batches():
    """The example of docs/specimens.md."""
    random = np.random.default_rng(0)
    batch, wall = np.repeat(range(6), 4), np.tile([1.5, 2.5, 3.5, 4.5], 6)
    burst = random.lognormal(np.log(50), 0.06, 6)[batch] * wall + random.normal(0, 2, 24)
    return dt.Problem(
        design={"wall": (1, 5)},
        calibration={"strength": dt.PerGroup((25, 75))},
        outputs="burst",
        simulator=lambda wall, strength: strength * wall,
        measurements={"batch": batch, "wall": wall, "burst": burst},
        group="batch",
        discrepancy=False,
    )


def double_exponential(seed):
    """Five subjects after an injection, at the times and with about the kinetics of indometacin."""
    random, times = np.random.default_rng(seed), [0.25, 0.5, 0.75, 1, 1.25, 2, 3, 4, 5, 6, 8]
    subject, time = np.repeat(range(5), len(times)), np.tile(times, 5)
    own = random.lognormal(np.log([2.8, 2.2, 0.5, 0.27]), 0.25, (5, 4))[subject]

    def falling(time, A, a, B, b):
        return A * torch.exp(-a * time) + B * torch.exp(-b * time)

    level = falling(*torch.tensor(np.column_stack([time, own]).T)).numpy() + random.normal(0, 0.05, len(time))
    ranges = {"A": (0.5, 6), "a": (0.8, 5), "B": (0.05, 1.5), "b": (0.02, 0.8)}
    return dt.Problem(
        controls=["time"],
        calibration={name: dt.PerGroup(each) for name, each in ranges.items()},
        outputs="level",
        simulator=falling,
        measurements={"subject": subject, "time": time, "level": level},
        group="subject",
    )


def johnson_cook(temperature, rate, strain, A, B, n, C, m):
    warmth = ((temperature - 77) / (1900 - 77)).clamp(min=0)
    # Digitising left a few strains just below zero.
    return (A + B * strain.clamp(min=0) ** n) * (1 + C * torch.log(rate)) * (1 - warmth**m)


def titanium(own="ABn", specimens=196, series=True, **changes):
    """The constants in `own` differ by specimen."""
    curves = pd.read_csv(DATA / "titanium_curves.csv")
    chosen = curves["specimen"].drop_duplicates().sample(specimens, random_state=0)
    ranges = {"A": (300, 2000), "B": (50, 2000), "n": (0.05, 1), "C": (0.001, 0.08), "m": (0.3, 2)}
    arguments = {
        "controls": {"temperature": None, "rate": dt.Log(1e-6, 68_000), "strain": None},
        "series": "strain" if series else None,
        "calibration": {name: dt.PerGroup(each) if name in own else each for name, each in ranges.items()},
        "outputs": "stress",
        "simulator": johnson_cook,
        "measurements": curves[curves["specimen"].isin(chosen)],
        "group": ["laboratory", "specimen"],
    }
    return dt.Problem(**arguments | changes)
