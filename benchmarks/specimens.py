"""Theophylline against stock NUTS and on subjects left out; titanium's cost and coverage.

python -m benchmarks.specimens theophylline [--seeds 3]
python -m benchmarks.specimens titanium [--own ABn] [--specimens 196] [--no-bias] [--by specimen] [--folds 5]
"""

import argparse
import resource

import pandas as pd
import pyro
import torch
from pyro.infer import MCMC, NUTS

import dcto_torch as dt
from benchmarks.repeats import timed
from benchmarks.specimen_cases import theophylline, titanium
from dcto_torch.inference.convergence import diagnose

HOURS = {"time": [0.5, 1, 1.5, 2, 3, 4, 6, 12]}


def against_nuts(seeds):
    for seed in range(seeds):
        fit, seconds = timed(dt.calibrate, theophylline(), seed=seed)
        summary = fit.summary().head(7)
        doses = [
            dt.dcto(each, {"dose": dt.Maximize(), "concentration": dt.Below(10, share=0.9)}, HOURS, seed=seed)
            for each in (fit, dt.calibrate(theophylline(noise=dt.Noise(gauge=True)), seed=seed))
        ]
        rate = summary["ess"].min() / seconds
        print(
            f"seed {seed}: {seconds:.1f} s, {rate:.0f} ESS a second; doses",
            *(f"{d.recommended['dose']:.2f}" for d in doses),
        )
    pyro.set_rng_seed(0)
    stock = MCMC(NUTS(fit.pyro_model), 1000, 300, disable_progbar=True)
    _, seconds = timed(stock.run)
    draws = pd.DataFrame({name: stock.get_samples()[name] for name in summary.index})
    ess = diagnose(draws.to_numpy().T[:, None]).ess
    errors = summary["sd"] * (1 / ess + 1 / summary["ess"]) ** 0.5
    print(
        summary[["q05", "q50", "q95"]]
        .assign(nuts=draws.median(), z=(summary["mean"] - draws.mean()) / errors)
        .round(4)
    )
    print(f"NUTS: {seconds:.0f} s, {ess.min() / seconds:.2f} ESS a second")
    print(fit.cross_validate(by="subject", folds=4))


def curves(options):
    problem = titanium(options.own, options.specimens, discrepancy=not options.no_bias)
    fit, seconds = timed(dt.calibrate, problem, seed=0, max_seconds=options.seconds)
    summary, memory = fit.summary(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(summary.drop([name for name in summary.index if name[1:2] == "["]).round(3))
    print(
        f"{seconds:.0f} s, {memory:.2f} GB, least ESS {summary['ess'].min():.0f}, R-hat "
        f"{summary['r_hat'].max():.3f}"
    )
    print([finding.code for finding in fit.verdict()], flush=True)
    for by in options.by:
        checked, seconds = timed(fit.cross_validate, by, options.folds)
        print(f"By {by}, in {seconds:.0f} s:\n{checked}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["theophylline", "titanium"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--own", default="ABn", help="the constants that differ by specimen, of ABnCm")
    parser.add_argument("--specimens", type=int, default=196)
    parser.add_argument("--no-bias", action="store_true")
    parser.add_argument("--by", nargs="*", default=[], choices=["specimen", "laboratory"])
    parser.add_argument("--folds", type=int)
    parser.add_argument("--seconds", type=float, help="a cap on the first fit")
    options = parser.parse_args()
    torch.set_num_threads(1)
    against_nuts(options.seeds) if options.case == "theophylline" else curves(options)
