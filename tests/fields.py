"""A heated plate, whose field is known everywhere, at two meshes."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

import dcto_torch as dt

TRUTH = {"source": 1.3, "loss": 0.6}
RANGES = {"source": (0.5, 2.0), "loss": (0.2, 1.0)}
MESHES = dt.Fidelity("mesh", {"coarse": 1, "fine": 20})


def warmth(x, y, source, loss, mesh="fine", power=1.0):
    error = 0.0 if mesh == "fine" else 0.2
    spot = np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / (0.2 + error / 4))
    return power * source * spot + np.exp(-(2 + error) * loss * x) * (1 + y)


def grid(side=7):
    return pd.DataFrame(np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T, columns=["x", "y"])


def scattered(seed, side=12):
    """The nodes of a grid, with those inside moved at random."""
    nodes = grid(side)
    return nodes + np.random.default_rng(seed).uniform(-0.3, 0.3, nodes.shape) / side * (nodes % 1 > 0)


def runs_of(count=14, nodes=lambda run: grid(), seed=0, ranges=RANGES, **fixed):
    design = qmc.scale(
        qmc.LatinHypercube(len(ranges), seed=seed).random(count), *np.array([*ranges.values()]).T
    )
    settings = [dict(zip(ranges, each, strict=True)) | fixed for each in design]
    parts = [(own := nodes(j)).assign(**each, T=warmth(**own, **each)) for j, each in enumerate(settings)]
    return pd.concat(parts, ignore_index=True)


def gauges(count=10, seed=0, **changes):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.uniform(0.05, 0.95, (count, 2)), columns=["x", "y"])
    return rows.assign(T=random.normal(warmth(**rows, **TRUTH | changes), 0.01))


def plate(**changes):
    stated = {"field": ["x", "y"], "calibration": RANGES, "outputs": "T", "noise_sd": 0.01}
    return dt.Problem(**stated | {"runs": runs_of(), "measurements": gauges()} | changes)


def two_meshes(**changes):
    runs = pd.concat(
        [runs_of(14, lambda run: grid(6), mesh="coarse"), runs_of(4, lambda run: grid(9), 1, mesh="fine")]
    )
    return plate(**{"runs": runs, "fidelity": MESHES} | changes)
