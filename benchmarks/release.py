"""Today's defaults beside the last release's, in one run: the times, and whether the posteriors agree.

Each version has a process of its own, and they take turns on each seed. Imports are not timed.
"""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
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


def job(name, seed):
    import dcto_torch as dt
    from benchmarks import problems
    from dcto_torch import examples

    assert Path(dt.__file__).is_relative_to(sys.path[0])
    if name == "vibration, dcto":
        result, seconds = timed(dt.dcto, problems.vibration(DATA), {"damping": dt.Target(0.3)}, seed=seed)
    elif name == "beam, dcto":
        goals = {"mass": dt.Minimize(), "sag": dt.Below(0.8)}
        result, seconds = timed(dt.dcto, examples.Beam().problem(), goals, seed=seed)
    else:
        result, seconds = timed(dt.calibrate, getattr(problems, name)(DATA), seed=seed)
    return seconds, result.draws.quantile([0.05, 0.5, 0.95]).stack()


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, default=20)
    arguments.add_argument(
        "--jobs", nargs="+", default=["vibration", "four", "vibration, dcto", "beam, dcto"]
    )
    options, context, rows = arguments.parse_args(), multiprocessing.get_context("spawn"), {}
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "dcto_torch"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        pools = [ProcessPoolExecutor(1, context, use, (place,)) for place in (folder, ROOT)]
        for name in options.jobs:
            # The first seed only loads what the job needs.
            results = [
                [pool.submit(job, name, seed).result() for pool in pools] for seed in range(options.seeds + 1)
            ]
            (then, old), (now, new) = (zip(*each, strict=True) for each in zip(*results[1:], strict=True))
            old, new = pd.DataFrame(old), pd.DataFrame(new)
            z = (new.mean() - old.mean()) / np.hypot(new.sem(), old.sem())
            rows[name] = [np.mean(then), np.mean(now), np.mean(now) / np.mean(then), len(z), z.abs().max()]
        for pool in pools:
            pool.shutdown()
    columns = ["release, s", "now, s", "ratio", "quantiles", "largest difference, in standard errors"]
    print(pd.DataFrame(rows, columns).T.round(2).to_string())


if __name__ == "__main__":
    main()
