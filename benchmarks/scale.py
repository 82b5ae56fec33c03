"""Time and peak memory as a problem grows. Each row runs on one thread in a fresh process."""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import dcto_torch as dt
from benchmarks.data import DATA
from benchmarks.problems import aluminium
from benchmarks.repeats import timed
from benchmarks.size_cases import four_series, many_outputs, synthetic
from dcto_torch.models.density import calibration_density

TENFOLD = [{}, {"runs": 2_000}, {"measurements": 300}, {"outputs": 10}, {"parameters": 20}]
COUNTS = {"outputs": 5, "groups": 10, "times": 100}
LARGE = [{"runs": 10_000}, {"measurements": 2_000}]


def peak_megabytes():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def fit_figures(problem, seed=0):
    fit, seconds = timed(lambda: dt.calibrate(problem, seed=seed))
    summary, peak = fit.summary(), peak_megabytes()
    density, positions = calibration_density(fit._fit.compiled), fit._fit.coordinates[:16]
    gradient = min(timed(lambda: density.with_gradient(positions))[1] for _ in range(3)) / len(positions)
    figures = {"CPU s": seconds, "peak MB": peak, "ms a gradient": 1000 * gradient}
    return fit, figures | {"least ESS": summary["ess"].min(), "R-hat": summary["r_hat"].max()}


def growth_row(**sizes):
    problem, truth = synthetic(**sizes)
    fit, figures = fit_figures(problem)
    summary, scores = fit.summary().loc[truth.index], fit.cross_validate().scores
    return figures | {
        "truths in 90% interval": f"{truth.between(summary['q05'], summary['q95']).sum()} of {len(truth)}",
        "coverage, runs": scores.loc["runs", "coverage"].mean(),
        "coverage, measurements": scores.loc["measurements", "coverage"].mean(),
        "approximations": " ".join(fit.approximations),
    }


def many_groups(seed, groups):
    random = np.random.default_rng(seed)
    batch, x = np.repeat(np.arange(groups), 6), random.uniform(size=6 * groups)
    y = random.normal(1, 0.1, groups)[batch] * np.sin(2.2 * x) + 0.05 * x**2 + random.normal(0, 0.02, len(x))
    return dt.Problem(
        controls={"x": (0, 1)},
        calibration={"a": dt.PerGroup((0.5, 1.5)), "b": (1, 3)},
        outputs="y",
        simulator=lambda x, a, b: a * torch.sin(b * x),
        measurements={"batch": batch, "x": x, "y": y},
        group="batch",
    )


def count_row(of, fewer):
    """`calibrate` on `fewer` and on ten times as many, as the mean of three seeds."""
    make = {
        "outputs": lambda seed, count: many_outputs(seed, count).problem,
        "times": lambda seed, count: four_series(seed, count).problem,
        "groups": many_groups,
    }[of]
    few, many = (
        float(np.mean([timed(dt.calibrate, make(seed, count), seed=seed)[1] for seed in range(3)]))
        for count in (fewer, 10 * fewer)
    )
    return {"CPU s": few, "with ten times as many": many, "ratio": many / few}


def aluminium_row(seed):
    fit, figures = fit_figures(aluminium(DATA), seed)
    scores = fit.cross_validate().scores.loc["runs"]
    scores["rmse / sd"] = scores["rmse"] / fit.problem.runs[list(scores.index)].std()
    print(fit, scores.round(3), sep="\n\n", flush=True)
    return figures


def unbiased_aluminium_row(seed):
    problem = aluminium(DATA).replace(discrepancy=False)
    fit, seconds = timed(dt.calibrate, problem, max_seconds=600, seed=seed, progress=True)
    print(fit, flush=True)
    return {"CPU s": seconds, "least ESS": fit.summary()["ess"].min(), "R-hat": fit.summary()["r_hat"].max()}


def budget_row(verb):
    """Work of minutes, in five seconds of the wall clock."""
    problem = aluminium(DATA)
    if verb == "dcto":
        problem = synthetic(outputs=10)[0].replace(controls=["x1"], design=["x2"])
    goals = [{problem.outputs[0]: dt.Minimize()}] * (verb == "dcto")
    # Naming the verb imports it, which is not timed.
    call, began = getattr(dt, verb), time.monotonic()
    result = call(problem, *goals, max_seconds=5, seed=0)
    return {"wall s": time.monotonic() - began, "findings": sorted({each.code for each in result.verdict()})}


def report(function, **arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        row = pool.submit(function, **arguments).result()
    cells = (
        f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in row.items()
    )
    print(f"{function.__name__.removesuffix('_row')} {arguments}: {'; '.join(cells)}", flush=True)


def main():
    parts = {
        "tenfold": [(growth_row, sizes) for sizes in TENFOLD],
        "counts": [(count_row, {"of": of, "fewer": count}) for of, count in COUNTS.items()],
        "large": [(growth_row, sizes) for sizes in LARGE],
        "aluminium": [(aluminium_row, {"seed": seed}) for seed in range(3)],
        "unbiased": [(unbiased_aluminium_row, {"seed": 0})],
        "budget": [(budget_row, {"verb": verb}) for verb in ("calibrate", "dcto")],
    }
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    for part in arguments.parse_args().parts:
        for function, keywords in parts[part]:
            report(function, **keywords)


if __name__ == "__main__":
    main()
