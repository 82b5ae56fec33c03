"""Do the intervals of the constants survive missing physics, and are they narrow when there is none?

    python -m benchmarks.missing_physics [--problems tuned] [--strengths 0 0.1 0.3 1] [--counts 40]
        [--decades 0] [--sources function] [--biases default fixed] [--repeats 6] [--workers 1] [--cache FILE]

Each repeat draws true constants from anywhere in their ranges, and that share of the missing physics. With
`--decades 6`, each positive constant has a log-uniform prior of six decades about its range. Widths and
scores are always over the snug range. The interval score is the width plus 20 times any miss (Gneiting and
Raftery 2007). Errors of prediction are in noise sds, inside the ranges of the settings. "Best" is
`best_fit`, judged against least squares on reality itself.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import dcto_torch as dt
from benchmarks.physics import CASES, UNTUNED, latin_hypercube
from benchmarks.repeats import parser, run_all, timed

PROBLEMS = {"tuned": CASES, "untuned": UNTUNED}
BIASES = {
    "default": None,
    "fixed": dt.Discrepancy(shrink=False),
    "additive": dt.Discrepancy(relative=0, drift=0),
    "none": False,
}
# Of a range. A least-squares value may lie on a bound, which draws only come near.
ON_A_BOUND = 1e-4
# An exponent of a thousand is no prior that anyone would state.
SNUG_ALWAYS = {"power"}


def priors(ranges, decades):
    def vague(low, high):
        middle = (low * high) ** 0.5
        return dt.Log(middle / 10 ** (decades / 2), middle * 10 ** (decades / 2))

    return {
        name: vague(*span) if decades and span[0] > 0 and name not in SNUG_ALWAYS else span
        for name, span in ranges.items()
    }


def judged(rows, truth, ranges):
    low, high, true = rows["q05"], rows["q95"], pd.Series(truth)
    missed, spans = (low - true).clip(lower=0) + (true - high).clip(lower=0), np.ptp(ranges, axis=1)
    return {
        "covers": (missed < ON_A_BOUND * spans).mean(),
        "width": ((high - low) / spans).mean(),
        "score": ((high - low + 20 * missed) / spans).mean(),
    }


def least_squares_value(case, truth, problem, bounds):
    """The constants with which the simulator is nearest to reality itself, at the measured settings."""
    sites = problem.measurements[list(case.sites)]

    def misses(values):
        return case.simulator(**sites, **dict(zip(truth, values, strict=True))) - case.reality(
            **sites, **truth
        )

    found = least_squares(misses, list(truth.values()), bounds=np.transpose(bounds), x_scale="jac", gtol=None)
    return dict(zip(truth, found.x, strict=True))


def repeat(problems, name, source, bias, count, decades, strength, seed):
    case = PROBLEMS[problems][name].at_strength(strength)
    random = np.random.default_rng([list(CASES | UNTUNED).index(name), seed, round(100 * strength)])
    truth = case.truth(random, margin=0)
    options = {"discrepancy": BIASES[bias], "calibration": priors(case.constants, decades)}
    problem = case.problem(truth, random, source == "runs", count=count, **options)
    fit, seconds = timed(dt.calibrate, problem, seed=seed, progress=False)
    sites = latin_hypercube(case.sites, 100, random)
    with warnings.catch_warnings(action="ignore"):
        predicted, real = fit.predict(sites), case.reality(**sites, **truth)
    ranges, (best, best_seconds) = list(case.constants.values()), timed(fit.best_fit)
    bounds = [
        (each.low, each.high) if isinstance(each, dt.Log) else each
        for each in options["calibration"].values()
    ]
    at_best = judged(best, least_squares_value(case, truth, problem, bounds), ranges)
    return judged(fit.summary().loc[list(truth)], truth, ranges) | {
        "best covers": at_best["covers"],
        "best width": at_best["width"],
        "error": np.sqrt(np.mean((predicted["y_mean"] - real) ** 2)) / case.noise,
        "band holds": real.between(predicted["y_lower"], predicted["y_upper"]).mean(),
        "converged": float(all(finding.code != "not-converged" for finding in fit.verdict())),
        "seconds": seconds,
        "best seconds": best_seconds,
    }


def main():
    arguments = parser(__doc__, 6)
    arguments.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    arguments.add_argument("--sources", nargs="+", default=["function"], choices=["function", "runs"])
    arguments.add_argument("--biases", nargs="+", default=["default", "fixed"], choices=list(BIASES))
    arguments.add_argument("--counts", nargs="+", type=int, default=[40])
    arguments.add_argument("--decades", nargs="+", type=int, default=[0])
    arguments.add_argument("--strengths", nargs="+", type=float, default=[0.0, 0.1, 0.3, 1.0])
    options = arguments.parse_args()
    kinds = ["source", "bias", "count", "decades", "strength"]
    settings = options.sources, options.biases, options.counts, options.decades, options.strengths
    jobs = [
        {"problems": problems, "name": name, **dict(zip(kinds, each, strict=True)), "seed": seed}
        for seed in range(options.repeats)
        for problems in options.problems
        for name in PROBLEMS[problems]
        for each in itertools.product(*settings)
    ]
    rows = run_all(repeat, jobs, options).drop(columns=["name", "seed"])
    print(f"{options.repeats} repeats\n{rows.groupby(['problems', *kinds]).mean().round(3).to_string()}")


if __name__ == "__main__":
    main()
