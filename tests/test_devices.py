"""Work on a device other than the CPU: an emulated one everywhere, and a GPU where there is one."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Beta, Gamma, HalfNormal, Weibull
from torch.testing import assert_close

import dcto_torch as dt
from dcto_torch import examples
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.density import calibration_density
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.problem.problem import specification_of
from dcto_torch.studies.devices import device_for
from tests.cases import compiled_of, coordinates, small
from tests.models.test_one_posterior import in_groups
from tests.second_device import FAR, second_device

WEIGHTS = torch.tensor([1.0, 2.0], dtype=torch.float64)
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


def called(simulator):
    return small().replace(runs=None, simulator=simulator)


ON_THE_DEVICE = {
    "an emulator": small,
    "Beta and Gamma": lambda: small(calibration={"a": Beta(2.0, 2.0), "b": Gamma(4.0, 12.0)}),
    "quantile functions": lambda: small(calibration={"a": HalfNormal(0.4), "b": Weibull(0.4, 2.0)}),
    "a torch function": lambda: called(lambda x, d, a, b: {"y": a * x + d, "z": b * torch.sin(x)}),
    "groups": lambda: small(**in_groups()),
}
BY_THE_HOST = {
    "a SciPy prior": lambda: small(calibration={"a": stats.beta(2, 2), "b": (0, 1)}),
    "a function with a tensor": lambda: called(
        lambda x, d, a, b: {"y": (a[:, None] * WEIGHTS).sum(1), "z": b * x}
    ),
}


def gradient_on(device, compiled, positions, counts=None):
    spec = compiled.spec
    density, positions = (
        calibration_density(compile_problem(spec, simulator_model_for(spec, device), device)),
        positions.to(device),
    )
    density.with_gradient(positions)
    if counts is not None:
        counts.clear()
    return density.with_gradient(positions)


@pytest.mark.parametrize("name", ON_THE_DEVICE | BY_THE_HOST)
def test_a_gradient_is_the_cpus_and_waits_only_for_what_must_run_on_the_host(name):
    compiled = compiled_of((ON_THE_DEVICE | BY_THE_HOST)[name]())
    positions = coordinates(compiled, 4)
    with second_device() as counts:
        found = gradient_on(FAR, compiled, positions, counts)
    assert counts["operations"] > 100 and (counts["waits"] == 0) == (name in ON_THE_DEVICE)
    assert_close(found, calibration_density(compiled).with_gradient(positions))


def whole_workflow(device, ess, draws):
    """Calibration, design and prediction, through an emulator and through a NumPy function."""
    study = examples.Synthetic()
    direct = study.problem(
        12,
        simulator=lambda x, t_c, t_d: np.asarray(study.simulator(x, t_c, t_d)),
        calibration={"t_c": Gamma(20.0, 10.0)},
        discrepancy=dt.Discrepancy(orthogonal=True, mean=0.01),
    )
    answers = []
    for problem, goals in [
        (small(runs=60), {"y": dt.Minimize(), "z": dt.Below(0.5)}),
        (direct, {"y": dt.Target(0.55)}),
    ]:
        fit = dt.calibrate(problem, ess=ess, max_draws=draws, seed=0, device=device)
        dt.dcto(fit, goals, ess=50, seed=0).verdict()
        answers.append(fit.predict(problem.measurements, of="measurement").filter(like="_mean").to_numpy())
    dt.calibrate(direct, "map", resamples=2, seed=0, device=device).sensitivity()
    return answers


@pytest.mark.slow
def test_a_whole_study_keeps_to_its_device():
    with second_device() as counts:
        answers = whole_workflow(FAR, 10, 8)
    assert counts["operations"] > 10_000 and all(np.isfinite(each).all() for each in answers)


@pytest.mark.parametrize(
    "fault",
    [
        lambda far: far + torch.ones(2),
        lambda far: far.numpy(),
        lambda far: torch.rand(2, generator=torch.Generator(), device=far.device),
    ],
)
def test_the_emulated_device_refuses_what_a_real_one_does(fault):
    with second_device(), pytest.raises((RuntimeError, TypeError), match="device"):
        fault(torch.ones(2, device=FAR).exp())


def test_auto_takes_a_gpu_that_can_run_the_problem_unless_starting_it_costs_more(monkeypatch):
    many = small(rows=200).measurements
    large, in_numpy = small(runs=300), called(lambda x, d, a, b: {"y": np.sin(a * x), "z": np.sin(b)})
    specs = [specification_of(each) for each in (small(runs=20), large, in_numpy.replace(measurements=many))]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    assert [device_for(spec, "auto") for spec in specs] == ["cpu", "cuda", "cpu"]
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    assert [device_for(spec, "auto") for spec in specs] == ["cuda", "cuda", "cpu"]
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert device_for(specs[1], "auto") == "cpu"
    assert dt.Campaign(small(), {"y": dt.Minimize()}, device="auto").ask().shape[0] == 1


@needs_a_gpu
@pytest.mark.parametrize("name", ON_THE_DEVICE | BY_THE_HOST)
def test_a_gpu_gives_the_density_of_the_cpu(name):
    compiled = compiled_of((ON_THE_DEVICE | BY_THE_HOST)[name]())
    positions = coordinates(compiled, 4)
    value = gradient_on(torch.device("cuda", 0), compiled, positions)[0]
    # Each device fits its own emulator.
    assert_close(value.cpu(), calibration_density(compiled)(positions), rtol=0.01, atol=0.1)


@needs_a_gpu
def test_a_gpu_gives_the_answers_of_the_cpu():
    for on_gpu, on_cpu in zip(whole_workflow("cuda", 100, 200), whole_workflow("cpu", 100, 200), strict=True):
        assert on_gpu == pytest.approx(on_cpu, abs=0.03)
