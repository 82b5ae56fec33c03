"""Do chosen experiments and steps teach more, and as much as they promise?

    python -m benchmarks.planning [chosen coverage steps] [--repeats 6] [--workers 1] [--cache FILE]

chosen: ten experiments, chosen before any measurement, against a Latin hypercube. Each constant's posterior
    variance is taken over its prior's, and averaged over the constants and the repeats.
coverage: the same with the default bias, on the problems with all their physics missing.
steps: from five runs for each input and four measurements, a budget of twelve measurements is spent by
    `next_steps` in two halves, or in a fixed split on Latin hypercubes. No split makes more than 120 runs.
    The error is the root mean square distance of the draws from the truth, in shares of the priors' ranges.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks.physics import CASES, UNTUNED, latin_hypercube
from benchmarks.planning_cases import CHOSEN, EMULATED
from benchmarks.repeats import print_tables, run_all, timed

COUNT, BUDGET, MOST_RUNS, COSTS, SPLITS = 10, 12, 120, (3, 30, 300), (0, 3, 6, 9, 11, 12)


def stated(case, **options):
    return dt.Problem(
        controls=case.sites, calibration=case.constants, outputs="y", noise_sd=case.noise, **options
    )


def measured(case, truth, sites, random):
    return sites.assign(y=random.normal(case.reality(**sites, **truth), case.noise))


def squares(case, fit, about=None):
    """The mean square of each constant's draws, about its mean or the truth, in shares of its range."""
    draws = fit.draws[list(case.constants)]
    return ((draws - (draws.mean() if about is None else pd.Series(about))) ** 2).mean() / np.ptp(
        list(case.constants.values()), axis=1
    ) ** 2


def compared(name, biased, seed):
    case, random = ((CASES | UNTUNED) if biased else CHOSEN)[name], np.random.default_rng([seed, 35])
    truth, problem = (
        case.truth(random, margin=0.05),
        stated(case, simulator=case.simulator, discrepancy=None if biased else False),
    )
    chosen, seconds = timed(dt.calibrate(problem, seed=seed).next_experiments, COUNT)
    row = {"seconds": seconds} | ({} if biased else {"least": least_variance(case, truth, random)})
    for label, sites in (("chosen", chosen), ("spread", latin_hypercube(case.sites, COUNT, random))):
        fit = dt.calibrate(problem.replace(measurements=measured(case, truth, sites, random)), seed=seed)
        rows = fit.summary().loc[list(truth)]
        row |= {
            label: squares(case, fit).mean(),
            f"{label} covers": pd.Series(truth).between(rows["q05"], rows["q95"]).mean(),
        }
    return row | {"seconds when fitted": timed(fit.next_experiments, COUNT)[1]}


def least_variance(case, truth, random):
    """What ten experiments could reach if the truth were known: a continuous A-optimal design's variance."""
    ends = {
        name: (low - (high - low) / 10, high + (high - low) / 10) for name, (low, high) in case.sites.items()
    }
    grid = latin_hypercube(ends, 3000, random).apply(lambda column: column.clip(*case.sites[column.name]))
    moved = [
        truth | {name: truth[name] + 1e-6 * (high - low)} for name, (low, high) in case.constants.items()
    ]
    slopes = np.stack([case.simulator(**grid, **each) - case.simulator(**grid, **truth) for each in moved], 1)
    slopes, weights = slopes / 1e-6 / case.noise, np.full(len(grid), 1 / len(grid))
    for _ in range(300):
        covariance = np.linalg.inv(12 * np.eye(len(truth)) + COUNT * (slopes.T * weights) @ slopes)
        weights *= np.linalg.norm(slopes @ covariance, axis=1)
        weights /= weights.sum()
    return np.trace(covariance) / len(truth)


def chosen(options):
    jobs = [
        {"name": name, "biased": False, "seed": seed} for name in CHOSEN for seed in range(options.repeats)
    ]
    means = run_all(compared, jobs, options).drop(columns=["biased", "seed"]).groupby("name").mean()
    return means.assign(ratio=means["chosen"] / means["spread"], bound=means["least"] / means["spread"])


def coverage(options):
    jobs = [
        {"name": name, "biased": True, "seed": seed}
        for seed in range(options.repeats)
        for name in CASES | UNTUNED
    ]
    return (
        run_all(compared, jobs, options)
        .drop(columns=["name", "biased", "seed"])
        .agg(["mean", "max", "count"])
    )


def spent(name, seed):
    case, random = EMULATED[name], np.random.default_rng([seed, 35])
    truth, inputs = case.truth(random, margin=0.05), case.sites | case.constants

    def with_more(tables, runs, sites):
        made = runs.assign(y=case.simulator(**runs)), measured(case, truth, sites, random)
        return [pd.concat([old, new], ignore_index=True) for old, new in zip(tables, made, strict=True)]

    def spread(tables, runs, count):
        return with_more(
            tables,
            latin_hypercube(inputs, max(runs, 1), random)[:runs],
            latin_hypercube(case.sites, max(count, 1), random)[:count],
        )

    def fitted(tables):
        return dt.calibrate(
            stated(case, runs=tables[0], measurements=tables[1], discrepancy=False), seed=seed, ess=200
        )

    @cache
    def after_split(runs, count):
        return squares(case, fitted(spread(start, runs, count)), truth).mean()

    start = spread([None, None], 5 * len(inputs), 4)
    first, row = fitted(start), {}
    for cost in COSTS:
        row |= {
            f"{cost}/{count}": after_split(min((BUDGET - count) * cost, MOST_RUNS), count) for count in SPLITS
        }
        tables, fit, left, gains = start, first, BUDGET * cost, []
        for share in (0.5, 1.0):
            with warnings.catch_warnings(action="ignore"):
                steps = fit.next_steps({"run": 1, "measurement": cost}, share * left)
            runs, sites = (steps[steps["kind"] == kind] for kind in ("run", "measurement"))
            tables = with_more(
                tables, runs[list(inputs)].astype(float), sites[list(case.sites)].astype(float)
            )
            before, fit, left = squares(case, fit), fitted(tables), left - steps["cost"].sum()
            gains.append([steps["gain"].sum(), 1 - (squares(case, fit) / before).mean()])
        row[f"{cost}/ours"] = squares(case, fit, truth).mean()
        row[f"{cost}/promised"], row[f"{cost}/gained"] = np.mean(gains, 0)
    return row


def steps(options):
    jobs = [{"name": name, "seed": seed} for seed in range(options.repeats) for name in EMULATED]
    means, rows = run_all(spent, jobs, options).groupby("name").mean(), {}
    for cost in COSTS:
        splits, ours = means[[f"{cost}/{count}" for count in SPLITS]] ** 0.5, means[f"{cost}/ours"] ** 0.5
        ratios = {"over the best": ours / splits.min(axis=1), "over the worst": ours / splits.max(axis=1)}
        rows[cost] = pd.DataFrame(ratios | {each: means[f"{cost}/{each}"] for each in ("promised", "gained")})
    return pd.concat(rows, names=["cost"])


def main():
    print_tables(__doc__, 6, chosen, coverage, steps)


if __name__ == "__main__":
    main()
