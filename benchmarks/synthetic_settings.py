"""The settings behind the published tables of the synthetic study, through the public API.

The papers standardise the output by a mean of 0.4536 and a standard deviation of 0.1912. Ours comes from the
same simulator over the same ranges and agrees within 1%, so their priors carry over as they are.
"""

import numpy as np
import torch
from torch.distributions import Beta, Gamma

import dcto_torch as dt


def _number(value):
    return torch.tensor(value, dtype=torch.float64)


GOALS = {"y": dt.Minimize(target=0.0)}
AT = {"x": np.linspace(0.5, 1.0, 15)}
GAP = dt.Gap(variance=Gamma(_number(4.0), _number(1 / 0.125)))


def problem_options(study):
    """The known noise, and a discrepancy whose prior mean is the true average bias, which no user knows."""
    if study.case == "f0":
        return {"noise_sd": study.noise_sd, "discrepancy": False}
    x, t_d = np.meshgrid(np.linspace(0.5, 1, 101), np.linspace(0, 5, 101))
    bias = study.reality(x, t_d) - study.simulator(x, study.true_t_c(t_d), t_d)
    discrepancy = dt.Discrepancy(
        mean=float(bias.mean()),
        precision=Gamma(_number(8.0), _number(1 / 4)),
        correlation=Beta(_number(8.0), _number(1.0)),
    )
    return {"noise_sd": study.noise_sd, "discrepancy": discrepancy}
