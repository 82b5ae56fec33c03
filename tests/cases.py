"""Problems that several test files share."""

import numpy as np
import pandas as pd
import torch

import dcto_torch as dt
from dcto_torch.inference.chains import Task, last_of
from dcto_torch.inference.density import Density
from dcto_torch.inference.samplers.choice import sampler_for
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of

CPU = torch.device("cpu")
ADDITIVE = dt.Discrepancy(relative=0, drift=0)
"""For tests of something other than the bias, where its further terms would only cost time."""


def vibration(folder, **changes):
    return dt.Problem(
        controls=["mass"],
        calibration=["modulus"],
        design=["gain"],
        outputs=["damping"],
        runs=folder / "vibration_runs.csv",
        measurements=folder / "vibration_measurements.csv",
    ).replace(**changes)


def four(folder):
    return dt.Problem(
        controls=["x1", "x2"],
        calibration=dict.fromkeys(["t1", "t2", "t3", "t4"], (0, 1)),
        outputs=["y"],
        runs=folder / "four_runs.csv",
        measurements=folder / "four_measurements.csv",
    )


def two_outputs(x, d, a, b):
    return {"y": np.sin(3 * a * x) + b * d, "z": a * d**2 - np.cos(2 * b + x)}


def small(runs=24, rows=9, seed=0, **changes):
    """Two outputs and two unknowns, with replicates and with gaps in the measurements."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(size=(runs, 4)), columns=["x", "d", "a", "b"])
    sites = pd.DataFrame(random.uniform(size=(rows - 2, 2)), columns=["x", "d"]).iloc[
        [*range(rows - 2), 0, 0]
    ]
    measured = sites.assign(**two_outputs(sites.x, sites.d, 0.6, 0.3)).reset_index(drop=True)
    measured[["y", "z"]] += random.normal(0.1, 0.05, (rows, 2))
    measured.loc[[1, rows - 1], "z"] = np.nan
    arguments = {
        "controls": ["x"],
        "design": ["d"],
        "calibration": {"a": (0, 1), "b": (0, 1)},
        "outputs": ["y", "z"],
        "runs": table.assign(**two_outputs(**table)),
        "measurements": measured.assign(error=random.uniform(0.02, 0.1, rows)),
    }
    return dt.Problem(**arguments | changes)


def compiled_of(problem, full=False):
    spec = specification_of(problem)
    return compile_problem(spec, simulator_model_for(spec, CPU), CPU, full)


def coordinates(compiled, count, seed=0, spread=0.7):
    shape = (count, compiled.parameters.dimensions)
    return spread * torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def codes(result):
    return [finding.code for finding in result.verdict()]


def chains_of(density, sampler="auto", ess=1000, most=4000, seed=0):
    task = Task(density, lambda u: u.movedim(-1, 0), ess, most, torch.Generator().manual_seed(seed))
    return last_of(sampler_for(sampler).stages(task), task)


def mixture(modes, dimensions, seed, widest=0.03):
    """A density of Gaussians with sds from 0.02 up, anywhere in the prior; their centres and shares."""
    random = np.random.default_rng(seed)
    centres, sds, weights = map(
        torch.tensor,
        (
            random.normal(size=(modes, dimensions)),
            *random.uniform([[0.02], [1]], [[widest], [4]], (2, modes)),
        ),
    )
    shares = weights / weights.sum()

    def log_density(u):
        squares = (u.unsqueeze(-2) - centres).square().sum(-1) / sds**2
        return (shares.log() - dimensions * sds.log() - squares / 2).logsumexp(-1)

    return Density(log_density, dimensions), centres, shares
