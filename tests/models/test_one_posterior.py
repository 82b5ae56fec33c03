"""The contract of a compiled model, for every kind of problem: one posterior, which can be traced."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from gpytorch.kernels import RQKernel
from gpytorch.priors import GammaPrior
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.joint import joined
from dcto_torch.models.parameters import STANDARD_NORMAL, tied_names
from dcto_torch.models.pyro_model import PyroModel
from tests.cases import CPU, compiled_of, coordinates, small
from tests.fields import plate, runs_of, scattered, two_meshes
from tests.models.test_simulator_models import modelled, with_levels


def formula(x, d, a, b):
    return {"y": torch.sin(3 * a * x) + b * d, "z": a * d**2 - torch.cos(2 * b + x)}


def direct(**changes):
    return small().replace(runs=None, simulator=formula, **changes)


def measured(rows=9):
    return small(rows=rows).measurements.reset_index(drop=True)


def in_groups(**changes):
    table = measured(14).assign(lot=list("aabbbccddeeeff"), lab=list("pppppppqqqqqqq"))
    arguments = {
        "calibration": {"a": dt.PerGroup((0.1, 1)), "b": (0, 1)},
        "group": "lot",
        "measurements": table,
    }
    return arguments | changes


def series(**changes):
    times, rates = np.linspace(0, 2, 7), np.linspace(0.5, 2, 9)
    runs = pd.DataFrame([(k, t, math.exp(-k * t)) for k in rates for t in times], columns=["k", "t", "y"])
    table = {"t": times[1:], "y": np.exp(-1.2 * times[1:]) + 0.01 * np.cos(9 * times[1:])}
    return dt.Problem(calibration=["k"], series="t", outputs="y", runs=runs, measurements=table).replace(
        **changes
    )


def censored():
    table = measured().astype({"y": object})
    table.loc[2, "y"] = "<0.9"
    return table


def many(count):
    sites = pd.DataFrame(np.random.default_rng(0).uniform(size=(count, 2)), columns=["x", "d"])
    return sites.assign(y=np.sin(2 * sites.x) + 0.03 * np.cos(99 * sites.d))


def kernel():
    return dt.Discrepancy(kernel=RQKernel(lengthscale_prior=GammaPrior(3.0, 6.0)))


NORMAL = torch.distributions.MultivariateNormal(
    torch.tensor([0.5, 0.4]), torch.tensor([[0.02, 0.01], [0.01, 0.02]])
)
KINDS = {
    "a function": direct,
    "no bias": lambda: direct(discrepancy=False),
    "no measurements": lambda: small(measurements=None, discrepancy=True),
    "an emulator": small,
    "a sampled emulator": small,
    "a series emulator": series,
    # With the least nugget, rounding alone moves this density by more than the tests allow.
    "a sampled series emulator": lambda: series(emulator=dt.Emulator(nugget=1e-5)),
    "a focused emulator": lambda: small(runs=40),
    "a series from a function": lambda: series(
        runs=None, calibration={"k": (0.5, 2)}, simulator=lambda k, t: torch.exp(-k * t)
    ),
    "a field": lambda: plate(runs=runs_of(nodes=scattered)),
    "a field at two meshes": two_meshes,
    "two fidelities": lambda: with_levels(small()),
    "a robust bias": lambda: direct(discrepancy="robust"),
    "a bias by output": lambda: direct(
        discrepancy={"y": "robust", "z": dt.Discrepancy(kernel="matern32", mean="linear")}
    ),
    "an orthogonal bias": lambda: direct(discrepancy=dt.Discrepancy(orthogonal=True)),
    "a user's kernel": lambda: direct(discrepancy=kernel()),
    "published priors": lambda: small(discrepancy=dt.Discrepancy.published()),
    "student errors and a censored cell": lambda: direct(
        noise=dt.Noise(tails="student"), measurements=censored()
    ),
    "relative errors": lambda: direct(noise=dt.Noise(relative=None), discrepancy=False),
    "correlated errors": lambda: direct(noise_covariance={"y": 0.01 * (np.eye(9) + 0.3)}),
    "a transform": lambda: direct(transform={"y": "log1p"}),
    "over a hundred settings": lambda: direct(measurements=many(110)),
    "inducing points": lambda: direct(measurements=many(420)),
    "a varying constant": lambda: direct(calibration={"a": dt.Varying((0, 1), over="x"), "b": (0, 1)}),
    "a log scale and a gamma prior": lambda: direct(
        calibration={"a": dt.Log(0.01, 1), "b": torch.distributions.Gamma(3.0, 8.0)}
    ),
    "a joint prior": lambda: direct(calibration={("a", "b"): NORMAL}),
    "a constraint": lambda: direct(constraints=dt.Linear({"a": 1, "b": 1}, high=1.2)),
    "groups": lambda: direct(**in_groups()),
    "groups and an emulator": lambda: small(**in_groups()),
    "groups and a series emulator": lambda: series(
        calibration={"k": dt.PerGroup((0.5, 2))},
        group="lot",
        measurements=series().measurements.assign(lot=list("aabbcc")),
    ),
    "groups and relative errors": lambda: direct(**in_groups(noise=dt.Noise(relative=None))),
    "nested groups and student errors": lambda: direct(
        **in_groups(group=["lab", "lot"], noise=dt.Noise(tails="student"))
    ),
    "several experiments": lambda: {
        "one": direct(discrepancy="robust"),
        "two": small(seed=1),
        "three": series(),
    },
}


@cache
def model_of(kind):
    stated = KINDS[kind]()
    if isinstance(stated, dict):
        return joined({name: compiled_of(each) for name, each in stated.items()})
    if kind == "a focused emulator":
        # Its patches cover part of the ranges, and the limits are so low that the penalty is felt.
        spec, emulator = modelled("a focused one")
        limits = torch.full((2,), 1e-9, dtype=torch.float64)
        return compile_problem(spec, replace(emulator, variance_limits=limits), CPU)
    return compiled_of(stated, full=kind.startswith("a sampled"))


def sites_at(model, position):
    """What Pyro's sites hold at those coordinates, and the log of their Jacobian."""
    space, position = model.parameters, position.clone().requires_grad_()
    traced = pyro.poutine.trace(PyroModel(model)).get_trace()
    latent = {name for name in traced.stochastic_nodes if not traced.nodes[name]["is_observed"]}
    sites, jacobian, tied = {}, 0.0, tied_names(model.spec)
    for place, each in enumerate(space.sampled):
        if each.label in latent:
            # A parent's value is held, since the Jacobian is triangular.
            parent = space.report(space.unpack(position.detach())[0]).get(each.parent, 1.0)
            value = parent * each.to_reported(each.prior.value(position[place]))
            jacobian += torch.autograd.grad(value, position)[0][place].abs().log()
            sites[each.label] = value.detach()
    vectors = [
        name for name, group in space.groups.items() if STANDARD_NORMAL in {each.prior for each in group}
    ]
    for name, site in zip(
        [n for n in vectors if n != "calibration"],
        [n for n in traced.nodes if n in latent - {*sites, "tied_weights"}],
        strict=True,
    ):
        sites[site] = position.detach()[space.places(name)]
    if tied:
        labels = [each.label for each in space.sampled]
        sites["tied_weights"] = position.detach()[[labels.index(name) for name in tied]]
    assert set(sites) == latent
    return sites, jacobian


@pytest.mark.parametrize("kind", KINDS)
def test_the_sampler_and_pyro_and_the_evidence_have_one_density(kind):
    """With the constants that the evidence adds, the sampler's density is Pyro's normalised log joint."""
    model = model_of(kind)
    positions = coordinates(model, 2, spread=0.5)
    integrand = calibration_density(model)(positions) + model.log_normaliser
    for position, ours in zip(positions, integrand, strict=True):
        with torch.random.fork_rng():
            sites, jacobian = sites_at(model, position)
        theirs = pyro.poutine.trace(pyro.condition(PyroModel(model), sites)).get_trace().log_prob_sum()
        assert ours.isfinite()
        assert float(theirs + jacobian) == pytest.approx(float(ours), abs=1e-5)


# GPyTorch's own kernels compare their two sets of points by value, which no trace can hold.
@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "a user's kernel"])
def test_the_density_can_be_traced(kind):
    """A branch on a value would stop the trace, or be frozen into it and so be wrong at other points."""
    model = model_of(kind)
    assert_traced(calibration_density(model).function, model)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a function", "an emulator", "a series emulator"])
def test_its_gradient_can_be_traced_with_it(kind):
    model = model_of(kind)

    def with_gradient(positions):
        value = calibration_density(model).function(positions.requires_grad_())
        return value, torch.autograd.grad(value.sum(), positions)[0]

    assert_traced(with_gradient, model)


def assert_traced(function, model):
    first, second = coordinates(model, 3), coordinates(model, 3, seed=1)
    expected = function(second.clone())
    assert_close(make_fx(lambda positions: function(positions))(first)(second), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_any_partition_read_from_the_blocks_sums_to_the_density(kind):
    model = model_of(kind)
    density = calibration_density(model)
    if (partition := density.partition) is None:
        assert kind not in ("a function", "an emulator", "a bias by output", "several experiments")
        return
    here, there = coordinates(model, 2), coordinates(model, 2, seed=1)
    own = partition.blocks[0][partition.blocks[0] < density.dimensions]
    tries = torch.stack([here, here.index_copy(-1, own, there[:, own])])
    terms = partition.terms(tries)
    assert_close(terms.sum(-1), density(tries))
    assert_close(terms[0, :, 1:], terms[1, :, 1:])
    assert (terms[0, :, 0] != terms[1, :, 0]).all()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "groups" in kind])
def test_several_tries_of_the_last_level_give_what_each_gives_alone(kind):
    """There are as many tries as groups and as points, so confused axes would still broadcast."""
    hierarchy = calibration_density(model := model_of(kind)).hierarchy
    count = len(hierarchy.levels[-1].places)
    hyper, (*earlier, _) = hierarchy.split(coordinates(model, count, spread=0.5))
    tries = torch.stack([hierarchy.split(coordinates(model, count, seed=k))[1][-1] for k in range(count)])
    given = hierarchy.given(hyper)
    alone = torch.stack([given.log_likelihoods([*earlier, each]) for each in tries])
    assert_close(given.log_likelihoods([*earlier, tries]), alone, rtol=1e-6, atol=1e-6)
