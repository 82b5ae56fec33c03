"""Today's defaults beside the last release's, timed in one run.

Each version has a process of its own, and they take turns on each seed. Imports are not timed.
The jobs "aluminium", "predict" and "predict, 5 controls" take minutes a seed, and run only when named.
"""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.data import DATA
from benchmarks.repeats import timed

RELEASE = "a897752"
ROOT = Path(__file__).resolve().parents[1]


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


def job(name, seed):
    import dcto_torch as dt
    from benchmarks import problems
    from dcto_torch import examples

    assert Path(dt.__file__).is_relative_to(sys.path[0])
    if name == "vibration, dcto":
        return timed(dt.dcto, problems.vibration(DATA), {"damping": dt.Target(0.3)}, seed=seed)[1]
    if name == "beam, dcto":
        goals = {"mass": dt.Minimize(), "sag": dt.Below(0.8)}
        return timed(dt.dcto, examples.Beam().problem(), goals, seed=seed)[1]
    if name in ("strut, dcto", "corner, dcto"):
        # With one load the default settings hold the worst, and with four they do not.
        loads = dict.fromkeys("a" if name == "strut, dcto" else "abcd", (0, 1))
        strut = dt.Problem(
            controls=loads,
            design={"area": (0.5, 8)},
            outputs="stress",
            simulator=lambda area, **loads: (1 + sum(loads.values())) / area,
        )
        return timed(dt.dcto, strut, {"area": dt.Minimize(), "stress": dt.Below(1)}, seed=seed)[1]
    if name.startswith("predict"):
        from benchmarks import size_cases

        few = name == "predict"
        problem = size_cases.synthetic()[0] if few else size_cases.many_measurements(seed, 30).problem
        points = np.random.default_rng(seed).uniform(0.05, 0.95, (100_000, len(problem.controls)))
        fit = dt.calibrate(problem, seed=seed)
        return timed(fit.predict, pd.DataFrame(points, columns=list(problem.controls)))[1]
    return timed(dt.calibrate, getattr(problems, name)(DATA), seed=seed)[1]


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--release", default=RELEASE, help="its commit")
    arguments.add_argument("--seeds", type=int, default=20)
    arguments.add_argument(
        "--jobs", nargs="+", default=["vibration", "four", "vibration, dcto", "beam, dcto"]
    )
    options, context, rows = arguments.parse_args(), multiprocessing.get_context("spawn"), {}
    with both_versions(options.release) as folders:
        pools = [ProcessPoolExecutor(1, context, use, (place,)) for place in folders]
        for pool in pools:
            # Only to load the code.
            pool.submit(job, "vibration, dcto", 0).result()
        for name in options.jobs:
            results = []
            for seed in range(options.seeds):
                results.append([pool.submit(job, name, seed).result() for pool in pools])
                print(f"{name}, seed {seed}, release and now: {np.round(results[-1], 2)}", flush=True)
            then, now = np.mean(results, axis=0)
            rows[name] = [then, now, now / then]
        for pool in pools:
            pool.shutdown()
    columns = ["release, s", "now, s", "ratio"]
    print(pd.DataFrame(rows, columns).T.round(2).to_string())


if __name__ == "__main__":
    main()
