"""The whole public call with its defaults, from the files."""

import time

import numpy as np

from benchmarks.peers.timing import Timing, serve
from dcto_torch import Problem, calibrate


def problem_of(job):
    case, noise = job.case, None
    # One row of measurements cannot teach the noise.
    if not job.discrepancy or case.variance_per_unit:
        measured = case.columns(job.folder, "measurements", case.outputs).mean(0)
        noise = dict(zip(case.outputs, np.sqrt(case.variance(measured)).tolist(), strict=True))
    return Problem(
        controls=case.controls,
        design=case.design,
        calibration=dict.fromkeys(case.calibration, case.bounds),
        outputs=case.outputs,
        runs=case.path(job.folder, "runs"),
        measurements=case.path(job.folder, "measurements"),
        noise_sd=noise,
        discrepancy=None if job.discrepancy else False,
    )


def run(job):
    start = time.process_time()
    calibration = calibrate(problem_of(job), ess=job.ess, seed=job.seed)
    seconds = time.process_time() - start
    draws = calibration._fit.draws
    return Timing.of(job, draws.names, draws.values, seconds)


if __name__ == "__main__":
    serve(run)
