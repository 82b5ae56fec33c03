"""Each quick way to the likelihood gives what the plain way does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.priors import GammaPrior
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Gamma
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.families import gaussian_by_products
from dcto_torch.gp.points import Points
from dcto_torch.gp.tabulated import Tabulated
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.density import calibration_density
from tests.cases import compiled_of, coordinates, small, two_outputs


def curves(times=40):
    """Three measured curves of two outputs, at uneven times of their own."""
    random = np.random.default_rng(0)
    runs = pd.DataFrame(random.uniform(size=(14, 3)), columns=["d", "a", "b"])
    runs = runs.merge(pd.DataFrame({"x": np.linspace(0, 1, 21)}), "cross")
    sites = pd.DataFrame({"x": random.uniform(size=3 * times), "d": np.repeat([0.2, 0.5, 0.7], times)})
    measured = pd.DataFrame(two_outputs(sites.x, sites.d, 0.6, 0.3)) + random.normal(
        0.1, 0.02, (len(sites), 2)
    )
    return small().replace(
        series="x", runs=runs.assign(**two_outputs(**runs)), measurements=sites.join(measured)
    )


PROBLEMS = {
    "plain": small,
    "a function": lambda: small().replace(runs=None, simulator=two_outputs),
    "one noise given": lambda: small(noise_sd={"y": 0.05}),
    "no bias": lambda: small(discrepancy=False),
    "robust": lambda: small(discrepancy="robust"),
    "orthogonal": lambda: small(discrepancy=dt.Discrepancy(orthogonal=True, mean="linear")),
    "own kernel": lambda: small(
        discrepancy=dt.Discrepancy(kernel=MaternKernel(lengthscale_prior=GammaPrior(3, 6)))
    ),
    "a prior with a correction": lambda: small(discrepancy=dt.Discrepancy(sd=Gamma(2.0, 9.0))),
    "varying": lambda: small(calibration={"a": dt.Varying((0, 1), "x"), "b": (0, 1)}),
    "tied": lambda: small(constraints=[dt.Linear({"a": 1, "b": 1}, high=1.2)]),
    "heavy tails": lambda: small(noise=dt.Noise(tails="student")),
    "series": curves,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_terms_of_the_outputs_sum_to_the_density_and_each_heeds_only_its_own(name):
    compiled = compiled_of(PROBLEMS[name]())
    density = calibration_density(compiled)
    partition, positions = density.partition, coordinates(compiled, 12).unflatten(0, (3, 4))
    blocks = partition.taken(positions, partition.blocks)
    blocks[2, :, 0] = blocks[0, :, 0]
    positions = partition.joined(partition.taken(positions[0], partition.shared), blocks)
    terms = partition.terms(positions)
    assert_close(terms.sum(-1), density(positions))
    assert_close(terms[2, :, 0], terms[0, :, 0])
    assert (terms[2, :, 1] != terms[0, :, 1]).all()


def test_a_series_emulator_works_once_for_each_curve_to_the_same_end():
    compiled = compiled_of(curves())
    forgetful = replace(compiled.reality.simulator, source=compiled.simulator_model.source)
    plain = compiled.with_simulator(forgetful)
    assert len(compiled.simulator.remembered) == 2 and len(compiled.simulator.remembered[0].settings) == 3
    values, sites = (
        compiled.parameters.unpack(coordinates(compiled, 3))[0],
        Points.of(coordinates(compiled, 5)[:, :2].sigmoid()),
    )
    ours, theirs = (Conditional(each, values) for each in (compiled, plain))
    assert_close(ours.given.log_likelihoods().sum(-1), theirs.given.log_likelihoods().sum(-1))
    assert_close(ours.joint(sites), theirs.joint(sites))
    assert_close(ours.expectation()(sites), theirs.expectation()(sites))


@pytest.mark.slow
def test_the_table_of_memories_gives_the_likelihood_and_its_gradient():
    compiled, plain = compiled_of(curves()), compiled_of(curves())
    vars(plain.observations)["_table"] = None
    assert compiled.observations._table is not None
    positions = coordinates(compiled, 9, spread=0.3)
    positions[:, compiled.parameters.mask("noise_memory")] = torch.linspace(-5, 3, 9).double()[:, None]
    ours, theirs = (calibration_density(each).with_gradient(positions) for each in (compiled, plain))
    assert_close(ours, theirs, rtol=1e-4, atol=2e-3)


@given(st.floats(-3, 4), st.floats(-3, 4))
def test_a_table_is_right_to_a_millionth_up_to_its_ends(first, second):
    def function(x):
        return torch.stack([x.tanh() + 2, x.exp()], -1).unsqueeze(-1)

    x = torch.tensor([first, second], dtype=torch.float64)
    assert_close(Tabulated.of(function, -3, 4, x)(x), function(x).diagonal().T, rtol=2e-6, atol=0)


@given(st.integers(0, 1000), st.floats(-3, 4))
def test_the_expanded_gaussian_kernel_is_the_gaussian_kernel(seed, size):
    a, b, roughness = (
        torch.tensor(np.random.default_rng(seed).uniform(size=each)) for each in [(2, 4, 3), (5, 3), (2, 3)]
    )
    roughness = roughness * 10**size
    exponents = torch.einsum("cpqd,kd->ckpq", (a.unsqueeze(-2) - b).square(), roughness)
    assert_close(gaussian_by_products(a, b, roughness), (-exponents).exp(), rtol=1e-10, atol=1e-300)
