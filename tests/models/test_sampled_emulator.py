"""`method="full"`, against emulators that are built by GPyTorch with the sampled hyperparameters."""

from dataclasses import replace

import pytest
import torch
from gpytorch import kernels, priors
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.kernels import VARIANCE, named_hyperparameters
from dcto_torch.gp.modules import unconstrained
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of
from tests.cases import CPU, small
from tests.models.test_simulator_models import random, series


def own_kernel():
    return kernels.RQKernel(ard_num_dims=4, lengthscale_prior=priors.LogNormalPrior(0.0, 0.5))


CASES = {
    "their kernel": (
        lambda: small(12, emulator=dt.Emulator(kernel=own_kernel(), mean="constant", nugget=1e-4)),
        "emulator_lengthscale[z, b]",
    ),
    "a series": (
        lambda: series(12, emulator=dt.Emulator(kernel="gaussian", mean="constant", nugget=1e-4)),
        "emulator_lengthscale[z, vector 1, b]",
    ),
}


def rebuilt(emulator, values):
    gp, variance = emulator.gp, values["emulator_variance"]
    if "emulator_roughness" in values:
        moved = named_hyperparameters(
            emulator.form.factored(gp).family, variance, values["emulator_roughness"]
        )
    else:
        moved = {name.removeprefix("emulator/"): v for name, v in values.items() if "emulator/" in name}
    raw = {}
    for name, value in (moved | {VARIANCE: variance}).items():
        own = gp.kernel.get_parameter(name)
        raw[gp.name_of(own)] = unconstrained(gp.kernel, name, value.reshape(own.shape))
    return replace(emulator, gp=gp.with_raw(raw))


@pytest.mark.parametrize("name", CASES)
def test_each_draw_has_the_likelihoods_of_an_emulator_with_its_hyperparameters(name):
    problem, label = CASES[name]
    spec = specification_of(problem())
    model = simulator_model_for(spec, CPU)
    full = compile_problem(spec, model, CPU, full=True)
    values = full.values_at(0.6 * random(3, full.parameters.dimensions) - 0.3)
    measured, runs = (block.log_likelihoods(values).sum(-1) for block in full.blocks)
    assert full.report(values)[label].std() > 0
    assert any("held at its fitted alpha" in note for note in full.approximations) == (name == "their kernel")
    for draw in range(3):
        own = {name: each[draw] for name, each in values.items()}
        emulator = rebuilt(model.gp_emulator, own)
        fixed = compile_problem(spec, replace(model, coefficients=emulator) if model.basis else emulator, CPU)
        assert_close(measured[draw], fixed.log_likelihood({n: v[None] for n, v in own.items()})[0].detach())
        inputs, outputs = emulator.gp.data
        prior = emulator.gp.likelihood(emulator.gp.forward(inputs))
        dense = torch.distributions.MultivariateNormal(prior.mean, prior.covariance_matrix)
        assert_close(runs[draw], dense.log_prob(outputs).sum().detach(), rtol=1e-6, atol=1e-6)
