"""The contract of the simulator seam."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Warp
from gpytorch import kernels, means
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.factored import FactoredCovariance
from dcto_torch.gp.points import Points
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.emulator.focusing import focused_on
from dcto_torch.models.emulator.posterior_source import PosteriorSource
from dcto_torch.problem.problem import specification_of
from tests.cases import CPU, small, two_outputs
from tests.fields import MESHES
from tests.kernels import single_task_gp

INPUTS, OUTPUTS = ["x", "d", "a", "b"], ["y", "z"]
RANGES = {"controls": {"x": (0, 1)}, "design": {"d": (0, 1)}}


def as_tensor(X):
    return torch.stack([3 * X[..., 0] * X[..., 2], X[..., 1] - X[..., 3].square()], dim=-1)


def with_model(model):
    return small().replace(runs=None, emulator=model, **RANGES)


def gp(outputs=OUTPUTS, **options):
    return single_task_gp(small().runs, INPUTS, outputs, **options)


def series(count=24, **changes):
    runs = small(count).runs[["d", "a", "b"]].merge(pd.DataFrame({"x": np.linspace(0, 1, 9)}), how="cross")
    return small().replace(series="x", runs=runs.assign(**two_outputs(**runs)), **changes)


def with_levels(problem):
    """Makes most of the runs rough ones."""
    runs = problem.runs.assign(mesh=lambda rows: np.where(rows.a.rank(method="dense") % 4, "coarse", "fine"))
    runs[OUTPUTS] -= np.outer((runs.mesh == "coarse") * (0.2 + 0.1 * runs.d), [1, 1])
    return problem.replace(runs=runs, fidelity=MESHES)


PROBLEMS = {
    "a function": lambda: small().replace(runs=None, simulator=two_outputs),
    "our GP": small,
    "our kernel, their mean": lambda: small(emulator=dt.Emulator(mean=means.ConstantMean())),
    "their kernel": lambda: small(emulator=dt.Emulator(kernel=kernels.RQKernel(ard_num_dims=4))),
    "a rough kernel": lambda: small(
        emulator=dt.Emulator(kernel=kernels.MaternKernel(0.5), mean=means.ZeroMean())
    ),
    "a series": series,
    "a series of their kernel": lambda: series(
        emulator=dt.Emulator(kernel=kernels.RQKernel(), mean="constant")
    ),
    "two fidelities": lambda: with_levels(small()),
    "a series at two fidelities": lambda: with_levels(series()),
    "a focused one": lambda: small(runs=40),
    "a focused series": lambda: series(40),
    "a SingleTaskGP": lambda: with_model(gp()),
    "a warped GP with known noise": lambda: with_model(
        gp(
            train_Yvar=torch.linspace(1e-4, 1e-3, 48, dtype=torch.float64).reshape(24, 2),
            input_transform=Warp(4, [0, 1], bounds=torch.tensor([[0.0] * 4, [1.0] * 4], dtype=torch.float64)),
            covar_module=kernels.RQKernel(batch_shape=torch.Size([2])),
        )
    ),
    "a list of GPs": lambda: with_model(ModelListGP(gp(["y"]), gp(["z"]))),
    "a deterministic model": lambda: with_model(GenericDeterministicModel(as_tensor, 2)),
}
MODELS = list(PROBLEMS)[-4:]


@cache
def modelled(name):
    spec = specification_of(PROBLEMS[name]())
    with torch.no_grad():
        if "focused" not in name:
            return spec, simulator_model_for(spec, CPU)
        clouds = [(centre + 0.1 * random(50, 2), True) for centre in (0.2, 0.7)]
        simulator_model = focused_on(spec, clouds, CPU)
        assert len(simulator_model.source.gates) == 2
        return spec, simulator_model


def random(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def moments(source, points):
    at = source.locate(points)
    return at.mean.expand(*at.mean.shape[:-2], 2, points.count), source.covariance(at, at).expand(
        *at.mean.shape[:-2], 2, points.count, points.count
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_its_means_variances_and_covariances_are_those_of_one_gaussian(name):
    source = modelled(name)[1].source
    a, b = Points.of(random(2, 1, 60, 2), random(3, 1, 2, seed=1)), Points.of(random(3, 4, 4, seed=2))
    here, there = source.locate(a), source.locate(b)
    mean, covariance = moments(source, Points.of(torch.cat([a.dense()[1, 2], b.dense()[2]])))
    close = {"rtol": 1e-6, "atol": 1e-9}
    assert_close(here.mean[1, 2], mean[:, :60], **close)
    assert_close(source.mean(a), here.mean, **close)
    assert_close(
        source.variance(here).expand(2, 3, 2, 60)[1, 2], covariance.diagonal(0, 1, 2)[:, :60], **close
    )
    assert_close(
        source.covariance(here, there).expand(2, 3, 2, 60, 4)[1, 2], covariance[:, :60, 60:], **close
    )
    assert torch.linalg.eigvalsh(covariance).min() > -1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_its_functions_have_its_moments_at_the_support_and_away_from_it(name, monkeypatch):
    # A posterior's small variance lies in rare high frequencies, which a few hundred features mostly miss.
    few = FactoredCovariance.fourier_paths
    monkeypatch.setattr(
        FactoredCovariance, "fourier_paths", lambda k, n, m, g: few(k, n, m if m < 256 else 4096, g)
    )
    source, support = modelled(name)[1].source, random(30, 4)
    points = Points.of(torch.cat([support[:3], 1.3 * random(5, 4, seed=1)]))
    mean, covariance = moments(source, points)
    values = torch.cat(
        [
            source.draw(100, torch.Generator().manual_seed(seed), Points.of(support))(points).expand(
                100, 2, 8
            )
            for seed in range(40)
        ]
    )
    sd = covariance.diagonal(0, 1, 2).sqrt() + 1e-9
    assert ((values.mean(0) - mean) / sd).abs().max() < 0.06
    is_exact = (
        name not in ("our GP", "our kernel, their mean", "a series", "a SingleTaskGP")
        and "focused" not in name
    )
    assert_close(values.std(0) + 1e-9, sd, rtol=0.05 if is_exact else 0.3, atol=0)
    seen = torch.stack([each.T.cov() for each in values.unbind(1)])
    assert ((seen - covariance) / sd[:, None] / sd[..., None])[:, :3].abs().max() < (
        0.08 if is_exact else 0.5
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_shift_adds_its_covariance_times_the_weights(name):
    source, weights = modelled(name)[1].source, random(3, 2, 4)
    points, at = Points.of(random(5, 4)), source.locate(Points.of(random(3, 4, 4, seed=1)))
    added = (source.covariance(source.locate(points), at).expand(3, 2, 5, 4) @ weights[..., None])[..., 0]
    for path in (source.mean, source.draw(3, torch.Generator().manual_seed(0), Points.of(random(9, 4)))):
        assert_close(source.shift(path, at, weights)(points).expand(3, 2, 5), path(points) + added)


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_has_a_gradient_and_survives_pickling(name):
    simulator_model, points = modelled(name)[1], random(2, 4)
    assert_close(
        moments(pickle.loads(pickle.dumps(simulator_model)).source, Points.of(points)),
        moments(simulator_model.source, Points.of(points)),
    )
    assert not any(each.requires_grad for each in moments(simulator_model.source, Points.of(points)))
    assert torch.autograd.gradcheck(
        lambda x: sum(part.sum() for part in moments(simulator_model.source, Points.of(x))),
        points.requires_grad_(),
        atol=1e-3,
    )
    assert simulator_model.description and simulator_model.footprint(10) >= simulator_model.footprint(1) >= 0


# GPyTorch's own kernels branch on `torch.equal`, which stops a trace with an error. NumPy is not traced.
TRACEABLE = ["our GP", "our kernel, their mean", "a series", "a focused one", "a focused series"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TRACEABLE, "a SingleTaskGP", "a deterministic model", "sparse"])
def test_a_trace_at_one_point_holds_at_others(name, monkeypatch):
    monkeypatch.setattr("dcto_torch.models.emulator.runs.MOST_EXACT_RUNS", 10 if name == "sparse" else 100)
    model = simulator_model_for(specification_of(small()), CPU) if name == "sparse" else modelled(name)[1]
    source = model.source.remembering(sites := random(5, 2))

    def with_gradient(constants):
        points = Points.of(sites, constants := constants.detach().requires_grad_())
        total = sum(each.flatten(1).sum(1) for each in (*moments(source, points), source.mean(points)))
        return total.detach(), torch.autograd.grad(total.sum(), constants)[0]

    # The first lie within one patch of a focused emulator, and the others within, between and beyond them.
    traced, others = make_fx(with_gradient)(0.25 + 0.01 * random(40, 1, 2)), 3 * random(40, 1, 2, seed=1) - 1
    assert_close(traced(others), with_gradient(others))
    inside = 0.25 + 0.01 * random(40, 1, 2, seed=2)
    assert_close(traced(inside), with_gradient(inside))


@pytest.mark.parametrize("name", MODELS)
def test_a_users_model_is_taken_as_it_stands(name):
    spec, simulator_model = modelled(name)
    X = random(6, 4)
    posterior = spec.arguments["emulator"].posterior(X)
    mean, covariance = moments(simulator_model.source, Points.of(spec.input_scaling.scale(X)))
    assert_close(spec.output_scaling.unscale(mean.T), posterior.mean, rtol=0, atol=1e-7)
    sd = spec.output_scaling.unscale_difference(covariance.diagonal(0, 1, 2).sqrt().T)
    assert_close(sd, posterior.variance.sqrt(), rtol=1e-5, atol=1e-7)
    assert isinstance(simulator_model.source, PosteriorSource) == (name in MODELS[2:])


def test_a_gp_that_is_more_than_its_parts_has_its_posterior_called():
    plain = gp()

    class Shifted(type(plain)):
        def forward(self, x):
            prior = super().forward(x)
            return type(prior)(prior.mean + x[..., 0].square(), prior.lazy_covariance_matrix)

    plain.__class__ = Shifted
    assert isinstance(simulator_model_for(specification_of(with_model(plain)), CPU).source, PosteriorSource)
