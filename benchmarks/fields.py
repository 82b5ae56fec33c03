"""Fields: Sandia's tanks, and the cost of a large mesh.

python -m benchmarks.fields tank | nodes | kernels
"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from itertools import product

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
    thickness = {"thickness": dt.PerGroup(None)}
    grouped = {"group": "tank", "calibration": dict.fromkeys(tank_problem().calibration) | thickness}
    for title, changes in {
        "with a bias": {},
        "with a bias, and tanks as groups": grouped,
        "the simulator alone": {"discrepancy": False},
    }.items():
        problem = tank_problem(**changes)
        fit, seconds = timed(dt.calibrate, problem, seed=0)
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


BIASES = {
    "smooth": lambda x, y, load: 0.15 * load * x * y,
    "a moving front": lambda x, y, load: 0.1 * np.tanh(12 * (x + 0.3 * y - 0.3 - 0.6 * load)),
    "a moving spot": lambda x, y, load: 0.3 * np.exp(-((x - load) ** 2 + (y - 0.4) ** 2) / 0.03),
}


def one_bias(bias, kernel, seed):
    """Measures 15 gauges at 4 loads, and predicts measurements at any place and load."""
    random, grid = np.random.default_rng(seed), np.mgrid[0:1:12j, 0:1:12j].reshape(2, -1).T
    ranges = {"load": (0, 1)} | RANGES
    design = qmc.scale(qmc.LatinHypercube(4, rng=random).random(40), *np.array([*ranges.values()]).T)
    runs = pd.DataFrame(design, columns=list(ranges)).merge(pd.DataFrame(grid, columns=["x", "y"]), "cross")
    runs["T"] = (1 + runs["load"]) * warmth(**runs.drop(columns="load"))
    gauges = pd.DataFrame(qmc.LatinHypercube(2, rng=random).random(15), columns=["x", "y"])
    seen = gauges.merge(pd.Series([0.1, 0.35, 0.65, 0.9], name="load"), "cross")
    unseen = pd.DataFrame(random.uniform(0.1, 0.9, (300, 3)), columns=seen.columns)
    for rows in (seen, unseen):
        rows["T"] = random.normal(
            (1 + rows.load) * warmth(rows.x, rows.y, **TRUTH) + BIASES[bias](**rows), 0.01
        )
    stated = {"controls": ["load"], "field": ["x", "y"], "calibration": RANGES, "outputs": "T", "runs": runs}
    problem = dt.Problem(**stated, measurements=seen, discrepancy=dt.Discrepancy(kernel=kernel))
    return dt.calibrate(problem, ess=100, seed=seed).score(unseen).iloc[0].to_dict()


def kernels(options):
    """The bias's kernel, on plates whose missing physics is known."""
    cases = product(BIASES, ("gaussian", "matern52", "matern32"), range(options.repeats))
    jobs = [dict(zip(("bias", "kernel", "seed"), each, strict=True)) for each in cases]
    rows = repeats.run_all(one_bias, jobs, options).groupby(["bias", "kernel"], sort=False)
    print(rows[["coverage", "rmse", "log_score"]].mean().round(3))


def nodes(_):
    rows = {}
    for count in (10_000, 30_000, 100_000):
        for kind in ("grid", "scattered"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows[count, kind] = pool.submit(plate, count, kind == "grid").result()
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    parts = {each.__name__: each for each in (tank, nodes, kernels)}
    arguments = repeats.parser(__doc__, 8)
    arguments.add_argument("part", choices=list(parts))
    options = arguments.parse_args()
    parts[options.part](options)
