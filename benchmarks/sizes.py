"""Ordinary larger jobs beside the last release, from the tables to the report. Needs Linux or macOS.

    python -m benchmarks.sizes [--cases outputs series] [--seeds 1] [--cap 600]

Each version does each job on one thread of a fresh process, and is stopped at the cap, in CPU seconds.
"""

import argparse
import multiprocessing
import resource
import signal
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks.release import both_versions, use
from benchmarks.repeats import timed

NAMES = ["outputs", "measurements", "series", "copper-runs", "copper-formula", "design", "inputs"]


class Capped(BaseException):
    pass


def stop(*_):
    raise Capped


def one_job(name, seed, cap):
    import matplotlib.figure  # noqa: F401

    import dcto_torch as dt
    from benchmarks.size_cases import CASES

    assert Path(dt.__file__).is_relative_to(sys.path[0])
    job, row, verbs = CASES[name](seed), {}, (dt.calibrate, dt.dcto)
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, cap)
    try:
        result, row["calibrate"] = timed(verbs[0], job.problem, seed=seed)
        row |= held(result.summary(), job.truth)
        if job.goals:
            result, row["design"] = timed(verbs[1], result, job.goals, seed=seed)
            real = job.reality(pd.DataFrame([result.recommended]).to_numpy()).iloc[0]
            limits = [real[name] <= goal.limit for name, goal in job.goals.items() if hasattr(goal, "limit")]
            row["limits kept"] = f"{sum(limits)} of {len(limits)}"
        with tempfile.TemporaryDirectory() as folder:
            row["save and report"] = timed(written, result, Path(folder))[1]
        row["converged"] = "not-converged" not in [finding.code for finding in result.verdict()]
        row["total"] = sum(row.get(part, 0) for part in ("calibrate", "design", "save and report"))
    except Capped:
        row |= {"converged": False, "total": cap, "capped": True}
    signal.setitimer(signal.ITIMER_PROF, 0)
    return row | {
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        / 2 ** (30 if sys.platform == "darwin" else 20)
    }


def written(result, folder):
    result.save(folder / "result.dcto")
    result.report(folder / "report.html")


def held(summary, truth):
    inside = [summary.loc[name, "q05"] <= value <= summary.loc[name, "q95"] for name, value in truth.items()]
    return {"truths held": f"{sum(inside)} of {len(inside)}"} if inside else {}


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--cases", nargs="+", choices=NAMES, default=NAMES)
    arguments.add_argument("--seeds", type=int, default=1)
    arguments.add_argument("--cap", type=float, default=600)
    options, context = arguments.parse_args(), multiprocessing.get_context("spawn")
    with both_versions() as folders:
        for name in options.cases:
            for seed in range(options.seeds):
                rows = {}
                for version, folder in zip(("release", "now"), folders, strict=True):
                    with ProcessPoolExecutor(1, context, use, (folder,)) as pool:
                        rows[version] = pool.submit(one_job, name, seed, options.cap).result()
                ratio = rows["release"]["total"] / rows["now"]["total"]
                table = pd.DataFrame.from_dict(rows, orient="index").round(2).to_string()
                print(f"{name}, seed {seed}: {ratio:.1f} times faster\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
