"""The whole public call, from the files."""

import math
import time

import numpy as np
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from gpytorch.priors import LogNormalPrior
from torch.distributions import HalfNormal, LogNormal

from benchmarks.peers.timing import Timing, serve
from dcto_torch import Discrepancy, Emulator, Noise, Problem, calibrate
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of


def problem_of(job):
    case, noise = job.case, None
    # One row of measurements cannot teach the noise.
    if job.model == "unbiased" or case.variance_per_unit:
        measured = case.columns(job.folder, "measurements", case.outputs).mean(0)
        noise = dict(zip(case.outputs, np.sqrt(case.variance(measured)).tolist(), strict=True))
    problem = Problem(
        controls=case.controls,
        design=case.design,
        calibration=dict.fromkeys(case.calibration, case.bounds),
        outputs=case.outputs,
        runs=case.path(job.folder, "runs"),
        measurements=case.path(job.folder, "measurements"),
        noise_sd=noise,
        discrepancy=False if job.model == "unbiased" else None,
    )
    return as_kohgpjax(problem, job) if job.model == "full" else problem


def as_kohgpjax(problem, job):
    """With the kernels and priors of `run_kohgpjax`."""
    sd = float(job.case.columns(job.folder, "runs", job.case.outputs).std())
    inputs = len(job.case.controls + job.case.design + job.case.calibration)
    correlation = RBFKernel(ard_num_dims=inputs, lengthscale_prior=LogNormalPrior(0.0, 1.0))
    kernel = ScaleKernel(correlation, outputscale_prior=LogNormalPrior(2 * math.log(1.5), 2.0))
    return problem.replace(
        emulator=Emulator(mean=ZeroMean(), kernel=kernel, nugget=1e-4),
        discrepancy=Discrepancy(sd=HalfNormal(0.5 * sd), lengthscale=LogNormal(math.log(0.7), 0.6)),
        noise=Noise(sd=LogNormal(math.log(0.07 * sd), 1.5)),
    )


def density_of(job):
    """Our compiled model and its density, for a peer to sample."""
    with torch.no_grad():
        spec, cpu = specification_of(problem_of(job)), torch.device("cpu")
        compiled = compile_problem(spec, simulator_model_for(spec, cpu), cpu)

    def report(coordinates):
        return compiled.report(compiled.values_at(torch.as_tensor(coordinates)))

    return calibration_density(compiled), report


def run(job):
    start = time.process_time()
    calibration = calibrate(
        problem_of(job), "full" if job.model == "full" else "modular", ess=job.ess, seed=job.seed
    )
    seconds = time.process_time() - start
    draws = calibration._fit.draws
    return Timing.of(job, draws.names, draws.values, seconds)


if __name__ == "__main__":
    serve(run)
