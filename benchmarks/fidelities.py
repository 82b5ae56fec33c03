"""Simulators at several fidelities.

python -m benchmarks.fidelities matter | pairs | budget [--repeats 10]
"""

import subprocess
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

import dcto_torch as dt
from benchmarks import fidelity_cases as cases
from benchmarks import repeats
from benchmarks.data import DATA

LEVELS = dt.Fidelity("level", {"rough": 1, "best": 30})


def matter(_):
    runs, test = (pd.read_csv(DATA / f"matter_{name}.csv") for name in ("runs", "test"))
    problem = dt.Problem(
        controls=list(runs.columns[:5]),
        series="log_k",
        outputs="log_power",
        runs=runs,
        fidelity=dt.Fidelity("resolution", {"low": 1, "high": 100}),
    )
    found = dt.calibrate(problem, seed=0).predict(test)
    errors = (10 ** (found["log_power_mean"] - test["log_power"]) - 1).abs()
    held = test["log_power"].between(found["log_power_lower"], found["log_power_upper"]).mean()
    print(
        f"The power errs by {errors.mean():.3%}, and at worst {errors.max():.1%}. 90% intervals hold "
        f"{held:.0%}."
    )


def table_of(pair, x, level):
    values = pair(x)[level].reshape(len(x), -1)
    rows = pd.DataFrame(x.repeat(values.shape[1], 0)).add_prefix("x")
    return rows.assign(
        time=np.tile(np.arange(values.shape[1]), len(x)), y=values.ravel(), level=LEVELS.levels[level]
    )


def one_pair(name, seed):
    pair, random = getattr(cases, name), np.random.default_rng(seed)
    size, *counts = cases.PAIRS[pair]
    rough, best, test = (
        table_of(pair, qmc.LatinHypercube(size, rng=random).random(count), min(level, 1))
        for level, count in enumerate([*counts, 100])
    )
    stated = {
        "controls": list(test.columns[:size]),
        "outputs": "y",
        "series": "time" if test["time"].any() else None,
    }
    fit = dt.calibrate(dt.Problem(**stated, runs=pd.concat([rough, best]), fidelity=LEVELS), seed=seed)
    both, alone = (
        each.predict(test) for each in (fit, dt.calibrate(dt.Problem(**stated, runs=best), seed=seed))
    )
    errors = [np.sqrt(((each["y_mean"] - test["y"]) ** 2).mean()) for each in (both, alone)]
    return {
        "ratio": errors[0] / errors[1],
        "held": test["y"].between(both["y_lower"], both["y_upper"]).mean(),
        "called unrelated": "fidelity-unrelated" in [each.code for each in fit.verdict()],
    }


def pairs(options):
    """The levels' runs are at different settings. `ratio` is the error over that of the best runs alone."""
    jobs = [{"name": pair.__name__, "seed": seed} for pair in cases.PAIRS for seed in range(options.repeats)]
    rows = repeats.run_all(one_pair, jobs, options).groupby("name", sort=False)
    print(rows.agg({"ratio": ["median", "max"], "held": "mean", "called unrelated": "mean"}).round(3))


@cache
def beam(mesh, modulus, place, wear):
    """The sag along a cantilever that has worn thin at some place, by CalculiX."""
    along, across = {"rough": (12, 1), "best": (42, 3)}[mesh]
    grid = np.mgrid[: along + 1, : across + 1, : across + 1].reshape(3, -1).T
    numbers = np.arange(1, len(grid) + 1).reshape(along + 1, across + 1, across + 1)
    points = (grid / [along, across, across] - [0, 0.5, 0.5]) * [200, 10, 10]
    points[:, 1] *= 1 - wear * np.exp(-(((points[:, 0] - place) / 25) ** 2))
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    bricks = np.stack(
        [numbers[i : i + along, j : j + across, k : k + across].ravel() for i, j, k in corners], 1
    )
    lines = ["*NODE", *(f"{n}, {x:.8g}, {y:.8g}, {z:.8g}" for n, (x, y, z) in enumerate(points, 1))]
    lines += ["*ELEMENT, TYPE=C3D8I, ELSET=ALL"]
    lines += [", ".join(map(str, [n, *each])) for n, each in enumerate(bricks, 1)]
    lines += ["*NSET, NSET=EDGE", *map(str, numbers[:, 0, 0])]
    lines += ["*BOUNDARY", *(f"{n}, 1, 3" for n in numbers[0].ravel())]
    lines += ["*MATERIAL, NAME=M", "*ELASTIC", f"{modulus:.9g}, 0.3", "*SOLID SECTION, ELSET=ALL, MATERIAL=M"]
    lines += [
        "*STEP",
        "*STATIC",
        "*CLOAD",
        *(f"{n}, 2, {20 / numbers[0].size:.9g}" for n in numbers[-1].ravel()),
    ]
    lines += ["*NODE PRINT, NSET=EDGE", "U", "*END STEP", ""]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "beam.inp").write_text("\n".join(lines))
        subprocess.run(["ccx", "-i", "beam"], cwd=folder, check=True, capture_output=True)
        sags = np.loadtxt(Path(folder, "beam.dat"), skiprows=2)[:, 2]
    return pd.DataFrame({"x": np.linspace(0, 200, along + 1), "y": sags})


def ringing(mesh, pitch, damping, size):
    values = cases.ringing(np.array([[pitch, damping, size]]))[LEVELS.levels.index(mesh)][0]
    return pd.DataFrame({"x": np.linspace(0, 4, len(values)), "y": values})


def park(mesh, c, d):
    x = np.linspace(0.2, 1, 25)
    values = cases.park(np.c_[x, np.tile([0.5, c, d], (len(x), 1))])[LEVELS.levels.index(mesh)]
    return pd.DataFrame({"x": x, "y": values})


def cooling(mesh, start, rate, room):
    values = cases.cooling(np.array([[start, rate, room]]))[LEVELS.levels.index(mesh)][0]
    return pd.DataFrame({"x": np.linspace(0, 2, len(values)), "y": values})


def borehole(mesh, **constants):
    x = np.linspace(0, 1, 25)
    inputs = np.c_[x, np.tile([constants[name] for name in STUDIES["borehole"][1]], (len(x), 1))]
    values = cases.borehole(inputs)[LEVELS.levels.index(mesh)]
    return pd.DataFrame({"x": x, "y": values})


STUDIES = {
    "beam": (beam, {"modulus": (50e3, 90e3), "place": (20, 140), "wear": (0.1, 0.5)}),
    "ringing": (ringing, dict.fromkeys(("pitch", "damping", "size"), (0, 1))),
    "park": (park, dict.fromkeys("cd", (0, 1))),
    "cooling": (cooling, dict.fromkeys(("start", "rate", "room"), (0, 1))),
    "borehole": (borehole, dict.fromkeys(("r", "tu", "hu", "tl", "hl", "length", "kw"), (0, 1))),
}
BUDGETS = (4, 5, 6, 8, 10, 12, 15, 18, 22, 27, 33, 40, 50, 64)


def one_study(name, seed):
    """Finds the least budget at which two posteriors in a row are that of 120 runs at the best level.

    Every third node is measured, with a noise of 0.3% of their root mean square.
    """
    (function, constants), random = STUDIES[name], np.random.default_rng(seed)
    truth = {each: low + (high - low) * random.uniform(0.25, 0.75) for each, (low, high) in constants.items()}
    exact = function("best", **truth)[3::3].reset_index(drop=True)
    measured = exact.assign(y=random.normal(exact["y"], sd := 0.003 * np.sqrt((exact["y"] ** 2).mean())))
    stated = {
        "field": "x",
        "calibration": constants,
        "outputs": "y",
        "measurements": measured,
        "noise_sd": sd,
    }

    def posterior(runs, has_levels):
        how = (
            {"simulator": dt.Expensive(function, 30 * runs), "fidelity": dt.Fidelity("mesh", LEVELS.costs)}
            if has_levels
            else {"simulator": dt.Expensive(partial(function, "best"), runs)}
        )
        fit = dt.calibrate(dt.Problem(**stated, **how, discrepancy=False), seed=seed)
        return fit.summary().loc[list(constants), ["mean", "sd"]]

    def is_reached(found):
        gaps, ratios = (
            (found["mean"] - reference["mean"]).abs() / reference["sd"],
            found["sd"] / reference["sd"],
        )
        return gaps.max() < 0.3 and ratios.min() > 0.75 and ratios.max() < 1.3

    def least(has_levels):
        reached = []
        for runs in BUDGETS:
            reached.append(is_reached(posterior(runs, has_levels)))
            if reached[-2:] == [True, True]:
                return BUDGETS[len(reached) - 2]
        return np.inf

    reference = posterior(120, False)
    return {"best alone": least(False), "with levels": least(True)}


def budget(options):
    """Costs are in runs at the best level. A rough run costs a thirtieth of one."""
    jobs = [{"name": name, "seed": seed} for name in options.studies for seed in range(options.repeats)]
    rows = repeats.run_all(one_study, jobs, options)
    print(rows.assign(ratio=rows["with levels"] / rows["best alone"]).round(2).to_string(index=False))


def main():
    parts = {each.__name__: each for each in (matter, pairs, budget)}
    arguments = repeats.parser(__doc__, 10)
    arguments.add_argument("part", choices=list(parts))
    arguments.add_argument("--studies", nargs="+", default=list(STUDIES))
    options = arguments.parse_args()
    # Test points often lie a little outside a few runs.
    warnings.filterwarnings("ignore", r"\[extrapolation")
    parts[options.part](options)


if __name__ == "__main__":
    main()
