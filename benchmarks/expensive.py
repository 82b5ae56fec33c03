"""Error against runs: waves, the same budget on a space-filling design, and PyVBMC.

    python -m benchmarks.expensive lynx [--repeats 10] [--failing 0.1]
    python -m benchmarks.expensive curves [--cases lynx two-modes bias] [--repeats 3] [--vbmc PYTHON]

The error is the largest Kolmogorov-Smirnov distance between a calibration parameter's draws and those that
the exact simulator gives. A shift of 0.25 sd makes 0.1. PYTHON is an interpreter that has PyVBMC.
"""

import json
import subprocess
import zlib
from functools import cache
from pathlib import Path

import torch
from scipy.stats import ks_2samp

import dcto_torch as dt
from benchmarks import lynx, repeats
from benchmarks.wave_cases import CASES
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of

CPU = torch.device("cpu")
# PyVBMC takes no infinite log density.
FLOOR = -1e6
BUDGETS = {
    "lynx": {"waves": [100, 150, 200], "spread": [1000]},
    "two-modes": {"waves": [40, 60, 100], "spread": [100, 300, 500]},
    "bias": {"waves": [100, 200], "spread": [200, 500, 1000]},
}


def unreliable(function, share):
    """It fails at random, but always at the same inputs."""

    def run(**inputs):
        if zlib.crc32(repr(inputs).encode()) < share * 2**32:
            raise RuntimeError("the licence server did not answer")
        return function(**inputs)

    return run


def against_stan(seed, failing):
    problem, function = CASES["lynx"]()
    problem = problem.replace(simulator=dt.Expensive(unreliable(function, failing), 300))
    fit, seconds = repeats.timed(dt.calibrate, problem, seed=seed)
    found, reference = fit.summary().loc[lynx.REFERENCE.index], lynx.REFERENCE
    return {
        "runs": len(fit.problem.runs.drop_duplicates(list(problem.calibration))),
        "worst mean, in sds": ((found["mean"] - reference["mean"]) / reference["sd"]).abs().max(),
        "worst sd, as a share": (found["sd"] / reference["sd"] - 1).abs().max(),
        "CPU seconds": seconds,
        "findings": " ".join(finding.code for finding in fit.verdict()),
    }


@cache
def reference(case):
    problem = CASES[case]()[0]
    return dt.calibrate(problem, ess=2000, seed=0).draws[list(problem.calibration)]


def distance(case, draws):
    return max(ks_2samp(draws[name], exact).statistic for name, exact in reference(case).items())


def one_budget(case, way, budget, seed, cap):
    problem, function = CASES[case]()
    if way == "waves":
        problem = problem.replace(simulator=dt.Expensive(function, budget))
    else:
        problem = problem.replace(simulator=None, runs=spread_runs(problem, function, budget, seed))
    fit, seconds = repeats.timed(dt.calibrate, problem, seed=seed, max_seconds=cap)
    findings = " ".join(sorted({finding.code for finding in fit.verdict()}))
    runs = len(fit.problem.runs[[*problem.calibration]].drop_duplicates())
    return {"runs": runs, "error": distance(case, fit.draws), "seconds": seconds, "findings": findings}


def spread_runs(problem, function, budget, seed):
    """The priors, and the ranges of any controls but the series."""
    spec = specification_of(problem)
    given = spec.arguments["controls"] | spec.arguments["calibration"]
    variables = {name: given[name] for name in spec.run_inputs}
    output = problem.outputs[0] if len(problem.outputs) == 1 else None
    runs = dt.simulate(function, variables, budget, output=output, seed=seed, progress=False)
    # The solver can overshoot zero, which has no logarithm. Waves count such a run as failed too.
    logged = list(problem.outputs) if spec.arguments["transform"] else []
    return runs.assign(**{name: runs[name].where(runs[name] > 0) for name in logged})


def by_vbmc(case, seed, python):
    """Its draws after each of its iterations. It is given the log density in our sampler's coordinates."""
    spec = specification_of(CASES[case]()[0])
    compiled = compile_problem(spec, simulator_model_for(spec, CPU), CPU)
    density, rows = calibration_density(compiled), []
    command = [
        python,
        str(Path(__file__).parent / "peers" / "run_vbmc.py"),
        str(density.dimensions),
        str(seed),
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        for message in map(json.loads, peer.stdout):
            points = torch.tensor(message["points"], dtype=torch.float64)
            if "runs" in message:
                draws = compiled.report(compiled.parameters.unpack(points)[0])
                rows.append([message["runs"], distance(case, draws)])
            else:
                print(max(float(density(points)), FLOOR), file=peer.stdin, flush=True)
    return {"curve": rows}


def curves(options):
    seeds = range(options.repeats)
    jobs = [
        {"case": case, "way": way, "budget": budget, "seed": seed, "cap": options.cap}
        for seed in seeds
        for case in options.cases
        for way in options.ways
        for budget in BUDGETS[case][way]
    ]
    if jobs:
        rows = repeats.run_all(one_budget, jobs, options)
        print(rows.to_string(index=False, float_format="{:.3g}".format))
        print(rows.groupby(["case", "way", "budget"])[["runs", "error", "seconds"]].median().round(3))
    for case in (case for case in options.cases if options.vbmc and case != "bias"):
        jobs = [{"case": case, "seed": seed, "python": options.vbmc} for seed in seeds]
        for seed, curve in enumerate(repeats.run_all(by_vbmc, jobs, options)["curve"]):
            print(f"PyVBMC, {case}, seed {seed}:", ", ".join(f"{runs}: {error:.2f}" for runs, error in curve))


def main():
    arguments = repeats.parser(__doc__, 10)
    arguments.add_argument("what", choices=["lynx", "curves"])
    arguments.add_argument("--failing", type=float, default=0.0, help="the share of runs that fail")
    arguments.add_argument("--cases", nargs="+", default=list(CASES))
    arguments.add_argument("--ways", nargs="*", default=["waves", "spread"])
    arguments.add_argument("--cap", type=float, help="the most seconds for one fit")
    arguments.add_argument("--vbmc", metavar="PYTHON")
    options = arguments.parse_args()
    if options.what == "curves":
        return curves(options)
    jobs = [{"seed": seed, "failing": options.failing} for seed in range(options.repeats)]
    rows = repeats.run_all(against_stan, jobs, options)
    print(rows.to_string(index=False, float_format="{:.3g}".format))
    are_right = (rows["worst mean, in sds"] < (0.3 if options.failing else 0.2)) & (
        rows["worst sd, as a share"] < 0.2
    )
    if are_right.mean() < 0.9:
        raise SystemExit("Missed: nine seeds in ten must have every mean and every sd right.")


if __name__ == "__main__":
    main()
