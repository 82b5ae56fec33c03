"""A GPU beside one CPU thread, in seconds of the wall clock. `make gpu` runs it.

    python -m benchmarks.devices [--device cuda]
    python -m benchmarks.devices --count

`--count` needs no GPU. On an emulated device it counts what a step asks of one, now and in the last release.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import torch

from benchmarks.data import DATA
from benchmarks.release import both_versions, use

# In seconds, for each fit. The two devices work side by side, so all end within six minutes.
CAPS = {"small": 20, "outputs": 50, "measurements": 50, "aluminium": 220}


def problem_of(name):
    from benchmarks import problems, size_cases

    if name in size_cases.CASES:
        return size_cases.CASES[name](0).problem
    if name == "aluminium":
        return problems.aluminium(DATA)
    small = size_cases.many_outputs(0, outputs=1).problem
    if name == "small":
        return small
    priors = {"t0": torch.distributions.Beta(2.0, 2.0), "t1": torch.distributions.Gamma(4.0, 10.0)}
    return small.replace(
        runs=None, calibration=priors, simulator=lambda x0, t0, t1: t0 + torch.sin(2 * x0 + t1)
    )


def fitted(name, device):
    import dcto_torch as dt

    problem, calibrate, began = problem_of(name), dt.calibrate, time.monotonic()
    fit = calibrate(problem, max_seconds=CAPS[name], seed=0, device=device)
    seconds, codes = time.monotonic() - began, [finding.code for finding in fit.verdict()]
    return seconds, "not-converged" not in codes, fit.summary().loc[list(problem.calibration)]


def race(names, device):
    from dcto_torch.problem.problem import specification_of
    from dcto_torch.studies.devices import device_for

    rows, context = {}, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as pool:
        on_cpu = {name: pool.submit(fitted, name, "cpu") for name in names}
        on_device = {name: fitted(name, device) for name in names}
        for name, (seconds, converged, summary) in on_device.items():
            slower, its_converged, other = on_cpu[name].result()
            rows[name] = {
                "CPU": slower,
                device: seconds,
                "ratio": slower / seconds,
                "converged": f"{its_converged}, {converged}",
                "largest gap in sds": ((summary["mean"] - other["mean"]).abs() / other["sd"]).max(),
                "auto takes": device_for(specification_of(problem_of(name)), "auto"),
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
    arguments.add_argument("--cases", nargs="+", choices=list(CAPS), default=list(CAPS))
    arguments.add_argument("--count", action="store_true")
    options = arguments.parse_args()
    has_data = (DATA / "aluminium_runs.csv").exists()
    count() if options.count else race(
        [n for n in options.cases if has_data or n != "aluminium"], options.device
    )
