"""Several experiments in one calibration.

python -m benchmarks.experiments carotene [--seeds 5]      against the published estimates
python -m benchmarks.experiments aluminium [--report FILE]  together, and each alone
python -m benchmarks.experiments disagreement [--seeds 100] false alarms, and true ones
"""

import argparse

import numpy as np
import pandas as pd

import dcto_torch as dt
from benchmarks import experiment_cases
from benchmarks.data import DATA
from benchmarks.repeats import timed

SHAPES = [
    lambda x, a, b: a * x + b,
    lambda x, a, b: a * np.exp(-b * x),
    lambda x, a, b: a * x / (b + x),
    lambda x, a, b: np.sin(a * x) + b * x**2,
]


def carotene(options):
    published = pd.read_csv(DATA / "carotene_reference.csv", index_col="parameter")
    for seed in range(options.seeds):
        fit, seconds = timed(dt.calibrate, experiment_cases.carotene(DATA), seed=seed)
        logs = np.log(fit.draws[published.index])
        errors = (logs.mean() - np.log(published["published"])) / published["log_sd"]
        widths = logs.std() / published["log_sd"] - 1
        print(
            f"seed {seed}: {seconds:.1f} s, worst estimate {errors.abs().max():.2f} sd off, worst sd "
            f"{widths.abs().max():.0%} off, findings {[each.code for each in fit.verdict()]}",
            flush=True,
        )


def aluminium(options):
    fit, seconds = timed(dt.calibrate, experiment_cases.aluminium(DATA), seed=0)
    print(fit, f"\n{seconds:.0f} s, by {fit.sampler}", flush=True)
    if options.report:
        fit.report(options.report)


def experiments(seed, factor):
    """Two or three of them, of varied shapes, sizes and noise. In the first, a is that `factor` larger."""
    random = np.random.default_rng(seed)
    truth, stated = dict(zip("ab", random.uniform(0.7, 1.6, 2), strict=True)), {}
    for place in range(random.integers(2, 4)):
        shape, x = SHAPES[random.integers(len(SHAPES))], random.uniform(0, 2, random.integers(6, 30))
        sd = 10 ** random.uniform(-2, -1)
        y = random.normal(shape(x, truth["a"] * (1 if place else factor), truth["b"]), sd)
        stated[f"rig {place}"] = dt.Problem(
            controls={"x": (0, 2)},
            calibration={"a": (0.2, 4), "b": dt.Log(0.2, 4)},
            outputs="y",
            simulator=shape,
            measurements={"x": x, "y": y},
            noise_sd=sd if random.random() < 0.5 else None,
            discrepancy=bool(random.random() < 0.25),
        )
    return stated


def disagreement(options):
    for factor, count in ((1.0, options.seeds), (1.5, options.seeds // 4)):
        fits = (dt.calibrate(experiments(seed, factor), ess=100, seed=seed) for seed in range(count))
        found = sum(any(each.code == "experiments-disagree" for each in fit.verdict()) for fit in fits)
        print(f"With a {factor} times as large in one experiment: found in {found} of {count}", flush=True)


def main():
    jobs = {job.__name__: job for job in (carotene, aluminium, disagreement)}
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    arguments.add_argument("job", choices=jobs)
    arguments.add_argument("--seeds", type=int, default=5)
    arguments.add_argument("--report", help="where to write aluminium's report")
    options = arguments.parse_args()
    jobs[options.job](options)


if __name__ == "__main__":
    main()
