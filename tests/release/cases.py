"""Tiny synthetic problems. The saved files were made with these functions, so they must not change."""

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc

import dcto_torch as dt

SOFTNESS, RATE = 1.2, 0.2
RANGES = {"load": (0.5, 1.0), "depth": (1.0, 2.0), "softness": (0.5, 2.0)}
DAYS = pd.date_range("2024-01-01", periods=12, name="day")
TANK = {"start": (1.0, 10.0), "rate": (0.05, 0.5)}
TANK_TRUTH = {"start": 4.0, "rate": RATE}


def sag(load, depth, softness):
    return softness * load / depth**2


def beam(load, depth, softness):
    return {"sag": sag(load, depth, softness), "mass": 2 * depth + 0.1 * softness * load}


def plate(depth, width, ribs):
    return {"stiffness": depth**2 * width + 0.5 * ribs, "mass": depth * width + 0.3 * ribs}


def shear(load, depth):
    return 0.05 * load / depth


def decay(time, rate):
    return np.exp(-rate * time)


def tank(start, rate):
    return pd.Series(start * decay(np.arange(len(DAYS)), rate), DAYS, name="level")


def leaky_tank(start, rate):
    if start > 8:
        raise RuntimeError("it overflowed")
    return tank(start, rate)


def fragile_beam(load, depth, softness):
    if depth < 1.2:
        raise RuntimeError("the mesh collapsed")
    return beam(load, depth, softness)


class OwnPrior(torch.distributions.Normal):
    """A class that no archive lists."""


def counted(function, calls):
    """`function` under its own name, noting each call's inputs in `calls`."""

    def noting(**inputs):
        calls.append(inputs)
        return function(**inputs)

    noting.__name__, noting.__qualname__ = function.__name__, function.__qualname__
    return noting


def spread(ranges, count):
    unit = qmc.Halton(len(ranges), scramble=False).random(count + 1)[1:]
    return pd.DataFrame(qmc.scale(unit, *np.transpose(list(ranges.values()))), columns=list(ranges))


def errors(count, sd):
    """Stands in for noise, and is the same under every version of NumPy."""
    return sd * 2**0.5 * np.sin(np.arange(1.0, count + 1) ** 2)


def runs(count=24):
    inputs = spread(RANGES, count)
    return inputs.assign(**beam(**inputs))


def measurements(count=8):
    sites = spread({name: RANGES[name] for name in ("load", "depth")}, count)
    true = beam(**sites, softness=SOFTNESS)
    return sites.assign(sag=true["sag"] + errors(count, 0.01), mass=true["mass"] - errors(count, 0.01))


def direct(**changes):
    """The sag of a beam, from a function."""
    arguments = {
        "controls": {"load": RANGES["load"]},
        "design": {"depth": RANGES["depth"]},
        "calibration": {"softness": RANGES["softness"]},
        "outputs": ["sag"],
        "simulator": sag,
        "measurements": measurements(),
    }
    return dt.Problem(**arguments | changes)


def emulated(**changes):
    """The same, from runs."""
    return direct(**{"simulator": None, "runs": runs()} | changes)


def plates(**changes):
    """Nothing to calibrate, and a design variable of each kind."""
    arguments = {
        "design": {"depth": (1, 2), "width": dt.Choice([1.0, 1.5, 2.0]), "ribs": dt.Integer(0, 2)},
        "outputs": ["stiffness", "mass"],
        "simulator": plate,
        "constraints": [dt.Linear({"depth": 1, "width": -1}, low=-0.8, high=0.25)],
    }
    return dt.Problem(**arguments | changes)


def series(times=DAYS, **changes):
    """A decay, from runs in long format."""
    steps = np.arange(len(times))
    tables = [
        pd.DataFrame({"rate": rate, "time": times, "y": decay(steps, rate)})
        for rate in np.linspace(*TANK["rate"], 8)
    ]
    arguments = {
        "calibration": ["rate"],
        "outputs": "y",
        "series": "time",
        "runs": pd.concat(tables, ignore_index=True),
        "measurements": {"time": times, "y": decay(steps, RATE) + errors(len(times), 0.01)},
    }
    return dt.Problem(**arguments | changes)


def codes(result):
    return [finding.code for finding in result.verdict()]
