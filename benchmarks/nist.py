"""NIST's certified nonlinear regressions as calibrations, beside emcee and nautilus.

An answer is right if each 90% interval holds the certified value, and the median noise sd is within a factor
of 1.4 of the certified one. Every entrant calls the same NumPy model, under the same uniform priors.
"""

import warnings

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks.data import DATA
from benchmarks.repeats import parser, run_all, timed

MODELS = {
    "Misra1a": lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + np.exp(b2 - b3 * x)) ** (1 / b4),
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * np.exp(-(((x - b3) / b2) ** 2) / 2),
    "MGH10": lambda x, b1, b2, b3: b1 * np.exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * np.exp(-b4 * x) + b3 * np.exp(-b5 * x),
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    "Thurber": lambda x, b1, b2, b3, b4, b5, b6, b7: (
        (b1 + x * (b2 + x * (b3 + x * b4))) / (1 + x * (b5 + x * (b6 + x * b7)))
    ),
    "Gauss3": lambda x, b1, b2, b3, b4, b5, b6, b7, b8: (
        b1 * np.exp(-b2 * x) + b3 * np.exp(-(((x - b4) / b5) ** 2)) + b6 * np.exp(-(((x - b7) / b8) ** 2))
    ),
}


def case(name):
    """The measurements, and the certified values with their standard deviations."""
    rows, certified = (pd.read_csv(DATA / f"nist_{table}.csv") for table in ("measurements", "certified"))
    return rows[rows["problem"] == name], certified[certified["problem"] == name].set_index("parameter")


def ranges(certified, width):
    """From half to twice each value, widened to four standard deviations. Other widths stretch the ratios."""
    value, sd = certified.drop("noise_sd")[["value", "sd"]].to_numpy().T
    if width == "centred":
        low, high = np.array(list(ranges(certified, "narrow").values())).T
        ends = np.array([value - 100 * (value - low), value + 100 * (high - value)])
    else:
        factor = {"narrow": 2, "wide": 200}[width]
        ends = np.array([value / factor, value * factor, value - 4 * sd, value + 4 * sd])
    return dict(
        zip(certified.index.drop("noise_sd"), zip(ends.min(0), ends.max(0), strict=True), strict=True)
    )


def problem_of(model, rows, bounds):
    return dt.Problem(
        controls=["x"], calibration=bounds, outputs="y", simulator=model, measurements=rows, discrepancy=False
    )


def ours(model, rows, bounds, seed):
    fit = dt.calibrate(problem_of(model, rows, bounds), seed=seed)
    return fit, fit.draws.to_numpy(), fit.summary()["ess"].min()


def is_right(draws, certified):
    """The noise is the last column."""
    (low, middle, high), values = np.quantile(draws, [0.05, 0.5, 0.95], axis=0), certified["value"].to_numpy()
    return bool(((low <= values) & (values <= high))[:-1].all() and 1 / 1.4 < middle[-1] / values[-1] < 1.4)


def repeat(entrant, name, width, seed):
    rows, certified = case(name)
    arguments = MODELS[name], rows, ranges(certified, width), seed
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if entrant == "dcto_torch":
            (fit, draws, ess), seconds = timed(ours, *arguments)
            converged = "not-converged" not in [finding.code for finding in fit.verdict()]
        else:
            from benchmarks import nist_peers

            (converged, draws, ess), seconds = timed(getattr(nist_peers, entrant), *arguments)
    return {
        "seconds": seconds,
        "ess": float(ess),
        "right": is_right(draws, certified),
        "converged": bool(converged),
    }


def main():
    arguments = parser(__doc__, 5)
    arguments.add_argument("--entrants", nargs="+", default=["dcto_torch", "emcee", "nautilus", "pocomc"])
    arguments.add_argument("--problems", nargs="+", default=list(MODELS))
    arguments.add_argument("--widths", nargs="+", default=["narrow"], choices=["narrow", "wide", "centred"])
    options = arguments.parse_args()
    # So that no job pays for the imports.
    repeat("dcto_torch", "Misra1a", "narrow", 0)
    jobs = [
        {"entrant": entrant, "name": name, "width": width, "seed": seed}
        for seed in range(options.repeats)
        for width in options.widths
        for name in options.problems
        for entrant in options.entrants
    ]
    table = run_all(repeat, jobs, options)
    table = table.assign(rate=table["ess"] / table["seconds"], silent=table["converged"] & ~table["right"])
    counts = {name: (name, "sum") for name in ("right", "converged", "silent")}
    times = {
        "median s": ("seconds", "median"),
        "most s": ("seconds", "max"),
        "ESS a second": ("rate", "median"),
    }
    print(table.groupby(["width", "name", "entrant"], sort=False).agg(**counts, **times).round(1).to_string())
    overall = {"ESS a second, geometric mean": ("rate", lambda rates: np.exp(np.log(rates).mean()))}
    print(table.groupby(["width", "entrant"], sort=False).agg(**counts, **overall).round(1).to_string())


if __name__ == "__main__":
    main()
