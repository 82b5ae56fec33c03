from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch.gp.families import Matern, family_named
from dcto_torch.gp.model import exact_algebra
from dcto_torch.gp.points import Points
from dcto_torch.gp.regression import regress
from dcto_torch.models.emulator import runs
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.problem.options import KERNELS, MEANS
from dcto_torch.problem.variables import sobol
from tests import dense
from tests.cases import CPU, small

NEW = sobol(16, 2, CPU, seed=5)


def fitted(function, count, noise=0.0, **options):
    inputs = sobol(count, 2, CPU)
    outputs = function(*inputs.T)[None] + noise * torch.tensor(np.random.default_rng(0).normal(size=count))
    return GPEmulator(*fit_emulator(dt.Emulator(**options), "ab", inputs, outputs), None), inputs, outputs


def wave(a, b):
    return torch.sin(5 * a) + a * b


@pytest.mark.parametrize(("kernel", "mean"), list(zip(KERNELS, [*MEANS, "linear"], strict=True)))
def test_the_gpytorch_forms_give_the_same_numbers(kernel, mean):
    problem = small(emulator=dt.Emulator(kernel=kernel, mean=mean), discrepancy=dt.Discrepancy(kernel=kernel))
    fit = dt.calibrate(problem, "map", resamples=2, seed=0)
    points = sobol(5, 4, CPU)
    process = fit._fit.compiled.simulator_model.source
    at = process.locate(Points.of(points))
    with exact_algebra(), torch.no_grad():
        predicted, bias = fit.emulator(points), fit.discrepancy(points[:, :2])
        assert_close(predicted.mean, at.mean, rtol=0, atol=1e-6)
        assert_close(predicted.covariance_matrix, process.covariance(at, at), rtol=0, atol=1e-8)
        ours = fit._fit.predictive.parts[-1].source
        assert_close(bias.covariance_matrix, ours.covariance(*[ours.locate(Points.of(points[:, :2]))] * 2))


def test_leave_one_out_equals_conditioning_on_the_other_runs():
    emulation, inputs, outputs = fitted(wave, 20, noise=0.05)
    for run in (0, 7):
        rest = torch.arange(20) != run
        process = regress(emulation.gp.prior(2), inputs[rest], outputs[:, rest]).process
        at = process.locate(Points.of(inputs[run : run + 1]))
        assert_close(emulation.regression.errors[:, run], outputs[:, run] - at.mean[:, 0])
        assert_close(emulation.regression.variances[:, run], process.variance(at)[:, 0] + process.nugget)


def test_the_nugget_learns_the_simulators_own_noise():
    assert float(fitted(wave, 150, noise=0.1)[0].gp.nugget.sqrt()) == pytest.approx(0.1, rel=0.2)
    assert float(fitted(wave, 40)[0].gp.nugget.sqrt()) < 2e-3


def test_cross_validation_picks_a_rough_kernel_for_a_kink_and_a_smooth_one_otherwise():
    assert fitted(lambda a, b: 4 * (a - 0.4).abs() + b, 80)[0].form.kernel == "matern52"
    assert fitted(wave, 40)[0].form.kernel == "gaussian"


def test_a_wiggly_simulator_is_not_mistaken_for_noise():
    def wiggly(a, b):
        return torch.sin(40 * a) + 0 * b

    emulation, _, _ = fitted(wiggly, 60)
    assert (emulation.source.mean(Points.of(NEW)) - wiggly(*NEW.T)).abs().max() < 0.05


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_inducing_points_agree_with_the_exact_emulator(monkeypatch, noise):
    exact, _, _ = fitted(wave, 240, noise)
    emulator, exact = replace(exact), exact.regression
    monkeypatch.setattr(runs, "MOST_EXACT_RUNS", 100)
    sparse = emulator.regression
    ours, theirs = (each.process.locate(Points.of(NEW)) for each in (sparse, exact))
    sd = (exact.process.variance(theirs) + exact.process.nugget).sqrt()
    assert "inducing points" in emulator.approximations[0]
    assert ((ours.mean - theirs.mean) / sd).abs().max() < 0.5
    assert_close((sparse.process.variance(ours) + sparse.process.nugget).sqrt(), sd, rtol=0.25, atol=0)
    assert_close(sparse.variances.sqrt().median(), exact.variances.sqrt().median(), rtol=0.25, atol=0)
    assert ((sparse.errors - exact.errors) / exact.variances.sqrt()).abs().median() < 0.2


@pytest.mark.parametrize("kernel", KERNELS)
def test_random_frequencies_reproduce_the_kernel(kernel):
    roughness = torch.tensor([[3.0, 0.7]], dtype=torch.float64)
    family = family_named(kernel, 1.4)
    uniforms = torch.rand(2, 1, 200_000, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    frequencies = family.frequencies(uniforms, roughness)[0]
    expected = dense.correlation(kernel, 1.4, roughness[0], NEW)[0]
    assert_close(((NEW - NEW[0]) @ frequencies.T).cos().mean(-1), expected, rtol=0, atol=0.01)


def test_a_constant_output_and_a_constant_input_are_fine():
    table = pd.DataFrame(sobol(20, 1, CPU).numpy(), columns=["x"]).assign(
        fixed=3.0, y=lambda t: t.x**2, flat=7.0
    )
    fit = dt.calibrate(dt.Problem(controls=["x"], calibration=["fixed"], outputs=["y", "flat"], runs=table))
    predicted = fit.predict({"x": [0.5]}).iloc[0]
    assert predicted["y_mean"] == pytest.approx(0.25, abs=1e-3)
    assert predicted["flat_mean"] == pytest.approx(7.0)
    (finding,) = fit.verdict()
    assert finding.code == "not-identified" and "fixed is 3 in every run" in finding.message


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("count", [12, 330])
def test_the_written_out_gradient_of_the_marginal_likelihood_is_the_dense_one(kernel, count):
    inputs = sobol(count, 2, CPU)
    outputs, free = wave(*inputs.T), torch.tensor([0.3, -4, 1, -0.5], dtype=torch.float64)
    form = Form(kernel, "linear", 1.6, ("a", "b"))
    likelihood = form.likelihood(form.model(inputs, outputs[None]), None)
    rows = torch.stack([free + 0.4, free]), torch.stack([-outputs, outputs])
    ours = tuple(each[1] for each in likelihood.with_gradient(*rows, 0 * rows[1]))
    variance, nugget, roughness = likelihood._hyperparameters(free.requires_grad_())
    covariance = variance * dense.correlation(kernel, 1.6, roughness, inputs) + dense.trend(
        "linear", 2.0, inputs
    )
    normal = torch.distributions.MultivariateNormal(0 * outputs, covariance + nugget * torch.eye(count))
    weak = torch.distributions.StudentT(4, 0, torch.tensor(1.5, dtype=torch.float64))
    log_prior = (weak.log_prob(free) - weak.log_prob(0 * free))[[0, 2, 3]].sum() - 0.1 * free[1]
    expected = normal.log_prob(outputs) + log_prior
    assert_close(ours, (expected.detach(), *torch.autograd.grad(expected, free)), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("degrees", [3, 5])
@pytest.mark.parametrize(("points", "rates"), [((), ()), ((3,), ()), ((), (3,)), ((2, 1), (3,))])
@pytest.mark.parametrize("inputs", [1, 3])
def test_the_written_out_matern_gradient_is_the_automatic_one(degrees, points, rates, inputs):
    generator = torch.Generator().manual_seed(0)
    distances = torch.rand(*points, 4, 5, inputs, dtype=torch.float64, generator=generator).requires_grad_()
    roughness = 5 * torch.rand(*rates, 2, inputs, dtype=torch.float64, generator=generator)
    written, automatic = (
        Matern(degrees).correlation(distances, each)
        for each in (roughness, roughness.clone().requires_grad_())
    )
    gradients = [torch.autograd.grad(each.square().sum(), distances)[0] for each in (written, automatic)]
    torch.testing.assert_close((written, gradients[0]), (automatic, gradients[1]), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("count", [199, 400, 457])
def test_many_runs_give_the_moments_of_a_dense_solve(count):
    """The root is then read in bands."""
    prior = replace(fitted(wave, 20)[0].gp.prior(2), nugget=NEW.new_tensor([1e-2]))
    inputs = torch.tensor(np.random.default_rng(0).random((count, 2)))
    process, outputs = regress(prior, inputs, wave(*inputs.T)[None]).process, wave(*inputs.T)
    every = prior.locate(Points.of(torch.cat([inputs, NEW])))
    joint = prior.covariance(every, every)[0]
    solved = torch.linalg.solve(
        joint[:count, :count] + 1e-2 * torch.eye(count).double(), joint[:count, count:]
    )
    at = process.locate(Points.of(NEW))
    assert_close(at.mean[0], outputs @ solved)
    assert_close(process.covariance(at, at)[0], joint[count:, count:] - joint[count:, :count] @ solved)
