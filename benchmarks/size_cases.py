"""Ordinary larger jobs. They use only names that every release has.

Each gives a problem, the true constants where they are known, and any goals.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

import dcto_torch as dt
from benchmarks.data import DATA


class Job(NamedTuple):
    problem: dt.Problem
    truth: dict
    goals: dict | None = None
    reality: object = None


def simulated(simulator, settings, constants, runs, measurements, seed, role="controls"):
    """Runs of `simulator(x, t)` in the unit cube, and measurements of it with a bias and noise."""
    random = np.random.default_rng(seed)
    xs, ts = [f"x{j}" for j in range(settings)], [f"t{j}" for j in range(constants)]
    truth, cube = random.uniform(0.2, 0.8, constants), qmc.LatinHypercube(settings + constants, rng=random)
    design, x = cube.random(runs), qmc.LatinHypercube(settings, rng=random).random(measurements)
    outputs = pd.DataFrame(simulator(design[:, :settings], design[:, settings:]))
    sizes, phases = outputs.std(), random.uniform(0, 2 * np.pi, outputs.shape[1])

    def reality(x):
        bias = 0.1 * np.sin(2 * x[:, :1] + x[:, -1:] + phases) * sizes.to_numpy()
        return pd.DataFrame(simulator(x, truth[None])) + bias

    measured = reality(x) + 0.03 * random.normal(size=(measurements, len(sizes))) * sizes.to_numpy()
    problem = dt.Problem(
        **{role: dict.fromkeys(xs, (0, 1))},
        calibration=dict.fromkeys(ts, (0, 1)),
        outputs=list(outputs),
        runs=pd.DataFrame(design, columns=[*xs, *ts]).join(outputs),
        measurements=pd.DataFrame(x, columns=xs).join(measured),
    )
    return Job(problem, dict(zip(ts, truth, strict=True)), reality=reality)


def many_outputs(seed, outputs=50):
    def gauges(x, t):
        x, a, b = x[:, 0], t[:, 0], t[:, 1]
        return {
            f"y{k}": (1 + a) * np.sin(2 * x + 0.7 * k)
            + np.exp(-(0.5 + 2 * b) * x) * np.cos(1.3 * k)
            + 0.3 * b
            for k in range(outputs)
        }

    return simulated(gauges, 1, 2, 40, 10, seed)


def many_measurements(seed, measurements=1500):
    def plant(x, t):
        a, b, c = t.T
        y = (1 + a) * np.sin(2 * x[:, 0] + x[:, 1]) + np.exp(b * x[:, 2]) + (c + x[:, 3]) * x[:, 4] ** 2
        return {"y": y}

    return simulated(plant, 5, 3, 200, measurements, seed)


def many_inputs(seed, inputs=200, runs=2000):
    """Most of the inputs matter little, as they do in such models."""
    weights = 1 / (1 + np.arange(inputs - 5)) ** 1.5

    def network(x, t):
        return {"y": x[:, 1] ** 2 + np.sin(t * (1 + x[:, np.arange(inputs - 5) % 5])) @ weights}

    return simulated(network, 5, inputs - 5, runs, 30, seed)


def eight_variables(seed):
    def frame(x, t):
        a, b, size = *t.T, 0.5 + x
        return {
            "mass": (size[:, :4] * size[:, 4:]).sum(1) * (1 + 0.2 * a),
            "sag": (1 + a) / (size[:, 0] * size[:, 4] ** 2) + (1 + b) / (size[:, 1] * size[:, 5]),
            "stress": (1 + b) / (size[:, 2] * size[:, 6]) + 0.5 / size[:, 0],
            "heat": (2 - a * b) / (size[:, 3] + size[:, 7]) + 0.3 * size[:, 5],
        }

    limits = {"sag": dt.Below(3.0), "stress": dt.Below(2.0), "heat": dt.Below(1.3)}
    return simulated(frame, 8, 2, 300, 30, seed, "design")._replace(goals={"mass": dt.Minimize()} | limits)


def four_series(seed, times=200):
    random, time = np.random.default_rng(seed), np.linspace(0, 10, times)

    def tanks(a, b, c):
        first, second, third = 0.2 + 0.6 * a, 0.9 + b, 0.5 + c
        return pd.DataFrame(
            {
                "A": np.exp(-first * time),
                "B": first / (second - first) * (np.exp(-first * time) - np.exp(-second * time)),
                "C": third * (1 - np.exp(-first * time)) ** 2,
                "D": np.exp(-0.3 * second * time) * np.cos(third * time),
            }
        )

    truth = dict(zip("abc", random.uniform(0.2, 0.8, 3), strict=True))
    design = [dict(zip("abc", row, strict=True)) for row in qmc.LatinHypercube(3, rng=random).random(30)]
    exact = tanks(**truth)
    errors = 0.05 * np.sin(time[:, None] / 2 + random.uniform(0, 6, 4)) + random.normal(0, 0.03, exact.shape)
    problem = dt.Problem(
        calibration=dict.fromkeys("abc", (0, 1)),
        outputs=list(exact),
        series="time",
        runs=pd.concat([tanks(**run).assign(time=time, **run) for run in design], ignore_index=True),
        measurements=(exact + errors * exact.std().to_numpy()).assign(time=time),
    )
    return Job(problem, truth)


def waves_of(x, t, outputs):
    """Each parameter moves its own wave over the controls `x`, and each output has its own phase."""
    order = np.arange(t.shape[1])
    waves = np.pi * ((1 + order % 5) * x[:, :1] / 2 + (order // 5) * x[:, 1:] / 2)
    return {
        f"y{k}": x[:, 1] ** 2 + (np.sin(1.5 * t) * np.cos(waves + k) / (1 + order) ** 0.5).sum(1)
        for k in range(outputs)
    }


def synthetic(runs=200, measurements=30, outputs=1, parameters=2):
    random, names = np.random.default_rng(0), [f"t{j}" for j in range(parameters)]
    truth = pd.Series(random.uniform(0.2, 0.8, parameters), names)
    design, x = (
        qmc.LatinHypercube(2 + parameters, rng=random).random(runs),
        random.uniform(size=(measurements, 2)),
    )
    table = pd.DataFrame(design, columns=["x1", "x2", *names]).assign(
        **waves_of(design[:, :2], design[:, 2:], outputs)
    )
    measured = pd.DataFrame(waves_of(x, truth.to_numpy()[None], outputs))
    measured += 0.05 * x.prod(1, keepdims=True) + random.normal(0, 0.02, measured.shape)
    problem = dt.Problem(
        controls=["x1", "x2"],
        calibration=dict.fromkeys(names, (0, 1)),
        outputs=list(measured),
        runs=table,
        measurements=measured.assign(x1=x[:, 0], x2=x[:, 1]),
    )
    return problem, truth


def johnson_cook(temperature, log_rate, strain, A, B, n, C, m):
    return (A + B * strain**n) * (1 + C * log_rate) * (1 - ((temperature - 297.999) / (1356 - 298)) ** m)


def copper(seed, runs=None):
    """Five of the six curves. The model is known to be rough, so no constant has a true value."""
    curves = pd.read_csv(DATA / "copper_curves.csv").query("specimen != 'Cu40203' and strain > 0.02")
    curves = curves.assign(log_rate=np.log(curves["rate"]))[["temperature", "log_rate", "strain", "stress"]]
    ranges = {"A": (0, 200), "B": (100, 600), "n": (0.1, 0.9), "C": (0, 0.06), "m": (0.5, 1.6)}
    controls = {"temperature": (298, 873), "log_rate": (-7, 7.7)}
    simulator = {"simulator": johnson_cook}
    if runs:
        every, strain = controls | ranges, np.linspace(0.02, 0.61, 60)
        design = qmc.scale(
            qmc.LatinHypercube(len(every), rng=seed).random(runs), *np.array([*every.values()]).T
        )
        table = pd.DataFrame(design, columns=list(every)).merge(pd.DataFrame({"strain": strain}), "cross")
        simulator = {"runs": table.assign(stress=johnson_cook(**table))}
    problem = dt.Problem(
        controls=controls,
        calibration=ranges,
        outputs="stress",
        series="strain",
        measurements=curves,
        **simulator,
    )
    return Job(problem, {})


CASES = {
    "outputs": many_outputs,
    "measurements": many_measurements,
    "series": four_series,
    "copper-runs": lambda seed: copper(seed, 100),
    "copper-formula": copper,
    "design": eight_variables,
    "inputs": many_inputs,
}
