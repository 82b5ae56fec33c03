"""Theophylline against stock NUTS and on subjects left out; titanium's cost and coverage.

python -m benchmarks.specimens theophylline [--seeds 2] [--draws 300]
python -m benchmarks.specimens titanium [--own ABn] [--specimens 196] [--no-bias] [--hold] [--by specimen]
"""

import argparse
import resource

import pandas as pd
import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_median

import dcto_torch as dt
from benchmarks.data import DATA
from benchmarks.repeats import timed
from benchmarks.specimen_cases import theophylline, titanium
from dcto_torch.inference.convergence import diagnose

HOURS = {"time": [0.5, 1, 1.5, 2, 3, 4, 6, 12]}


def doses(seeds):
    for seed in range(seeds):
        for gauge in (False, True):
            fit, seconds = timed(dt.calibrate, theophylline(noise=dt.Noise(gauge=gauge)), seed=seed)
            goals = {"dose": dt.Maximize(), "concentration": dt.Below(10, share=0.9)}
            dose = dt.dcto(fit, goals, HOURS, seed=seed).recommended["dose"]
            print(f"seed {seed}, gauge={gauge}: {seconds:.1f} s, dose {dose:.2f}", flush=True)


def against_nuts(count):
    fit, seconds = timed(dt.calibrate, theophylline(), seed=0)
    summary = fit.summary().head(7)
    print(f"Ours: {seconds:.0f} s, {summary['ess'].min() / seconds:.0f} ESS a second", flush=True)
    pyro.set_rng_seed(0)
    # From Pyro's usual start, and with its deepest trees, sixty steps of warm-up take minutes.
    kernel = NUTS(fit.pyro_model, max_tree_depth=6, init_strategy=init_to_median)
    stock = MCMC(kernel, count, 150, disable_progbar=True)
    _, seconds = timed(stock.run)
    draws = pd.DataFrame({name: stock.get_samples()[name] for name in summary.index})
    ess = diagnose(draws.to_numpy().T[:, None]).ess
    errors = summary["sd"] * (1 / ess + 1 / summary["ess"]) ** 0.5
    print(
        summary[["q05", "q50", "q95"]]
        .assign(nuts=draws.median(), z=(summary["mean"] - draws.mean()) / errors)
        .round(4)
    )
    print(f"NUTS: {seconds:.0f} s, {ess.min() / seconds:.2f} ESS a second", flush=True)
    print(fit.cross_validate(by="subject", folds=4))


def held_out(rows):
    """For one fit in place of many: every fourth laboratory, and every fifth specimen of the others."""
    whole = rows["laboratory"].isin(sorted(set(rows["laboratory"]))[::4])
    single = rows["specimen"].isin(sorted(set(rows["specimen"][~whole]))[::5])
    return {
        "specimens": rows[single],
        "laboratories": rows[whole],
        **dict(list(rows[whole].groupby("laboratory"))),
    }


def curves(options):
    problem = titanium(options.own, options.specimens, not options.no_series, discrepancy=not options.no_bias)
    rows, held = pd.read_csv(DATA / "titanium_curves.csv"), {}
    if options.hold:
        held = held_out(rows)
        problem = problem.replace(measurements=rows.drop(pd.concat(held.values()).index))
    fit, seconds = timed(dt.calibrate, problem, seed=0, max_seconds=options.seconds)
    summary, memory = fit.summary(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(summary.drop([name for name in summary.index if name[1:2] == "["]).round(3).to_string())
    print(
        f"{seconds:.0f} s, {memory:.2f} GB, least ESS {summary['ess'].min():.0f}, R-hat "
        f"{summary['r_hat'].max():.3f}"
    )
    print([finding.code for finding in fit.verdict()], flush=True)
    for name, part in held.items():
        print(f"{name}, {part['specimen'].nunique()} curves:\n{fit.score(part).round(3)}", flush=True)
    for by in options.by:
        checked, seconds = timed(fit.cross_validate, by, options.folds)
        print(f"By {by}, in {seconds:.0f} s:\n{checked}", flush=True)
        inside = checked.measurements.set_index("row")["z"].abs() < 1.645
        by_curve = inside.groupby(problem.measurements["specimen"]).mean()
        print(f"With each curve counted once: {by_curve.mean():.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["theophylline", "titanium"])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--draws", type=int, default=300, help="of NUTS")
    parser.add_argument("--own", default="ABn", help="the constants that differ by specimen, of ABnCm")
    parser.add_argument("--specimens", type=int, default=196)
    parser.add_argument("--no-bias", action="store_true")
    parser.add_argument("--no-series", action="store_true", help="take a curve's errors as independent")
    parser.add_argument("--hold", action="store_true", help="score some curves that the fit does not see")
    parser.add_argument("--by", nargs="*", default=[], choices=["specimen", "laboratory"])
    parser.add_argument("--folds", type=int)
    parser.add_argument("--seconds", type=float, help="a cap on the first fit")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.case == "titanium":
        curves(options)
    else:
        against_nuts(options.draws)
        doses(options.seeds)
