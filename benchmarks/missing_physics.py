"""Do the intervals of θ_c survive missing physics? Today's default bias beside the additive one of 0.1.0.

Each repeat draws a true constant and 15 measurements. With --exact, reality is the simulator itself, which
shows what the further terms cost in width.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks.physics import CASES, latin_hypercube
from benchmarks.repeats import parser, run_all

BIASES = {"default": None, "additive": dt.Discrepancy(relative=0, drift=0)}


def repeat(name, source, bias, exact, seed):
    case, random = CASES[name], np.random.default_rng([list(CASES).index(name), seed])
    case = replace(case, reality=case.simulator) if exact else case
    truth = case.truth(random)
    fit = dt.calibrate(case.problem(truth, random, source == "runs", discrepancy=BIASES[bias]), seed=seed)
    rows, sites = fit.summary().loc[list(truth)], latin_hypercube(case.sites, 100, random)
    with warnings.catch_warnings(action="ignore"):
        errors = fit.predict(sites)["y_mean"] - case.reality(**sites, **truth)
    return {
        "covers": pd.Series(truth).between(rows["q05"], rows["q95"]).mean(),
        "width": ((rows["q95"] - rows["q05"]) / np.ptp(list(case.constants.values()), axis=1)).mean(),
        "error": np.sqrt(np.mean(errors**2)) / case.noise,
        "converged": float(all(finding.code != "not-converged" for finding in fit.verdict())),
    }


def main():
    arguments = parser(__doc__, 30)
    arguments.add_argument("--sources", nargs="+", default=["function", "runs"])
    arguments.add_argument("--biases", nargs="+", default=list(BIASES))
    arguments.add_argument("--exact", action="store_true")
    options = arguments.parse_args()
    for source in options.sources:
        jobs = [
            {"name": name, "source": source, "bias": bias, "exact": options.exact, "seed": seed}
            for seed in range(options.repeats)
            for name in CASES
            for bias in options.biases
        ]
        rows = run_all(repeat, jobs, options).drop(columns=["source", "exact", "seed"])
        table = rows.groupby(["name", "bias"], sort=False).mean().unstack(sort=False)
        table.loc["mean"] = table.mean()
        print(f"\nFrom {source}, {options.repeats} repeats\n{table.round(2).to_string()}")


if __name__ == "__main__":
    main()
