"""Counts, logged signals, uncertain controls and random simulators.

python -m benchmarks.measurements influenza | hymod | cell | controls | inventory | epidemic [--repeats 40]
"""

import argparse
import resource
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import dcto_torch as dt
from benchmarks import measurement_cases as cases
from benchmarks.data import DATA
from benchmarks.repeats import timed
from dcto_torch import examples
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.joint_fit import refitted
from dcto_torch.studies.calibration.result import record_of

# Stan's case study of the boarding school.
STAN = pd.DataFrame({"mean": [1.735, 0.542], "sd": [0.053, 0.045]}, ["beta", "gamma"])


def influenza(_):
    for seed in range(3):
        fit, seconds = timed(dt.calibrate, cases.influenza(DATA / "influenza_counts.csv"), seed=seed)
        ours = fit.summary().loc[STAN.index]
        mean, sd = (
            ((ours["mean"] - STAN["mean"]) / STAN["sd"]).abs().max(),
            (ours["sd"] / STAN["sd"] - 1).abs().max(),
        )
        print(f"The worst mean is {mean:.2f} sd from Stan's, and the worst sd {sd:.0%}, in {seconds:.1f} s.")


def hymod(_):
    """Both records start in 2012, which only fills the stores."""
    catchment = pd.read_csv(DATA / "hymod_catchment.csv")
    is_early = catchment["date"] < "2015"
    problem = dt.Problem(
        series="date",
        signals=["rainfall", "evaporation"],
        calibration=examples.hymod([0.0], [0.0]).variables,
        outputs="discharge",
        simulator=dt.Curve(cases.discharge, vectorized=True),
        measurements=catchment[is_early],
    )
    fit, seconds = timed(dt.calibrate, problem, seed=0)
    print(
        fit,
        fit.score(catchment.assign(discharge=catchment["discharge"].mask(is_early))),
        f"{seconds:.0f} s",
        sep="\n",
    )


def cell(_):
    for discrepancy in (False, True):
        problem = cases.cell(cases.pulses(10_000, np.random.default_rng(0)), discrepancy=discrepancy)
        fit, seconds = timed(dt.calibrate, problem, seed=0)
        print(fit, f"The truth is {cases.CELL}. It took {seconds:.0f} s.", sep="\n", flush=True)


def controls(repeats):
    """A straight line beside orthogonal distance regression, and a steep curve's coverage."""
    gaps, covers = [], []
    for seed in range(repeats):
        random = np.random.default_rng(seed)
        problem, truth = cases.steep(random)
        summary = dt.calibrate(problem, seed=seed).summary()
        covers += [
            summary.loc[name, "q05"] < value < summary.loc[name, "q95"] for name, value in truth.items()
        ]
        if seed >= 10:
            continue
        true = random.uniform(0, 10, 40)
        x, y = random.normal(true, 0.5), random.normal(1 + 2 * true, 0.5)
        line = dt.Problem(
            controls=["x"],
            calibration={"a": (-10, 10), "b": (0, 5)},
            outputs="y",
            simulator=lambda x, a, b: a + b * x,
            measurements={"x": x, "y": y},
            noise_sd={"x": 0.5, "y": 0.5},
            discrepancy=False,
        )
        ours = dt.calibrate(line, ess=2000, seed=seed).summary().loc[["a", "b"]]
        orthogonal = least_squares(lambda p, x=x, y=y: (y - p[0] - p[1] * x) / np.hypot(1, p[1]), [1, 2]).x
        gaps.append(((ours["mean"] - orthogonal) / ours["sd"]).abs().max())
    print(
        f"A line is at most {max(gaps):.2f} sd from orthogonal distance regression, on {len(gaps)} data sets."
    )
    print(f"On the steep curve, 90% intervals hold {np.mean(covers):.1%} of {len(covers)} constants.")


def inventory(_):
    runs = pd.read_csv(DATA / "inventory_runs.csv")
    stocks = list(runs.columns[:-1])
    settings = runs.groupby(stocks).ngroup()
    fifths, each = np.random.default_rng(0).permutation(settings.max() + 1)[settings] % 5, []
    for fifth in range(5):
        problem = dt.Problem(controls=stocks, outputs="profit", runs=runs[fifths != fifth])
        fit, seconds = timed(dt.calibrate, problem, seed=0)
        each.append(runs[fifths == fifth].join(fit.predict(runs[fifths == fifth], of="measurement")))
    held = pd.concat(each).sort_index()
    inside = held["profit"].between(held["profit_lower"], held["profit_upper"])
    print(fit)
    for by, sds in (
        ("observed", held.groupby(stocks)["profit"].transform("std")),
        ("predicted", held["profit_sd"]),
    ):
        thirds = inside.groupby(pd.qcut(sds, 3, labels=False)).mean()
        print(
            f"By {by} scatter, from the quietest third to the noisiest: "
            f"{', '.join(f'{x:.1%}' for x in thirds)}"
        )
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"By the fifth left out: {', '.join(f'{x:.1%}' for x in inside.groupby(fifths).mean())}")
    print(
        f"90% intervals hold {inside.mean():.1%} of {len(held)} runs. A fit takes {seconds:.0f} s and "
        f"{memory:.2f} GB."
    )


def epidemic(repeats):
    """One emulator, of 100 settings run 10 times, serves every repeat. Rejection keeps 200 of 40,000."""
    random = np.random.default_rng(0)
    runs, (low, high) = cases.epidemic_runs(100, 10, random), np.transpose(list(cases.RANGES.values()))
    tried = random.uniform(low, high, (40_000, 2))
    curves, first, rows = cases.gillespie(*tried.T, random), None, []
    for truth in random.uniform(low, high, (repeats, 2)):
        seen = cases.gillespie(*truth, random)[0]
        if first is None:
            stated = {"series": "day", "calibration": cases.RANGES, "outputs": "ill", "runs": runs}
            problem = dt.Problem(
                **stated, measurements={"day": cases.DAYS, "ill": seen}, noise_sd=1, discrepancy=False
            )
            fit = first = record_of(dt.calibrate(problem, ess=200, seed=0)).fit
        else:
            spec = replace(first.spec, measurements=first.spec.measurements.assign(ill=seen))
            model = compile_problem(spec, first.compiled.simulator_model, first.settings.device)
            fit = refitted(first, model, first.settings)
        kept = tried[np.square(curves - seen).sum(1).argsort()[:200]]
        for method, draws in (("ours", fit.draws.frame()[list(cases.RANGES)]), ("rejection", kept)):
            lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
            rows += zip(
                [method] * 2, cases.RANGES, (lower < truth) & (truth < upper), upper - lower, strict=True
            )
    print(
        pd.DataFrame(rows, columns=["method", "constant", "covers", "width"])
        .groupby(["constant", "method"])
        .mean()
    )


def main():
    parts = {each.__name__: each for each in (influenza, hymod, cell, controls, inventory, epidemic)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parts", nargs="+", choices=list(parts))
    arguments.add_argument("--repeats", type=int, default=40)
    options = arguments.parse_args()
    for name in options.parts:
        parts[name](options.repeats)


if __name__ == "__main__":
    main()
