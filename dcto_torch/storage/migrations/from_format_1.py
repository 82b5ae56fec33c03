"""Turns format 1, which release 0.1.0 wrote, into format 2."""

import numpy as np
import pandas as pd

from dcto_torch.storage.migrations.parts import Part, change_parts


def upgrade(kind: str, content: Part) -> None:
    changes = {
        "problem": _problem,
        "emulator": _emulator,
        "fit": _fit,
        "brief": _brief,
        "design": _design,
        "campaign": _campaign,
    }
    change_parts(kind, content, changes)


def _problem(problem: Part) -> None:
    arguments = problem["arguments"]
    arguments |= dict.fromkeys(("transform", "noise", "group", "derived", "scatter"))
    if isinstance(arguments["discrepancy"], dict):
        arguments["discrepancy"]["fields"] |= dict.fromkeys(("relative", "drift", "group"))
    for scaling in (problem["input_scaling"], problem["output_scaling"]):
        columns = len(scaling["offset"])
        scaling |= {"warps": ("linear",) * columns, "counts": (0,) * columns}
    # The flag stands for that release's model. The next step states it as options.
    problem |= {"spreads": problem["output_scaling"]["width"], "first_release": True}


def _emulator(emulator: Part) -> None:
    """Replaces the hyperparameters by the raw parameters of a GPyTorch model, which are logarithms."""
    variance, roughness, nugget = map(emulator.pop, ("variance", "roughness", "nugget"))
    lengthscale = _lengthscale(emulator["kernel"], emulator["power"], roughness)
    emulator["parameters"] = {
        # A nugget may be zero.
        "likelihood.noise_covar.raw_noise": np.log(np.maximum(nugget, 1e-300))[:, np.newaxis],
        "covar_module.kernels.0.raw_outputscale": np.log(variance),
        "covar_module.kernels.0.base_kernel.raw_lengthscale": np.log(lengthscale)[:, np.newaxis],
    }


def _lengthscale(kernel: str, power: float, roughness: np.ndarray) -> np.ndarray:
    """Returns GPyTorch's ℓ for the roughness β, which is defined by k(d) ≈ 1 - β |d|^power near d = 0."""
    if kernel == "power-exponential" and power != 2:
        return roughness ** (-1 / power)
    return ({"matern32": 2 / 3, "matern52": 6 / 5}.get(kernel, 2) * roughness) ** -0.5


def _fit(fit: Part) -> None:
    fit |= {"sampler": "hmc" if fit["sampled"] else None, "doubt": None, "spending": None}


def _brief(brief: Part) -> None:
    for _, goal in brief["goals"]:
        goal["fields"]["at"] = None
        if goal["class"] in ("Below", "Above"):
            goal["fields"]["share"] = None


def _design(design: Part) -> None:
    design |= {"yields": pd.DataFrame(), "fractions": [], "sampler": None, "doubt": None}


def _campaign(campaign: Part) -> None:
    campaign |= {"kernel witness": None, "gains": ()}
