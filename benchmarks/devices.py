"""A GPU beside one CPU thread, in seconds of the wall clock. `make gpu` runs it.

    python -m benchmarks.devices [--device cuda]
    python -m benchmarks.devices --count

`--count` needs no GPU. On an emulated device it counts what a step asks of one, now and in the last release.
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import torch

from benchmarks.data import DATA
from benchmarks.release import both_versions, use

# In seconds, for each fit. The GPU's are made first, and then the CPU's side by side.
CAP = 60
ON_REAL_DATA = ("vibration", "four", "theophylline", "copper-formula", "aluminium", "unbiased")
CASES = (
    *("small", "priors", "3 outputs", "10 outputs", "50 outputs"),
    *("20 measurements", "100 measurements", "1500 measurements", "series", "batches", *ON_REAL_DATA),
)


def problem_of(name):
    from benchmarks import problems, size_cases, specimen_cases

    def with_priors():
        priors = {"t0": torch.distributions.Beta(2.0, 2.0), "t1": torch.distributions.Gamma(4.0, 10.0)}
        return problem_of("small").replace(
            runs=None, calibration=priors, simulator=lambda x0, t0, t1: t0 + torch.sin(2 * x0 + t1)
        )

    *count, kind = name.split()
    if kind in size_cases.CASES:
        return size_cases.CASES[kind](0, *map(int, count)).problem
    if kind in ("vibration", "four", "aluminium"):
        return getattr(problems, kind)(DATA)
    return {
        "small": lambda: problem_of("1 outputs"),
        "priors": with_priors,
        "batches": specimen_cases.batches,
        "theophylline": specimen_cases.theophylline,
        "unbiased": lambda: problem_of("aluminium").replace(discrepancy=False),
    }[kind]()


def fitted(name, device, seed=0):
    import dcto_torch as dt

    problem, calibrate, began = problem_of(name), dt.calibrate, time.monotonic()
    fit = calibrate(problem, max_seconds=CAP, seed=seed, device=device)
    seconds, codes = time.monotonic() - began, [finding.code for finding in fit.verdict()]
    return seconds, "not-converged" not in codes, fit.summary().loc[list(problem.calibration)]


def start(device):
    """Returns the seconds that a process's first fit takes beyond the same fit again."""
    torch.set_num_threads(1)
    return fitted("small", device)[0] - fitted("small", device)[0]


def over_the_faster(taken, on_cpu, on_device):
    return f"{taken} {(on_cpu if taken == 'cpu' else on_device) / min(on_cpu, on_device):.2f}"


def race(names, device, seed):
    from dcto_torch.problem.problem import specification_of
    from dcto_torch.studies.devices import device_for

    rows, context = {}, multiprocessing.get_context("spawn")
    at_first = {name: device_for(specification_of(problem_of(name)), "auto") for name in names}
    delay = start(device)
    print(f"The first fit on {device} takes {delay:.1f} s longer.", flush=True)
    on_device = {name: fitted(name, device, seed) for name in names}
    with ProcessPoolExecutor(max(os.cpu_count() // 2, 1), context, start, ("cpu",)) as pool:
        on_cpu = {name: pool.submit(fitted, name, "cpu", seed) for name in reversed(names)}
        for name, (seconds, converged, summary) in on_device.items():
            slower, its_converged, other = on_cpu[name].result()
            taken = device_for(specification_of(problem_of(name)), "auto")
            rows[name] = {
                "CPU": slower,
                device: seconds,
                "ratio": slower / seconds,
                "converged": f"{its_converged}, {converged}",
                "largest gap in sds": ((summary["mean"] - other["mean"]).abs() / other["sd"]).max(),
                "auto, at first": over_the_faster(at_first[name], slower, seconds + delay),
                "later": over_the_faster(taken, slower, seconds),
            }
    print(torch.cuda.get_device_name(device) if device.startswith("cuda") else device)
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


def counted(name):
    import dcto_torch as dt
    from dcto_torch.inference.density import Density
    from tests.second_device import FAR, second_device

    problem, calibrate, calls, plain = problem_of(name), dt.calibrate, [], Density._pieces

    def pieces(self, positions):
        for function, piece in plain(self, positions):
            before = counts.copy()
            yield function, piece
            calls.append([len(piece), *((counts - before)[kind] for kind in ("operations", "waits"))])

    with second_device() as counts, mock.patch.object(Density, "_pieces", pieces):
        calibrate(problem, max_draws=48, seed=0, device=FAR)
    points, operations, waits = np.array(calls).T
    return {
        "calls": len(calls),
        "most points in one": points.max(),
        "operations in one": np.median(operations),
        "waits in one": np.median(waits),
        "waits in all": counts["waits"],
    }


def count():
    rows, context = {}, multiprocessing.get_context("spawn")
    with both_versions() as folders:
        for version, folder in zip(("release", "now"), folders, strict=True):
            with ProcessPoolExecutor(1, context, use, (folder,)) as pool:
                rows |= {(name, version): pool.submit(counted, name).result() for name in ("small", "priors")}
    print(pd.DataFrame.from_dict(rows, orient="index").sort_index().to_string())


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--device", default="cuda")
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--count", action="store_true")
    options = arguments.parse_args()
    has_data = (DATA / "aluminium_runs.csv").exists()
    count() if options.count else race(
        [n for n in options.cases if has_data or n not in ON_REAL_DATA], options.device, options.seed
    )
