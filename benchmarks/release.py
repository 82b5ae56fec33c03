"""Today's defaults beside the last release's, timed in one run. Needs Linux or macOS.

    python -m benchmarks.release [--jobs outputs lynx] [--repeats 3] [--workers 2]

Each version does each job on one thread of a fresh process. Imports are not timed. The `LONG` jobs run once,
and some are stopped at their `CAPS`, in seconds.
"""

import argparse
import io
import multiprocessing
import resource
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import torch

from benchmarks.repeats import timed

RELEASE = "e2ecb24"
ROOT = Path(__file__).resolve().parents[1]
LONG = {"titanium": 1500, "unbiased": 600}
# The release may go on for many minutes on these.
CAPS = {"subjects": 60} | LONG
USUAL = [
    *("vibration", "four", "lynx", "lynx-bias", "outputs", "measurements", "series", "copper-formula"),
    *("design", "theophylline", "subjects", "aluminium"),
]


def use(folder):
    """Before the package is first imported."""
    sys.path.insert(0, str(folder))
    torch.set_num_threads(1)


@contextmanager
def both_versions(release=RELEASE):
    """The folders that hold the release's package and today's."""
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", release, "dcto_torch"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        yield folder, ROOT


def one_job(name, seed):
    import dcto_torch as dt
    from benchmarks.jobs import JOBS, Lynxes

    assert Path(dt.__file__).is_relative_to(sys.path[0])
    calibrate, dcto = dt.calibrate, dt.dcto

    def work():
        job = JOBS[name](seed)
        fit = calibrate(job.problem, seed=seed, max_seconds=CAPS.get(name))
        return dcto(fit, job.goals, seed=seed) if job.goals else fit

    result, seconds = timed(work)
    solves, peak = Lynxes.solves, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": seconds,
        "solves": solves,
        "MB": peak / 2 ** (20 if sys.platform == "darwin" else 10),
        "converged": "not-converged" not in [finding.code for finding in result.verdict()],
    }


def apart(name, seed, version, folder):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), use, (folder,)) as pool:
        row = {"job": name, "seed": seed, "version": version} | pool.submit(one_job, name, seed).result()
    print(row, file=sys.stderr, flush=True)
    return row


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--repeats", type=int, default=3)
    arguments.add_argument("--workers", type=int, default=1)
    arguments.add_argument("--release", default=RELEASE, help="its commit")
    arguments.add_argument("--jobs", nargs="+", default=[*USUAL, *LONG], help="of benchmarks/jobs.py")
    options = arguments.parse_args()
    with both_versions(options.release) as folders, ThreadPoolExecutor(options.workers) as threads:
        rows = [
            threads.submit(apart, name, seed, version, folder)
            for name in options.jobs
            for seed in range(1 if name in LONG else options.repeats)
            for version, folder in zip(("release", "now"), folders, strict=True)
        ]
        rows = pd.DataFrame([each.result() for each in rows])
    summed = {"seconds": "mean", "solves": "mean", "MB": "max", "converged": "mean"}
    table = rows.groupby(["job", "version"], sort=False).agg(summed).unstack(sort=False)
    table["ratio", ""] = table["seconds", "now"] / table["seconds", "release"]
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
