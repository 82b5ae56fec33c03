"""Fields: Sandia's tanks, and the cost of a large mesh.

python -m benchmarks.fields tank | nodes
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.stats import qmc

import dcto_torch as dt
from benchmarks import repeats
from benchmarks.data import DATA
from benchmarks.repeats import timed

TRUTH = {"source": 1.3, "width": 0.22, "loss": 0.6}
RANGES = {"source": (0.5, 2.0), "width": (0.15, 0.35), "loss": (0.2, 1.0)}


def tank_problem(**changes):
    stated = {
        "controls": ["pressure", "weight", "height"],
        "field": ["x", "angle"],
        "calibration": ["modulus", "poisson", "length", "radius", "thickness"],
        "outputs": ["displacement", "peak_stress"],
        "runs": DATA / "tank_runs.csv",
        "measurements": DATA / "tank_measurements.csv",
    }
    return dt.Problem(**stated | changes)


def tank(_):
    """Each tank is left out in turn. The simulator alone is calibrated to the other three as well."""
    measured = pd.read_csv(DATA / "tank_measurements.csv")
    models = {
        "the simulator alone": {"discrepancy": False},
        "with a bias": {},
        "as groups": {"group": "tank"},
    }
    for title, changes in models.items():
        fit, seconds = timed(dt.calibrate, tank_problem(**changes), seed=0)
        scores = fit.cross_validate(by="tank").scores.loc["measurements", "displacement"]
        codes = " ".join(finding.code for finding in fit.verdict())
        print(
            f"{title}: 90% intervals hold {scores['coverage']:.1%} of {len(measured)}, and the error is "
            f"{scores['rmse']:.4f}. A fit takes {seconds:.0f} s. Findings: {codes}",
            flush=True,
        )


def warmth(x, y, source, width, loss):
    return source * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / (2 * width**2)) + np.exp(-3 * loss * x) * (
        1 + y
    )


def plate(count, is_grid):
    """Returns the seconds, the peak GB with the user's own table, and the worst error in sds."""
    random, side = np.random.default_rng(0), round(count**0.5)
    x, y = (
        np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1)
        if is_grid
        else random.random((2, count))
    )
    design = qmc.scale(qmc.LatinHypercube(3, rng=random).random(100), *np.array([*RANGES.values()]).T)
    runs = pd.DataFrame(design.repeat(len(x), 0), columns=list(RANGES), copy=False)
    runs = runs.assign(x=np.tile(x, 100), y=np.tile(y, 100))
    runs["T"] = np.concatenate([warmth(x, y, *each) for each in design])
    gauges = pd.DataFrame(random.uniform(0.03, 0.97, (50, 2)), columns=["x", "y"])
    gauges["T"] = random.normal(warmth(gauges.x, gauges.y, **TRUTH) + 0.05 * gauges.x * gauges.y, 0.01)

    def work():
        problem = dt.Problem(
            field=["x", "y"], calibration=RANGES, outputs="T", runs=runs, measurements=gauges
        )
        fit = dt.calibrate(problem, seed=0)
        return fit.summary().loc[list(TRUTH)], fit.verdict()

    (summary, findings), seconds = timed(work)
    worst = ((summary["mean"] - pd.Series(TRUTH)) / summary["sd"]).abs().max()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {
        "CPU s": seconds,
        "peak GB": peak,
        "worst sds": worst,
        "findings": [each.code for each in findings],
    }


def nodes(_):
    rows = {}
    for count in (10_000, 30_000, 100_000):
        for kind in ("grid", "scattered"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows[count, kind] = pool.submit(plate, count, kind == "grid").result()
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    parts = {each.__name__: each for each in (tank, nodes)}
    arguments = repeats.parser(__doc__, 8)
    arguments.add_argument("part", choices=list(parts))
    options = arguments.parse_args()
    parts[options.part](options)
