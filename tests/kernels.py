"""GPyTorch kernels and BoTorch models as users bring them."""

import warnings

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels
from gpytorch.mlls import ExactMarginalLogLikelihood


class Disguised(kernels.RBFKernel):
    """The same numbers, under a class that the accelerator does not know."""


class Unbatched(kernels.Kernel):
    """Written for one matrix of points and one value of its parameter, as a first kernel often is."""

    def __init__(self):
        super().__init__()
        self.register_parameter("rate", torch.nn.Parameter(torch.tensor(1.5)))

    def forward(self, x1, x2, diag=False, **_):
        matrix = torch.exp(-self.rate.square() * (x1[:, None] - x2[None]).square().sum(-1))
        return matrix.diagonal() if diag else matrix


def single_task_gp(runs, inputs, outputs, **options):
    X, Y = (torch.tensor(runs[list(names)].to_numpy()) for names in (inputs, outputs))
    model = SingleTaskGP(X, Y, **{"input_transform": Normalize(len(inputs))} | options)
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model
